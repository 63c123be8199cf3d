"""Reads hypotheses such as "a = b = c, 2*log(dist) = -1e-3", and quantities such as "exp(a) - 1".

A term's name can hold operators and brackets, so the names are matched first, longest first.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import numpy as np

from dyadreg._errors import InputError, listing, unknown
from dyadreg._inference.wald import Restrictions, independent
from dyadreg._limits import MOST_COLUMNS, MOST_NESTING, require_text
from dyadreg._rows.block import TermColumns
from dyadreg._types import Floats

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.])")
_ONE_WORD = re.compile(r"([^\W\d]\w*)\)")
_OPERATORS = "=,+-*/^"
_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "ln": np.log,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "abs": lambda x: x * np.sign(x.real),  # as the gradient's complex step needs it
}
_COMPLEX_STEP = 1e-100


@dataclass(frozen=True)
class Quantity:
    """A function of the coefficients. A linear one is kept as such, to give R and r."""

    form: Floats | None = None  # if it is linear: a factor for each term, and then a constant
    operation: Callable[..., Any] | None = None
    operands: Sequence[Quantity] = ()

    @property
    def constant(self) -> float | None:
        return None if self.form is None or self.form[:-1].any() else float(self.form[-1])

    def __call__(self, coef: Any) -> Any:
        """For each row of coefficients. A NaN in a term that it does not use does no harm."""
        if self.form is not None:
            used = np.flatnonzero(self.form[:-1])
            return coef[:, used] @ self.form[used] + self.form[-1]
        assert self.operation is not None
        values = [operand(coef) for operand in self.operands]
        return np.where(np.isnan(values).any(axis=0), np.nan, self.operation(*values))

    def gradient(self, coef: Floats) -> Floats:
        """An imaginary step gives the derivative with no subtraction, and so exactly."""
        if self.form is not None:
            return self.form[:-1]
        return np.asarray(self(coef + 1j * _COMPLEX_STEP * np.eye(len(coef))).imag / _COMPLEX_STEP)


class TermNames(NamedTuple):
    terms: Sequence[str]
    dropped: Sequence[str] = ()
    whole_terms: Sequence[TermColumns] = ()


@dataclass(frozen=True)
class Equations:
    text: str
    gaps: list[Quantity]  # each is to be zero
    labels: list[str]

    def as_restrictions(self) -> Restrictions | None:
        """If they are linear."""
        if any(gap.form is None for gap in self.gaps):
            return None
        rows = np.array([gap.form for gap in self.gaps])
        with np.errstate(all="ignore"):
            return independent(rows[:, :-1], -rows[:, -1], self.labels, self.text)


def equations(texts: Sequence[str], names: TermNames) -> Equations:
    text = ", ".join(require_text(one, "hypothesis").strip() for one in texts)
    with np.errstate(all="ignore"):
        return _Parser(text, names, "hypothesis").equations()


def parse(texts: str | Sequence[str], terms: Sequence[str], dropped: Sequence[str]) -> Restrictions:
    """For hypotheses that must be linear."""
    found = equations([texts] if isinstance(texts, str) else texts, TermNames(terms, dropped))
    if (linear := found.as_restrictions()) is None:
        raise InputError(f"The hypothesis {found.text[:100]!r} must be linear.")
    return linear


def quantity(text: str, names: TermNames) -> Quantity:
    with np.errstate(all="ignore"):
        return _Parser(text, names, "quantity").quantity()


class _Parser:
    def __init__(self, text: str, names: TermNames, what: str) -> None:
        self.text, self.what = require_text(text, what), what
        self.terms, self.dropped = list(names.terms), names.dropped
        self.whole_terms = _whole_terms(names)
        self.indicators = [term for term in names.whole_terms if term.category]
        self.at = 0
        self.depth = 0
        # Matching ignores spaces and the style of quotes, which formulas rewrite in names.
        places = [place for place, char in enumerate(text) if not char.isspace()]
        self.places = [*places, len(text)]
        self.tight = without_spaces(text)
        self.names: dict[str, list[str]] = {}
        for name in (*self.terms, *self.dropped):
            self.names.setdefault(without_spaces(name), []).append(name)
        self.lengths = sorted({len(tight) for tight in self.names} - {0})

    def equations(self) -> Equations:
        found = Equations(self.text, [], [])
        while True:
            sides = self._whole_term() or [self._side()]
            while self._take("==") or self._take("="):
                sides.append(self._side())
                if len(found.gaps) + len(sides) > MOST_COLUMNS + 1:
                    raise self._error(f"it has more than {MOST_COLUMNS:,} restrictions")
            if len(sides) == 1 and self._peek() in ("", ","):
                raise self._error(f"it has no '='. Write {sides[0][1]} = 0, for example")
            for (left, left_text), (right, right_text) in itertools.pairwise(sides):
                found.gaps.append(_total([left, _negated(right)]))
                found.labels.append(repr(f"{left_text} = {right_text}"))
            if not self._peek():
                return found
            if not self._take(","):
                raise self._error(f"expected =, +, -, *, / or a comma before {self._rest()!r}")

    def quantity(self) -> Quantity:
        found = self._sum()
        if self._peek() in (",", "="):
            raise self._error("give several quantities as a list, and an equation to wald")
        if self._peek():
            raise self._error(f"expected +, -, *, / or ^ before {self._rest()!r}")
        return found

    def _whole_term(self) -> list[tuple[Quantity, str]]:
        """A term's name, alone or equal to 0, says that all its columns are zero."""
        starting = (name for name in self.whole_terms if self.tight.startswith(name, self.at))
        for name in sorted(starting, key=len, reverse=True):
            end, columns = self.at + len(name), self.whole_terms[name]
            ending = re.match(r"(==?0)?(?=,|$)", self.tight[end : end + 4])
            is_a_column = name in self.names
            if not ending or (is_a_column and (ending[0] or self._known_name() not in columns)):
                continue
            self.at = end + len(ending[0])
            kept = [one for one in columns if one not in self.dropped] or columns
            sides = [(self._linear(self._place(one)), one) for one in kept]
            return [*sides, (self._linear(-1, 0), "0")]
        return []

    def _linear(self, place: int, value: float = 1) -> Quantity:
        """A multiple of the term at this place, or at -1 a constant."""
        form = np.zeros(len(self.terms) + 1)
        form[place] = value
        return Quantity(form)

    def _side(self) -> tuple[Quantity, str]:
        start = self.places[self.at]
        return self._sum(), self.text[start : self.places[self.at]].strip()

    def _sum(self) -> Quantity:
        parts = [self._product()]
        while self._peek() in ("+", "-"):
            parts.append(self._product())
            if parts[-1].form is not None and parts[-2].form is not None:
                parts[-2:] = [_total(parts[-2:])]
        return _total(parts)

    def _product(self) -> Quantity:
        first, rest = self._signed(), []
        while (operator := self._peek()) in ("*", "/"):
            self.at += 1
            rest.append((operator == "/", other := self._signed()))
            if operator == "/" and other.constant == 0:
                raise self._error("it divides by zero")
        return _multiplied(first, rest)

    def _signed(self, is_exponent: bool = False) -> Quantity:
        is_negative = False
        while self._peek() in ("+", "-"):
            is_negative ^= self._peek() == "-"
            self.at += 1
        value = self._atom()
        if self._take("^") or self._take("**"):
            if is_exponent:  # R starts from the right, and Stata from the left
                raise self._error("put a power of a power in brackets")
            value = _applied(np.power, value, self._signed(is_exponent=True))
        return _negated(value) if is_negative else value

    def _atom(self) -> Quantity:
        start = self.places[self.at]
        number = _NUMBER.match(self.text, start)
        name = self._known_name()
        if number and (name is None or without_spaces(name) == number[0]):
            self.at += len(number[0])
            return self._linear(-1, float(number[0]))
        if name is not None:
            self.at += len(without_spaces(name))
            return self._linear(self._place(name))
        if self._peek() == "`":
            end = self.text.find("`", start + 1)
            if end < 0:
                raise self._error("a backtick is not closed")
            self.at += len(without_spaces(self.text[start : end + 1]))
            return self._linear(self._place(self.text[start + 1 : end]))
        if self._peek() in _OPERATORS + ")":
            where = f"before {self._rest()!r}" if self._peek() else "at its end"
            raise self._error(f"expected a term or a number {where}")
        before = self.at
        function = next((name for name in _FUNCTIONS if self._take(f"{name}(")), None)
        if (
            function
            and (word := _ONE_WORD.match(self.tight, self.at))
            and word[1] not in self.names
        ):
            self.at = before  # log(szie) is more likely a misspelt term than the log of one
            self._refuse_name()
        if not (function or self._take("(")):
            self._refuse_name()
        self.depth += 1
        if self.depth > MOST_NESTING:
            raise self._error(f"its brackets are nested more than {MOST_NESTING} deep")
        inner = self._sum()
        self.depth -= 1
        if self._peek() == "=":
            raise self._error("write equations without brackets, and with commas between them")
        if not self._take(")"):
            raise self._error("a bracket is not closed")
        return _applied(_FUNCTIONS[function], inner) if function else inner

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

    def _refuse_name(self) -> NoReturn:
        depth, end = 0, self.at
        while end < len(self.tight) and (depth or self.tight[end] not in _OPERATORS + ")"):
            depth += (self.tight[end] in "([") - (self.tight[end] in ")]")
            end += 1
        name = self.text[self.places[self.at] : self.places[end]].strip()
        if name.endswith(("<", ">", "!")) or "<" in name or ">" in name:
            raise self._error("a Wald test takes equalities, not inequalities")
        if columns := self.whole_terms.get(without_spaces(name)):
            raise self._error(f"{name} is a whole term. Name a column of it: {listing(columns, 3)}")
        if stata := re.fullmatch(r"_b\[(.*)\]", name):
            raise self._error(f"write {stata[1]} alone for {name}")
        raise self._unknown(name)

    def _unknown(self, name: str) -> InputError:
        """The nearest spelling of a name from elsewhere is often another quantity."""
        words, ends = name.split(), sorted(without_spaces(name).split(":"))
        if re.fullmatch(r"(?:[LFDlfd]\d*)+\..+", name):
            return self._error(f"name a lag as the formula does. There are: {listing(self.terms)}")
        if len(words) > 1 and all(word in self.terms for word in words):
            return self._error("put commas between the restrictions, or an operator between terms")
        for term in self.terms:
            if sorted(without_spaces(term).split(":")) == ends:
                return self._error(f"{name} is named {term}")
        for whole in self.indicators:
            if name.startswith(f"{whole.category}::"):
                return self._error(
                    f"{name} is a reference, or no level of {whole.name}, which has "
                    f"{listing(whole.columns)}"
                )
            if name == whole.category or without_spaces(name).startswith(f"i({whole.category}"):
                return self._error(f"the whole term is {whole.name}")
        if self.what == "quantity" and "=" in self._rest()[len(name) :][:2]:
            return self._error("it cannot be an equation. In Python, a dict gives it a name")
        return unknown("term", name[:200], self.terms)

    def _place(self, name: str) -> int:
        if name in self.dropped:
            raise InputError(f"The term {name!r} was dropped as collinear, so it has no estimate.")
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
        return InputError(f"Cannot read the {self.what} {shown!r}: {cause}.")


def _applied(operation: Callable[..., Any], *operands: Quantity) -> Quantity:
    constants = [operand.constant for operand in operands]
    if None in constants:
        return Quantity(None, operation, operands)
    form = np.zeros_like(operands[0].form)
    form[-1] = operation(*map(np.float64, constants))
    return Quantity(form)


def _total(parts: Sequence[Quantity]) -> Quantity:
    forms = [part.form for part in parts if part.form is not None]
    if len(forms) == len(parts):
        return Quantity(sum(forms[1:], forms[0]))
    return parts[0] if len(parts) == 1 else Quantity(None, lambda *values: sum(values), parts)


def _negated(part: Quantity) -> Quantity:
    return Quantity(None, np.negative, [part]) if part.form is None else Quantity(-part.form)


def _multiplied(first: Quantity, rest: Sequence[tuple[bool, Quantity]]) -> Quantity:
    """Each of the rest says whether it divides."""
    for at, (divides, other) in enumerate(rest):
        if first.form is not None and other.constant is not None:
            first = Quantity(
                first.form / other.constant if divides else first.form * other.constant
            )
        elif first.constant is not None and other.form is not None and not divides:
            first = Quantity(first.constant * other.form)
        else:
            return _chain(first, rest[at:])
    return first


def _chain(first: Quantity, rest: Sequence[tuple[bool, Quantity]]) -> Quantity:
    def multiply(value: Any, *others: Any) -> Any:
        for (divides, _), other in zip(rest, others, strict=True):
            value = value / other if divides else value * other
        return value

    return Quantity(None, multiply, [first, *(other for _, other in rest)])


def _whole_terms(names: TermNames) -> dict[str, list[str]]:
    """Another library's terms are known only by the levels in their columns' names."""
    found: dict[str, list[str]] = {}
    for column in () if names.whole_terms else (*names.terms, *names.dropped):
        found.setdefault(without_spaces(re.sub(r"\[[^][]*\](?=:|$)", "", column)), []).append(
            column
        )
    found |= {without_spaces(term.name): list(term.columns) for term in names.whole_terms}
    return found | {without_spaces(column): [column] for column in (*names.terms, *names.dropped)}


def without_spaces(text: str) -> str:
    return "".join(text.split()).replace('"', "'")
