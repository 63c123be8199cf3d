"""Refuses text among the terms that is arithmetic, or that R and formulaic read in two ways."""

from __future__ import annotations

import re

from dyadreg._formula import habits
from dyadreg._formula.brackets import outline, split, unreadable

NUMBER = r"[0-9.]*[0-9]\.?"
NUMBER_AS_TERM = "a number cannot be a term or a factor. Write I({})"
_CONDITION = re.compile(r"[<>=%~]|//|\s(in|and|or)\s")


def require_terms(text: str, in_brackets: bool) -> None:
    """Judges only what is outside the text's own brackets."""
    _require_term_operators(text)
    _require_no_numbers(text, in_brackets)


def _require_term_operators(text: str) -> None:
    symbols = outline(text)
    if "%in%" in symbols:  # formulaic adds the main effect, and R does not
        raise unreadable(
            text,
            "for R's x %in% g, write x:g, or g/x to have g as well. For a condition, write "
            "I(x in [a, b])",
        )
    if advice := habits.symbol_advice(symbols):
        raise unreadable(text, advice)
    for part in split(text, "+", ":"):
        if _CONDITION.search(outline(part)):
            raise unreadable(text, f"arithmetic and conditions go in I(), as in I({part.strip()})")
    if "&" in symbols:
        raise unreadable(text, "write a:b for a product of terms, or I(a & b) for a condition")
    if "|" in symbols:
        raise unreadable(
            text,
            "we have no random effects. Write y ~ x | g for fixed ones, or I(a | b) for 'a or b'",
        )
    if "," in symbols:
        raise unreadable(text, "terms are joined by +, and options are arguments of the call")
    if re.search(r"-[\s+]*-", symbols):  # formulaic adds the term, and R removes it
        raise unreadable(text, "write one sign: + to add a term, or - to remove it")


def _require_no_numbers(text: str, in_brackets: bool) -> None:
    """formulaic would take year - 2002 for year, with no term called 2002 to remove."""
    before = ""
    for summand in map(str.strip, split(text, "+")):
        for place, part in enumerate(map(str.strip, split(summand, "-"))):
            if in_brackets and part == ("1" if place else "0"):  # R drops the intercept
                raise unreadable(
                    text,
                    "to remove the intercept, write 0 or -1 outside the brackets. For "
                    f"arithmetic, write I({text.strip()})",
                )
            factors = [factor.strip() for factor in split(part, "*", "/", ":")]
            if part in ("0", "1") or not any(re.fullmatch(NUMBER, one) for one in factors):
                continue
            meant = part if len(factors) > 1 else summand if place else f"{before or 'x'} + {part}"
            meant = "*".join(split(meant, ":"))
            raise unreadable(text, NUMBER_AS_TERM.format(meant))
        before = summand
