"""The grammar behind the bar: names, calls and conditions, with +, ^, brackets and slopes.

A set of slopes is a product whose last factor has the role "slope".
"""

from __future__ import annotations

import ast
import re

from dyadreg._formula import syntax
from dyadreg._formula.brackets import is_group, outline, split, unreadable
from dyadreg._formula.expression import PAIR, UNIT, Expression, Term, expression
from dyadreg._formula.term_faults import NUMBER

_JOINED = "fixed effects are joined by +, and interacted by ^, as in a^b + c"


def effects(text: str) -> tuple[Term, ...]:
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
            factors.append(_factor(part, text))
        elif len(split(part[1:-1], "+")) == 1:
            factors += _product(part[1:-1])
        else:  # fixest adds the columns here, and a reader would multiply out
            raise unreadable(text, "write a^c + b^c for two effects, or I(a + b)^c for a sum")
    return tuple(factors)


def _factor(text: str, effect: str) -> Expression:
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
