"""Cuts a formula's text at the symbols that are outside all brackets and quotes."""

from __future__ import annotations

import functools
import re

from dyadreg._errors import InputError
from dyadreg._limits import MOST_NESTING

QUOTED = r"""`[^`]*`|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""

_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_QUOTED_OR_BRACKET = re.compile(rf"""{QUOTED}|[][(){{}}`'"]""", re.S)
_SYMBOL = re.compile(r"\*\*|%in%|[^\w\s]")


def unreadable(text: str, cause: str) -> InputError:
    shown = text.strip() if len(text) <= 100 else text[:100] + "..."
    return InputError(f"Cannot read the formula {shown!r}: {cause}.")


@functools.lru_cache(maxsize=256)
def outline(text: str) -> str:
    """The text with underscores for all that is inside brackets and quotes."""
    expected: list[str] = []
    letters, start = list(text), 0
    for token in _QUOTED_OR_BRACKET.finditer(text):
        symbol = token[0]
        if symbol in ("`", "'", '"'):
            raise unreadable(text, f"a {symbol} is not closed")
        if not expected:
            start = token.start() + 1
        if symbol in _CLOSERS:
            expected.append(_CLOSERS[symbol])
            if len(expected) > MOST_NESTING:
                raise unreadable(text, f"its brackets are nested more than {MOST_NESTING} deep")
        elif symbol in _CLOSERS.values() and (not expected or expected.pop() != symbol):
            raise unreadable(text, f"a {symbol} closes nothing")
        if not expected:
            letters[start : token.end() - 1] = "_" * (token.end() - 1 - start)
    if expected:
        raise unreadable(text, f"a {expected[-1]} is missing")
    return "".join(letters)


def split(text: str, *separators: str) -> list[str]:
    cuts = [token.span() for token in _SYMBOL.finditer(outline(text)) if token[0] in separators]
    starts, ends = [0, *(end for _, end in cuts)], [*(start for start, _ in cuts), len(text)]
    return [text[start:end] for start, end in zip(starts, ends, strict=True)]


def is_group(text: str, openers: str = "(") -> bool:
    """Whether one pair of brackets holds it all."""
    return re.fullmatch(rf"[{re.escape(openers)}]_*[])}}]", outline(text)) is not None
