"""Splits `y ~ x | effects | endogenous ~ instruments`, and has formulaic expand the terms."""

from __future__ import annotations

import ast
import functools
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from dyadreg._errors import InputError, listing
from dyadreg._formula import functions, syntax, syntax_hints
from dyadreg._formula.dependence import takes_neighbours
from dyadreg._formula.expression import PAIR, UNIT, Expression, Term, expression, name_of
from dyadreg._formula.syntax import (
    SUMMARIES,
    called,
    is_group,
    method,
    outline,
    periods_back,
    split,
    unreadable,
)
from dyadreg._limits import MOST_COLUMNS, MOST_NESTING, require_text

NUMBER_AS_TERM = "a number cannot be a term or a factor. Write I({})"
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
        return any(not slope_of(term) for term in self.effects)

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


_JOINED = "fixed effects are joined by +, and interacted by ^, as in a^b + c"


def _effects(text: str) -> tuple[Term, ...]:
    """A set of slopes is a product whose last factor has the role "slope"."""
    return tuple(dict.fromkeys(tuple(dict.fromkeys(term)) for term in _sum(text.strip())))


def _sum(text: str) -> list[Term]:
    if len(split(text, "+", "^")) > 1 and re.search(r"[<>=]|\s(in|and|or)\s", outline(text)):
        raise unreadable(text, "put a condition among other fixed effects in I(...)")
    terms: list[Term] = []
    for part in map(str.strip, split(text, "+")):
        if is_group(part):
            terms += _sum(part[1:-1].strip()) if _joins(part[1:-1]) else _with_slopes(part)
        elif part not in ("0", "1"):
            terms += _with_slopes(part)
    return terms


def slope_of(term: Term) -> Expression | None:
    return term[-1] if term[-1].role == "slope" else None


def groups_of(term: Term) -> Term:
    return term[:-1] if slope_of(term) else term


def effect_name(term: Term) -> str:
    groups, slope = "^".join(factor.text for factor in groups_of(term)), slope_of(term)
    return f"{groups}[[{slope.text}]]" if slope else groups


def _slopes_start(text: str) -> int | None:
    """Of the brackets in a[x], and not those in code.str[:2] or a in [1, 2]."""
    found = re.search(r"(?<=[\w)`\]])(?<!\.str)(?<!\bin)\s*\[_*\]$", outline(text))
    return found.start() if found else None


def _with_slopes(text: str) -> list[Term]:
    """a[x, z] is a + a[[x]] + a[[z]]."""
    inner = text[1:-1].strip() if is_group(text) else text
    if (start := _slopes_start(inner)) is None:
        return [_product(text)]
    groups, listed = _product(inner[:start]), inner[start:].strip()[1:-1].strip()
    alone = is_group(listed, "[")
    slopes = [part.strip() for part in split(listed[1:-1] if alone else listed, ",")]
    found = [expression(slope, "slope") for slope in slopes if slope]
    if len(found) < len(slopes) or not all(slope.columns for slope in found):
        raise unreadable(text, "a slope needs a column, as in pair[year]")
    return [*([] if alone else [groups]), *((*groups, slope) for slope in found)]


def _joins(text: str) -> bool:
    """Whether it is a sum or a product of effects, and not a condition such as a + b > 0."""
    return is_group(text.strip()) or (
        len(split(text, "+", "^")) > 1 and len(split(text, "<", ">", "=")) == 1
    )


def _product(text: str) -> Term:
    factors: list[Expression] = []
    for part in map(str.strip, split(text, "^")):
        if part != text.strip() and re.fullmatch(NUMBER, part):
            raise unreadable(
                text,
                "^ interacts fixed effects, and is not a power. For a square, write the term "
                "I(x**2) before the bar",
            )
        if not (is_group(part) and _joins(part[1:-1])):
            factors.append(_effect_factor(part, text))
        elif len(split(part[1:-1], "+")) == 1:
            factors += _product(part[1:-1])
        else:  # fixest adds the columns here, and a reader would multiply out
            raise unreadable(text, "write a^c + b^c for two effects, or I(a + b)^c for a sum")
    return tuple(factors)


def _effect_factor(text: str, effect: str) -> Expression:
    """Faults quote the whole `effect` that it is a factor of."""
    inner = text[1:-1].strip() if is_group(text) else text
    if not inner:
        raise unreadable(effect, "a fixed effect is empty")
    if special := {UNIT.text: UNIT, PAIR.text: PAIR}.get(inner.replace(" ", "")):
        return special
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


NUMBER = r"[0-9.]*[0-9]\.?"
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
    if advice := syntax_hints.symbol_advice(symbols):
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


def require_exogenous(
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
    return {
        name
        for factor in term
        if factor not in (UNIT, PAIR)
        for name in ([factor.text] if factor.bare else _in_tree(factor.tree))
    }


def _in_tree(node: ast.AST) -> Iterator[str]:
    """A value from other rows is another variable, as a lag that serves as an instrument is."""
    name = called(node)
    if (column := syntax.column_of(node)) is not None:
        yield column
    elif isinstance(node, ast.Call) and name in functions.OVER_PERIODS:
        yield from (f"lag({one}, {periods_back(node)})" for one in _in_tree(node.args[0]))
    elif isinstance(node, ast.Call) and name in {"reverse", *functions.OVER_PAIRS}:
        yield from (f"{name}({one})" for part in node.args for one in _in_tree(part))
    elif takes_neighbours(node) or method(node) == "transform":
        yield syntax.shown(node)
    elif method(node) not in SUMMARIES:
        for part in ast.iter_child_nodes(node):
            yield from _in_tree(part)
