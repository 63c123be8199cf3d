"""Reads hypotheses such as "a = b = c, 2*log(dist) = -1e-3".

A term's name can hold operators and brackets, so the names are matched first, longest first.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence

import numpy as np

from dyadreg._errors import InputError, unknown
from dyadreg._inference.wald import Restrictions, independent
from dyadreg._limits import MOST_COLUMNS, MOST_NESTING, require_text
from dyadreg._types import Floats

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.])")
_OPERATORS = "=,+-*/"


def parse(texts: str | Sequence[str], terms: Sequence[str], dropped: Sequence[str]) -> Restrictions:
    listed = [texts] if isinstance(texts, str) else texts
    text = ", ".join(require_text(one, "hypothesis").strip() for one in listed)
    with np.errstate(all="ignore"):
        rows, labels = _Parser(require_text(text, "hypothesis"), terms, dropped).restrictions()
        return independent(rows[:, :-1], -rows[:, -1], labels, text)


class _Parser:
    """Every value is a linear form: a factor for each term, and then a constant."""

    def __init__(self, text: str, terms: Sequence[str], dropped: Sequence[str]) -> None:
        self.text = text
        self.terms = list(terms)
        self.dropped = dropped
        self.at = 0
        self.depth = 0
        # Matching ignores spaces and the style of quotes, which formulas rewrite in names.
        places = [place for place, char in enumerate(text) if not char.isspace()]
        self.places = [*places, len(text)]
        self.tight = _tighten(text)
        self.names: dict[str, list[str]] = {}
        for name in (*terms, *dropped):
            self.names.setdefault(_tighten(name), []).append(name)
        self.lengths = sorted({len(tight) for tight in self.names} - {0})

    def restrictions(self) -> tuple[Floats, list[str]]:
        rows: list[Floats] = []
        labels: list[str] = []
        while True:
            sides = [self._side()]
            while self._take("==") or self._take("="):
                sides.append(self._side())
                if len(rows) + len(sides) > MOST_COLUMNS + 1:
                    raise self._error(f"it has more than {MOST_COLUMNS:,} restrictions")
            if len(sides) == 1 and self._peek() in ("", ","):
                raise self._error(f"it has no '='. Write {sides[0][1]} = 0, for example")
            for (left, left_text), (right, right_text) in itertools.pairwise(sides):
                rows.append(left - right)
                labels.append(repr(f"{left_text} = {right_text}"))
            if not self._peek():
                return np.array(rows), labels
            if not self._take(","):
                raise self._error(f"expected =, +, -, *, / or a comma before {self._rest()!r}")

    def _side(self) -> tuple[Floats, str]:
        start = self.places[self.at]
        return self._sum(), self.text[start : self.places[self.at]].strip()

    def _sum(self) -> Floats:
        form = self._product()
        while self._peek() in ("+", "-"):
            form = form + self._product()
        return form

    def _product(self) -> Floats:
        form = self._signed()
        while (operator := self._peek()) in ("*", "/"):
            self.at += 1
            other = self._signed()
            if not other[:-1].any():
                if operator == "/" and other[-1] == 0:
                    raise self._error("it divides by zero")
                form = form * other[-1] if operator == "*" else form / other[-1]
            elif operator == "*" and not form[:-1].any():
                form = form[-1] * other
            else:
                raise self._error("it must be linear, so it cannot multiply or divide two terms")
        return form

    def _signed(self) -> Floats:
        sign = 1.0
        while self._peek() in ("+", "-"):
            sign *= -1 if self._peek() == "-" else 1
            self.at += 1
        return sign * self._atom()

    def _atom(self) -> Floats:
        form = np.zeros(len(self.terms) + 1)
        start = self.places[self.at]
        number = _NUMBER.match(self.text, start)
        name = self._known_name()
        if number and (name is None or _tighten(name) == number[0]):
            self.at += len(number[0])
            form[-1] = float(number[0])
        elif name is not None:
            self.at += len(_tighten(name))
            form[self._place(name)] = 1
        elif self._peek() == "`":
            end = self.text.find("`", start + 1)
            if end < 0:
                raise self._error("a backtick is not closed")
            self.at += len(_tighten(self.text[start : end + 1]))
            form[self._place(self.text[start + 1 : end])] = 1
        elif self._take("("):
            self.depth += 1
            if self.depth > MOST_NESTING:
                raise self._error(f"its brackets are nested more than {MOST_NESTING} deep")
            form = self._sum()
            self.depth -= 1
            if not self._take(")"):
                raise self._error("a bracket is not closed")
        elif self._peek() in _OPERATORS + ")":
            where = f"before {self._rest()!r}" if self._peek() else "at its end"
            raise self._error(f"expected a term or a number {where}")
        else:
            self._place(self._unknown_name())
        return form

    def _known_name(self) -> str | None:
        matches = []
        for length in self.lengths:
            end = self.at + length
            if end > len(self.tight) or self.tight[end : end + 1] not in _OPERATORS + ")":
                continue
            for name in self.names.get(self.tight[self.at : end], ()):
                written = self.text[self.places[self.at] : self.places[end]].rstrip()
                # Spaces may differ around punctuation, but not inside or between words.
                if re.findall(r"\w+", written) == re.findall(r"\w+", name):
                    matches.append((written == name, length, name))
        # Exact spelling first, so that a - b is a difference even beside a term named a-b.
        return max(matches)[2] if matches else None

    def _unknown_name(self) -> str:
        depth, end = 0, self.at
        while end < len(self.tight) and (depth or self.tight[end] not in _OPERATORS + ")"):
            depth += (self.tight[end] in "([") - (self.tight[end] in ")]")
            end += 1
        name = self.text[self.places[self.at] : self.places[end]].strip()
        if name.endswith(("<", ">", "!")) or "<" in name or ">" in name:
            raise self._error("a Wald test takes equalities, not inequalities")
        raise unknown("term", name[:200], self.terms)

    def _place(self, name: str) -> int:
        if name in self.dropped:
            raise InputError(f"The term {name!r} was dropped as collinear, so it cannot be tested.")
        if name not in self.terms:
            raise unknown("term", name[:200], self.terms)
        return self.terms.index(name)

    def _peek(self) -> str:
        return self.tight[self.at : self.at + 1]

    def _take(self, symbol: str) -> bool:
        found = self.tight.startswith(symbol, self.at)
        self.at += len(symbol) * found
        return found

    def _rest(self) -> str:
        return self.text[self.places[self.at] :][:30]

    def _error(self, cause: str) -> InputError:
        shown = self.text if len(self.text) <= 100 else self.text[:100] + "..."
        return InputError(f"Cannot read the hypothesis {shown!r}: {cause}.")


def _tighten(text: str) -> str:
    return "".join(text.split()).replace('"', "'")
