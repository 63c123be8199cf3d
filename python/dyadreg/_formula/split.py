"""Splits `y ~ x | effects | endogenous ~ instruments`, and has formulaic expand the terms."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

from dyadreg._errors import InputError
from dyadreg._formula.expression import Expression, expression
from dyadreg._limits import MOST_COLUMNS, MOST_NESTING, require_text

# A product of factors. The intercept is the empty product.
Term: TypeAlias = tuple[Expression, ...]

UNIT, PAIR = Expression("unit()", "unit"), Expression("pair()", "pair")

_NUMBER_AS_TERM = "a number cannot be a term or a factor. Write I(2*x), for example"
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_QUOTED_OR_CHARACTER = re.compile(
    r"""`[^`]*`|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|\*\*|%in%|.""", re.S
)


@dataclass(frozen=True)
class Formula:
    text: str
    outcome: Expression
    exogenous: tuple[Term, ...]
    effects: tuple[Term, ...] = ()
    instrumented: tuple[Term, ...] = ()
    instruments: tuple[Term, ...] = ()

    @property
    def effect_factors(self) -> list[Expression]:
        return [factor for term in self.effects for factor in term if factor not in (UNIT, PAIR)]


def parse(text: str) -> Formula:
    text = require_text(text, "formula").strip()
    first, *later = _split(text, "|")
    sides = _split(first, "~")
    if len(sides) != 2 or not all(side.strip() for side in sides):
        raise _error(text, "it must begin with an outcome, one ~, and terms, as in y ~ x")
    stages = [_split(part, "~") for part in later]
    shape = [len(stage) for stage in stages]
    if shape not in ([], [1], [2], [1, 2]) or not all(s.strip() for stage in stages for s in stage):
        raise _error(text, "its parts must be y ~ x | effects | endogenous ~ instruments, in order")

    effects = _effects(stages[0][0]) if shape[:1] == [1] else ()
    exogenous = _terms(sides[1])
    if effects and () not in exogenous:  # so that categories leave out a level for the effects
        exogenous = ((), *exogenous)
    instrumented, instruments = (
        (tuple(term for term in _terms(side) if term) for side in stages[-1])
        if shape[-1:] == [2]
        else ((), ())
    )
    included = {frozenset(term) for term in exogenous}
    instruments = tuple(term for term in instruments if frozenset(term) not in included)
    for term in instrumented:
        if frozenset(term) in included | set(map(frozenset, instruments)):
            raise _error(text, f"{name_of(term)} is instrumented, so it can appear only there")
    if shape[-1:] == [2] and not (instrumented and instruments):
        raise _error(text, "it needs an instrumented term, and an instrument that is no regressor")
    if not instrumented and not [term for term in exogenous if term or not effects]:
        raise _error(text, "it has no term to estimate")
    return Formula(text, _outcome(sides[0]), exogenous, effects, instrumented, instruments)


def name_of(term: Term, joiner: str = ":") -> str:
    return joiner.join(factor.text for factor in term) or "Intercept"


def _error(text: str, cause: str) -> InputError:
    shown = text.strip() if len(text) <= 100 else text[:100] + "..."
    return InputError(f"Cannot read the formula {shown!r}: {cause}.")


def _top_level(text: str) -> Iterator[re.Match[str]]:
    """The tokens outside all brackets and quotes."""
    expected: list[str] = []
    for token in _QUOTED_OR_CHARACTER.finditer(text):
        symbol = token[0]
        if symbol in ("`", "'", '"'):
            raise _error(text, f"a {symbol} is not closed")
        if symbol in _CLOSERS:
            expected.append(_CLOSERS[symbol])
            if len(expected) > MOST_NESTING:
                raise _error(text, f"its brackets are nested more than {MOST_NESTING} deep")
        elif symbol in _CLOSERS.values():
            if not expected or expected.pop() != symbol:
                raise _error(text, f"a {symbol} closes nothing")
        elif not expected:
            yield token
    if expected:
        raise _error(text, f"a {expected[-1]} is missing")


def _split(text: str, *separators: str) -> list[str]:
    cuts = [token.span() for token in _top_level(text) if token[0] in separators]
    starts, ends = [0, *(end for _, end in cuts)], [*(start for start, _ in cuts), len(text)]
    return [text[start:end] for start, end in zip(starts, ends, strict=True)]


def _outcome(text: str) -> Expression:
    if len(_split(text, "+", "-", "*", "/", ":", "**", "^")) > 1:
        written = text.strip().replace("^", "**")
        raise _error(text, f"there is one outcome. For arithmetic, write I({written})")
    terms = [term for term in _terms(text) if term]
    if len(terms) != 1 or len(terms[0]) != 1:
        raise _error(text, "the outcome must be one column or one expression")
    return terms[0][0]


def _effects(text: str) -> tuple[Term, ...]:
    if len(_split(text, "-", "*", "/", ":", "**")) > 1:
        raise _error(text, "fixed effects are joined by +, and interacted by ^, as in a^b + c")
    special = {UNIT.text: UNIT, PAIR.text: PAIR}
    effects = []
    for effect in _split(text, "+"):
        parts = [part.strip() for part in _split(effect, "^")]
        if parts in (["0"], ["1"]):
            continue
        if not all(parts):
            raise _error(text, "a fixed effect is empty")
        factors = [
            special.get(part.replace(" ", "")) or expression(part, "label") for part in parts
        ]
        effects.append(tuple(dict.fromkeys(factors)))
    return tuple(dict.fromkeys(effects))


def _most_terms(text: str) -> float:
    """A bound on the work of expanding, which is exponential for a*b*c*... and (a + b)**n."""
    if len(parts := _split(text, "+", "-")) > 1:
        if any(part.rstrip().endswith(("*", "/", ":", "%in%")) for part in parts[:-1]):
            raise _error(text, "a sign cannot follow *, / or :. For arithmetic, use I(...)")
        return sum(map(_most_terms, parts))
    if len(parts := _split(text, "*", "/", "%in%")) > 1:
        return math.prod(_most_terms(part) + 1 for part in parts) - 1
    if len(parts := _split(text, ":")) > 1:
        if len(parts) > MOST_NESTING:
            raise _error(text, f"a term has more than {MOST_NESTING} factors")
        return math.prod(map(_most_terms, parts))
    if len(_split(text, "^")) > 1:
        written = text.strip().replace("^", "**")
        crossing = f", or {written} for interactions" if written.startswith("(") else ""
        raise _error(text, f"^ is not a power among terms. Write I({written}){crossing}")
    base, *powers = (part.strip() for part in _split(text, "**"))
    grouped = base.startswith(("(", "[")) and not list(_top_level(base))
    if not powers:
        return _most_terms(base[1:-1]) if grouped else 1.0
    size = _most_terms(base)
    if size == 1:
        raise _error(text, f"** crosses terms here, and is not a power. Write I({text.strip()})")
    plain = len(powers) == 1 and re.fullmatch(r"[1-9]", powers[0])
    if not plain:
        raise _error(text, "** must be followed by the order of the interactions, from 1 to 9")
    return math.pow(min(size, 1e9), int(powers[0]))


def _terms(text: str) -> tuple[Term, ...]:
    import formulaic

    if _most_terms(text) > 5 * MOST_COLUMNS:
        raise _error(
            text,
            f"it expands to more than the {MOST_COLUMNS:,} columns allowed. Use fewer "
            "interactions, or absorb them as fixed effects, behind |",
        )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parsed = formulaic.Formula(text, _ordering="none")
        products = [[(f.expr, f.eval_method.value) for f in term.factors] for term in parsed]
    except Exception as error:  # formulaic raises many classes, for faults that are all the text's
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        if "Numeric literals" in cause:
            cause = _NUMBER_AS_TERM
        if "`.` operator" in cause:
            cause = "name the terms, since . does not stand for the other columns"
        raise _error(text, cause or "it is not a sum of terms") from None

    terms = []
    for product in products:
        if product != [("1", "literal")] and any(how == "literal" for _, how in product):
            raise _error(text, _NUMBER_AS_TERM)
        factors = [(source, how) for source, how in product if how != "literal"]
        if any(source in (UNIT.text, PAIR.text) for source, _ in factors):
            raise _error(text, "unit() and pair() are fixed effects, and belong behind |")
        terms.append(
            tuple(
                Expression(source, bare=True) if how == "lookup" else expression(source)
                for source, how in factors
            )
        )
    return tuple(sorted(terms, key=bool))
