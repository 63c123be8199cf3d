"""Splits `y ~ x | effects | endogenous ~ instruments`, and has formulaic expand the terms."""

from __future__ import annotations

import functools
import math
import re
import warnings
from dataclasses import dataclass, replace

from dyadreg._formula import effect_syntax, syntax
from dyadreg._formula.brackets import is_group, outline, split, unreadable
from dyadreg._formula.endogeneity import require_exogenous
from dyadreg._formula.expression import PAIR, UNIT, Expression, Term, expression, name_of
from dyadreg._formula.term_faults import NUMBER, NUMBER_AS_TERM, require_terms
from dyadreg._limits import MOST_COLUMNS, MOST_NESTING, require_text

_NUMBER_AS_TERM = NUMBER_AS_TERM.format("2*x") + ", for example"
# In an outline: a name with its calls and indices, a quoted name, braces, or a group.
_PIECE = re.compile(r"`_*`|\{_*\}|\(_*\)|\[_*\]|'_*'|\"_*\"|[\w.](?:[\w.]|\(_*\)|\[_*\])*")


@dataclass(frozen=True)
class Formula:
    text: str
    outcome: Expression
    exogenous: tuple[Term, ...]
    effects: tuple[Term, ...] = ()
    instrumented: tuple[Term, ...] = ()
    instruments: tuple[Term, ...] = ()

    @property
    def absorbs_intercept(self) -> bool:
        return any(not effect_syntax.slope_of(term) for term in self.effects)

    @property
    def is_effects_alone(self) -> bool:
        return self.absorbs_intercept and self.exogenous == ((),) and not self.instrumented

    @property
    def effect_factors(self) -> list[Expression]:
        return [factor for term in self.effects for factor in term if factor not in (UNIT, PAIR)]


def parse(text: str) -> Formula:
    return _parse(require_text(text, "formula").strip())


@functools.lru_cache(maxsize=128)  # it is a third of a small fit, and loops repeat one formula
def _parse(text: str) -> Formula:
    first, *later = split(text, "|")
    sides = split(first, "~")
    if len(sides) != 2 or not all(side.strip() for side in sides):
        raise unreadable(text, "it must begin with an outcome, one ~, and terms, as in y ~ x")
    stages = [split(part, "~") for part in later]
    shape = [len(stage) for stage in stages]
    if shape not in ([], [1], [2], [1, 2]) or not all(s.strip() for stage in stages for s in stage):
        raise unreadable(
            text, "its parts must be y ~ x | effects | endogenous ~ instruments, in order"
        )

    effects = effect_syntax.effects(stages[0][0]) if shape[:1] == [1] else ()
    exogenous = _terms(sides[1])
    # So that categories leave out a level for the effects.
    if () not in exogenous and not all(map(effect_syntax.slope_of, effects)):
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
            raise unreadable(
                text,
                f"{name_of(term)} is instrumented, so it can appear only there. For a product with "
                "an exogenous b, write y ~ b | x + x:b ~ z + z:b",
            )
    if shape[-1:] == [2] and not (instrumented and instruments):
        raise unreadable(
            text, "it needs an instrumented term, and an instrument that is no regressor"
        )
    require_exogenous(instrumented, exogenous + instruments, effects)
    if not instrumented and not exogenous:
        raise unreadable(text, "it has no term to estimate")
    outcome = _outcome(sides[0])
    products = [term for term in (*exogenous, *instrumented, *instruments) if len(term) > 1]
    if any(factor.is_indicators for term in products for factor in term):
        raise unreadable(text, "i() stands alone. For its product with x, write i(year, x)")
    if outcome.is_indicators:
        raise unreadable(text, "i() makes terms, and cannot be the outcome")
    return Formula(text, outcome, exogenous, effects, instrumented, instruments)


def _outcome(text: str) -> Expression:
    if len(split(text, "+", "-", "*", "/", ":", "**", "^")) > 1:
        written = text.strip().replace("^", "**")
        raise unreadable(text, f"there is one outcome. For arithmetic, write I({written})")
    terms = [term for term in _terms(text) if term]
    if len(terms) != 1 or len(terms[0]) != 1:
        raise unreadable(text, "the outcome must be one column or one expression")
    return terms[0][0]


def _most_terms(text: str) -> float:
    """A bound on the work of expanding, which is exponential for a*b*c*... and (a + b)**n."""
    if len(parts := split(text, "+", "-")) > 1:
        if any(part.rstrip().endswith(("*", "/", ":")) for part in parts[:-1]):
            raise unreadable(text, "a sign cannot follow *, / or :. For arithmetic, use I(...)")
        return sum(map(_most_terms, parts))
    if len(parts := split(text, "*", "/")) > 1:
        return math.prod(_most_terms(part) + 1 for part in parts) - 1
    if len(parts := split(text, ":")) > 1:
        if len(parts) > MOST_NESTING:
            raise unreadable(text, f"a term has more than {MOST_NESTING} factors")
        return math.prod(map(_most_terms, parts))
    if len(split(text, "^")) > 1:
        written = text.strip().replace("^", "**")
        crossing = f", or {written} for interactions" if written.startswith("(") else ""
        raise unreadable(text, f"^ is not a power among terms. Write I({written}){crossing}")
    base, *powers = (part.strip() for part in split(text, "**"))
    grouped = is_group(base, "([")
    if not powers:
        return _most_terms(base[1:-1]) if grouped else 1.0
    size = _most_terms(base)
    if size == 1:
        raise unreadable(
            text, f"** crosses terms here, and is not a power. Write I({text.strip()})"
        )
    plain = len(powers) == 1 and re.fullmatch(r"[1-9]", powers[0])
    if not plain:
        raise unreadable(text, "** must be followed by the order of the interactions, from 1 to 9")
    return math.pow(min(size, 1e9), int(powers[0]))


def _terms(text: str) -> tuple[Term, ...]:
    if _most_terms(text) > 5 * MOST_COLUMNS:
        raise unreadable(
            text,
            f"it expands to more than the {MOST_COLUMNS:,} columns allowed. Use fewer "
            "interactions, or absorb them as fixed effects, behind |",
        )
    stand_ins: dict[Expression, str] = {}
    skeleton = _skeleton(text, stand_ins)
    # Loading formulaic takes longer than most fits, and a plain sum has nothing to expand.
    if all(part.strip() in stand_ins.values() for part in skeleton.split("+")):
        return ((), *((factor,) for factor in stand_ins))
    import formulaic

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parsed = formulaic.Formula(skeleton, _ordering="none")
        products = [[factor.expr for factor in term.factors] for term in parsed]
    except Exception as error:  # formulaic raises many classes, for faults that are all the text's
        numeric = "Numeric literals" in str(error)
        cause = "it is not a sum of terms. Check for a missing or a spare +"
        raise unreadable(text, _NUMBER_AS_TERM if numeric else cause) from None

    factors = {name: factor for factor, name in stand_ins.items()}
    if any(product != ["1"] and not factors.keys() >= set(product) for product in products):
        raise unreadable(text, _NUMBER_AS_TERM)
    terms = [tuple(factors[name] for name in product if name != "1") for product in products]
    return tuple(sorted(terms, key=bool))


def _skeleton(text: str, stand_ins: dict[Expression, str], in_brackets: bool = False) -> str:
    """With a plain name for each factor, since formulaic knows one by its reprinted text alone."""
    require_terms(text, in_brackets)
    parts, at = [], 0
    for match in _PIECE.finditer(outline(text)):
        piece = text[match.start() : match.end()]
        if is_group(piece, "(["):
            piece = piece[0] + _skeleton(piece[1:-1], stand_ins, in_brackets=True) + piece[-1]
        elif not re.fullmatch(NUMBER, piece):
            piece = f" {stand_ins.setdefault(_factor(piece), f'f{len(stand_ins)}')} "
        parts += [text[at : match.start()], piece]
        at = match.end()
    return "".join([*parts, text[at:]])


def _factor(text: str) -> Expression:
    if text == ".":
        raise unreadable(text, "name the terms, since . does not stand for the other columns")
    if text[0] in "'\"":
        raise unreadable(text, "text cannot be a term. Put a column's odd name in backticks")
    if text.replace(" ", "") in (UNIT.text, PAIR.text):
        raise unreadable(text, "unit() and pair() are fixed effects, and belong behind |")
    if re.fullmatch(r"[\w.]+", text):
        return Expression(text, bare=True)
    source = text[1:-1].strip() if text[0] == "{" else text
    factor = expression(source, what="term")
    return factor if factor.bare else replace(factor, text=syntax.printed(source))
