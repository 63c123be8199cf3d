"""Reads `y ~ x | effects | endogenous ~ instruments`, and expands each part into terms."""

from __future__ import annotations

import ast
import functools
import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

from dyadreg._errors import InputError, listing
from dyadreg._formula import syntax
from dyadreg._formula.expression import PAIR, SIGN, UNIT, Expression, Term, expression, name_of
from dyadreg._limits import MOST_COLUMNS, MOST_NESTING, require_text

_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_QUOTED_OR_BRACKET = re.compile(rf"""{syntax.QUOTED}|[][(){{}}`'"]""", re.S)
_SYMBOL = re.compile(r"\*\*|%in%|[^\w\s]")
_NUMBER = re.compile(r"[0-9.]*[0-9]\.?")
_CONDITION = re.compile(r"[<>=%~]|//|\s(in|and|or)\s")
# In an outline: a name with its calls and indices, a quoted name or text, or braces.
_FACTOR = re.compile(r"`_*`|\{_*\}|'_*'|\"_*\"|[\w.](?:[\w.]|\(_*\)|\[_*\])*")

STEPWISE = "c?sw0?"

_NOT_A_SUM = "it is not a sum of terms. Check for a missing or a spare +"
_NUMBER_AS_TERM = "a number cannot be a term or a factor. Write I({})"
_JOINED = "fixed effects are joined by +, and interacted by ^, as in a^b + c"

_SIGNED = Expression("unit(signed=True)", "unit")
_OF_UNITS = {one.text: one for one in (UNIT, PAIR, _SIGNED)} | {"unit(signed=False)": UNIT}

# In order, by their sets of factors, since a:b is b:a.
_Terms: TypeAlias = dict[frozenset[Expression], Term]


@dataclass(frozen=True)
class Formula:
    text: str
    outcome: Expression
    exogenous: tuple[Term, ...]
    effects: tuple[Term, ...] = ()
    instrumented: tuple[Term, ...] = ()
    instruments: tuple[Term, ...] = ()
    cohorts: Expression | None = None  # the term with sunab()

    @property
    def absorbs_intercept(self) -> bool:
        return any(not slope_of(term) for term in self.effects)

    @property
    def is_effects_alone(self) -> bool:
        return self.exogenous == ((),) * self.absorbs_intercept and not self.instrumented

    @property
    def effect_factors(self) -> list[Expression]:
        return [
            factor for term in self.effects for factor in term if factor not in (UNIT, PAIR, SIGN)
        ]


def slope_of(term: Term) -> Expression | None:
    return term[-1] if term[-1].role == "slope" else None


def groups_of(term: Term) -> Term:
    return term[:-1] if slope_of(term) else term


def effect_name(term: Term) -> str:
    groups, slope = "^".join(factor.text for factor in groups_of(term)), slope_of(term)
    if slope == SIGN:
        return groups.replace(UNIT.text, _SIGNED.text)
    return f"{groups}[[{slope.text}]]" if slope else groups


def names_several(text: str) -> bool:
    """Whether it has several outcomes, sw() or csw()."""
    return _names_several(require_text(text, "formula"))


@functools.lru_cache(maxsize=128)
def _names_several(text: str) -> bool:
    return bool(
        re.search(rf"^\s*c\s*\(|^[^~]*\+[^~]*~|(?<![\w.])(?:{STEPWISE})\s*\(", outline(text))
    )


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

    effects = _effects(stages[0][0]) if shape[:1] == [1] else ()
    exogenous = _terms(sides[1])
    # So that categories leave out a level for the effects.
    if () not in exogenous and not all(map(slope_of, effects)):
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
    _require_exogenous(instrumented, exogenous + instruments, effects)
    if not instrumented and not exogenous and not any(SIGN in term for term in effects):
        raise unreadable(text, "it has no term to estimate")
    outcome = _outcome(sides[0])
    products = [term for term in (*exogenous, *instrumented, *instruments) if len(term) > 1]
    with_cohorts = [
        term
        for term in (*exogenous, *instrumented, *instruments)
        if any(factor.has_cohorts for factor in term)
    ]
    if len(with_cohorts) > 1 or any(len(t) > 1 or t not in exogenous for t in with_cohorts):
        raise unreadable(text, "sunab() comes once, and stands alone before any bar")
    if any(factor.is_indicators for term in products for factor in term):
        raise unreadable(text, "i() stands alone. For its product with x, write i(year, x)")
    if outcome.is_indicators:
        raise unreadable(text, f"{outcome.text} makes terms, and cannot be the outcome")
    cohorts = with_cohorts[0][0] if with_cohorts else None
    return Formula(text, outcome, exogenous, effects, instrumented, instruments, cohorts)


def _outcome(text: str) -> Expression:
    if len(split(text, "+", "-", "*", "/", ":", "**", "^")) > 1:
        written = text.strip().replace("^", "**")
        raise unreadable(text, f"an outcome is one column. For arithmetic, write I({written})")
    terms = [term for term in _terms(text) if term]
    if len(terms) != 1 or len(terms[0]) != 1:
        raise unreadable(text, "the outcome must be one column or one expression")
    return terms[0][0]


def _terms(text: str) -> tuple[Term, ...]:
    """The intercept comes first, unless it is removed."""
    terms = _Expansion(text).sum(text, in_brackets=False)
    return tuple(sorted(terms.values(), key=bool))


class _Expansion:
    """R's operators on terms, with a method for each level of precedence, from the loosest."""

    def __init__(self, whole: str) -> None:
        self._whole = whole
        self._products = 0  # made so far. They are exponential in a*b*c*... and (a + b)**n

    def sum(self, text: str, in_brackets: bool = True) -> _Terms:
        summands = [summand.strip() for summand in split(text, "+")]
        if not all(map(str.isidentifier, summands)):
            _require_term_operators(text)
            _require_no_numbers(text, in_brackets)
        terms: _Terms = {} if in_brackets else {frozenset(): ()}
        removes = False
        for summand in summands:
            for place, part in enumerate(split(summand, "-")):
                removes |= place > 0
                if not part.strip():  # between two signs, as in a + -b
                    continue
                if part.strip() == "0":  # it stands for -1
                    part, removes = "1", not removes
                for key, term in self._crossing(part).items():
                    if removes:
                        terms.pop(key, None)
                    else:
                        terms.setdefault(key, term)
                removes = False
        if not part.strip():
            raise unreadable(self._whole, _NOT_A_SUM)
        self._require_few(len(terms))
        return terms

    def _crossing(self, text: str) -> _Terms:
        """a*b is a + b + a:b, and (a + b)/c is a + b + a:b:c."""
        first, *others = split(text, "*", "/")
        terms, at = self._interaction(first), len(first)
        for part in others:
            right = self._interaction(part)
            if text[at] == "*":
                added = [*right.values(), *self._multiplied(terms, right).values()]
            elif terms:
                self._products += len(terms)  # or a/b/c/... would take cubic time unchecked
                common = self._multiplied(*({key: term} for key, term in terms.items()))
                added = [*self._multiplied(common, right).values()]
            else:
                raise unreadable(self._whole, _NOT_A_SUM)
            for term in added:
                terms.setdefault(frozenset(term), term)
            at += 1 + len(part)
        return terms

    def _interaction(self, text: str) -> _Terms:
        if len(parts := split(text, ":")) > MOST_NESTING:
            raise unreadable(text, f"a term has more than {MOST_NESTING} factors")
        return self._multiplied(*map(self._power, parts))

    def _power(self, text: str) -> _Terms:
        if len(split(text, "^")) > 1:
            written = text.strip().replace("^", "**")
            crossing = f", or {written} for interactions" if written.startswith("(") else ""
            raise unreadable(text, f"^ is not a power among terms. Write I({written}){crossing}")
        base, *powers = (part.strip() for part in split(text, "**"))
        grouped = is_group(base, "([")
        if not powers:
            return self.sum(base[1:-1]) if grouped else self._single(base)
        terms = self.sum(base[1:-1]) if grouped else {}
        if len(terms) < 2 and not (grouped and len(split(base[1:-1], "+", "-", "*", "/")) > 1):
            raise unreadable(
                text, f"** crosses terms here, and is not a power. Write I({text.strip()})"
            )
        if len(powers) > 1 or not re.fullmatch(r"[1-9]", powers[0]):
            raise unreadable(
                text, "** must be followed by the order of the interactions, from 1 to 9"
            )
        return self._multiplied(*[terms] * int(powers[0]))

    def _single(self, text: str) -> _Terms:
        if not _FACTOR.fullmatch(outline(text)):
            raise unreadable(self._whole, _NOT_A_SUM)
        term = () if text == "1" else (_factor(text),)
        return {frozenset(term): term}

    def _multiplied(self, *sums: _Terms) -> _Terms:
        """The products of one term from each."""
        if len(sums) == 1:
            return sums[0]
        if any(frozenset() in terms for terms in sums):
            raise unreadable(self._whole, _NUMBER_AS_TERM.format("2*x") + ", for example")
        self._products += math.prod(map(len, sums))
        self._require_few(self._products)
        products: _Terms = {}
        for terms in itertools.product(*(terms.values() for terms in sums)):
            factors = dict.fromkeys(itertools.chain(*terms))
            products.setdefault(frozenset(factors), tuple(factors))
        return products

    def _require_few(self, count: int) -> None:
        if count > 5 * MOST_COLUMNS:  # some may yet be repeats, or be removed
            raise unreadable(
                self._whole,
                f"it expands to more than the {MOST_COLUMNS:,} columns allowed. Use fewer "
                "interactions, or absorb them as fixed effects, behind |",
            )


def _factor(text: str) -> Expression:
    if text == ".":
        raise unreadable(text, "name the terms, since . does not stand for the other columns")
    if text[0] in "'\"":
        raise unreadable(text, "text cannot be a term. Put a column's odd name in backticks")
    if text.replace(" ", "") in _OF_UNITS:
        raise unreadable(text, "unit() and pair() are fixed effects, and belong behind |")
    if re.fullmatch(r"[\w.]+", text):
        return Expression(text, bare=True)
    source = text[1:-1].strip() if text[0] == "{" else text
    factor = expression(source, what="term")
    return factor if factor.bare else replace(factor, text=syntax.printed(source))


def _require_term_operators(text: str) -> None:
    """Judges only what is outside the text's own brackets."""
    symbols = outline(text)
    if re.search(r"[*/:]\s*[-+]", symbols):
        raise unreadable(text, "a sign cannot follow *, / or :. For arithmetic, use I(...)")
    if "%in%" in symbols:  # formulaic adds the main effect, and R does not
        raise unreadable(
            text,
            "for R's x %in% g, write x:g, or g/x to have g as well. For a condition, write "
            "I(x in [a, b])",
        )
    if hint := syntax.symbol_hint(symbols):
        raise unreadable(text, hint)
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
    """As terms, year - 2002 would be year, with no term called 2002 to remove."""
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
            if part in ("0", "1") or not any(map(_NUMBER.fullmatch, factors)):
                continue
            meant = part if len(factors) > 1 else summand if place else f"{before or 'x'} + {part}"
            meant = "*".join(split(meant, ":")).replace("^", "**")
            raise unreadable(text, _NUMBER_AS_TERM.format(meant))
        before = summand


def _effects(text: str) -> tuple[Term, ...]:
    """A set of slopes is a product whose last factor has the role "slope"."""
    terms = (_with_sign(tuple(dict.fromkeys(term)), text) for term in _effect_sum(text.strip()))
    return tuple(dict.fromkeys(terms))


def _with_sign(term: Term, text: str) -> Term:
    if _SIGNED not in term:
        return term
    if slope_of(term) or UNIT in term:
        raise unreadable(text, "unit(signed=True) takes no slopes, and no second unit()")
    return (*(UNIT if factor == _SIGNED else factor for factor in term), SIGN)


def _effect_sum(text: str) -> list[Term]:
    if len(split(text, "+", "^")) > 1 and re.search(r"[<>=]|\s(in|and|or)\s", outline(text)):
        raise unreadable(text, "put a condition among other fixed effects in I(...)")
    terms: list[Term] = []
    for part in map(str.strip, split(text, "+")):
        if is_group(part):
            terms += _effect_sum(part[1:-1].strip()) if _joins(part[1:-1]) else _with_slopes(part)
        elif part not in ("0", "1"):
            terms += _with_slopes(part)
    return terms


def _with_slopes(text: str) -> list[Term]:
    """a[x, z] is a + a[[x]] + a[[z]]."""
    inner = text[1:-1].strip() if is_group(text) else text
    if (start := _slopes_start(inner)) is None:
        return [_effect_product(text)]
    groups, listed = _effect_product(inner[:start]), inner[start:].strip()[1:-1].strip()
    alone = is_group(listed, "[")
    slopes = [part.strip() for part in split(listed[1:-1] if alone else listed, ",")]
    found = [expression(slope, "slope") for slope in slopes if slope]
    if len(found) < len(slopes) or not all(slope.columns for slope in found):
        raise unreadable(text, "a slope needs a column, as in pair[year]")
    return [*([] if alone else [groups]), *((*groups, slope) for slope in found)]


def _slopes_start(text: str) -> int | None:
    """Of the brackets in a[x], and not those in code.str[:2] or a in [1, 2]."""
    found = re.search(r"(?<=[\w)`\]])(?<!\.str)(?<!\bin)\s*\[_*\]$", outline(text))
    return found.start() if found else None


def _joins(text: str) -> bool:
    """Whether it is a sum or a product of effects, and not a condition such as a + b > 0."""
    return is_group(text.strip()) or (
        len(split(text, "+", "^")) > 1 and len(split(text, "<", ">", "=")) == 1
    )


def _effect_product(text: str) -> Term:
    factors: list[Expression] = []
    for part in map(str.strip, split(text, "^")):
        if part != text.strip() and _NUMBER.fullmatch(part):
            raise unreadable(
                text,
                "^ interacts fixed effects, and is not a power. For a square, write the term "
                "I(x**2) before the bar",
            )
        if not (is_group(part) and _joins(part[1:-1])):
            factors.append(_effect_factor(part, text))
        elif len(split(part[1:-1], "+")) == 1:
            factors += _effect_product(part[1:-1])
        else:  # fixest adds the columns here, and a reader would multiply out
            raise unreadable(text, "write a^c + b^c for two effects, or I(a + b)^c for a sum")
    return tuple(factors)


def _effect_factor(text: str, effect: str) -> Expression:
    """Faults quote the whole `effect` that it is a factor of."""
    inner = text[1:-1].strip() if is_group(text) else text
    if not inner:
        raise unreadable(effect, "a fixed effect is empty")
    if special := _OF_UNITS.get(inner.replace(" ", "")):
        return special
    if re.match(r"(unit|pair)\s*\(_*\)$", outline(inner)):
        raise unreadable(effect, "write pair(), unit(), or unit(signed=True) for α_i − α_j")
    if _slopes_start(inner) is not None:
        raise unreadable(effect, "slopes come once, after all the groups, as in a^b[x, z]")
    if len(split(inner, ":")) > 1:
        raise unreadable(effect, _JOINED)
    if (factor := expression(inner, "label")).bare:
        return factor
    tree = syntax.parse(inner).tree
    if isinstance(tree, ast.BoolOp) and all(map(syntax.column_of, tree.values)):
        raise unreadable(effect, f"{_JOINED}. For a condition, write I({inner})")
    signed = isinstance(getattr(tree, "op", None), ast.USub | ast.UAdd)
    has_one_reading = is_group(text) and len(factor.columns) == 1  # as (year // 10) has
    if (isinstance(tree, ast.BinOp) or signed) and not has_one_reading:
        raise unreadable(effect, f"{_JOINED}. For arithmetic, write I({inner})")
    if not factor.columns or isinstance(tree, ast.Tuple | ast.List | ast.Set):
        raise unreadable(effect, f"each effect needs a column: {_JOINED}")
    return expression(text, "label")


def _require_exogenous(
    instrumented: Sequence[Term], terms: Sequence[Term], effects: Sequence[Term]
) -> None:
    """`terms` are the other regressors and the instruments."""
    others = {name_of(term): _variables(term) for term in terms}
    # A bare group is no function of a variable. It absorbs that, which has an error of its own.
    groups = [{f.text} for term in effects for f in term if f.bare and f.role == "label"]
    for term in effects:
        computed = tuple(f for f in term if not (f.bare and f.role == "label"))
        others[effect_name(term)] = _variables(computed)
    exogenous = {name for own in (*others.values(), *groups) if len(own) == 1 for name in own}
    for term in instrumented:
        own = _variables(term)
        # Of price:b, only price needs the instrument if b is a term by itself.
        suspects = own if len(own) == 1 else own - exogenous
        for name, variables in others.items():
            if suspects and suspects <= variables:
                raise InputError(
                    f"{name_of(term)} is instrumented, so {name} is endogenous too: it is made "
                    f"from {listing(sorted(suspects))}. List it among the instrumented terms, with "
                    "an instrument of its own, as in y ~ b | x + x:b ~ z + z:b. If it is "
                    "exogenous all the same, make it a column beforehand."
                )


def _variables(term: Term) -> set[str]:
    return {name for factor in term if factor not in (UNIT, PAIR) for name in factor.sources}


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
