"""The values that an average gives a variable: those that were named, or its own levels."""

from __future__ import annotations

import ast
import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from dyadreg._design.spec import Spec
from dyadreg._errors import InputError, unknown
from dyadreg._formula import syntax
from dyadreg._formula.categories import level_index
from dyadreg._formula.expression import Expression, expression
from dyadreg._formula.syntax import indicator_arguments
from dyadreg._formula.table import is_numeric
from dyadreg._postfit.counterfactuals import NoAverage, Variables
from dyadreg._types import Integers

Contrast = tuple[str, pd.Series, pd.Series]  # its label, its value and its reference
Groupings = dict[Expression, pd.Series]

_COMPUTED = ast.Compare | ast.Call | ast.BoolOp | ast.BinOp | ast.UnaryOp
_MANY_VALUES = 1000


def require_changeable(spec: Spec, uses: Mapping[str, list[Expression]], name: str) -> None:
    absorbed = {one for f in spec.formula.effect_factors for one in (*f.columns, *f.variables)}
    if name in absorbed or (spec.formula.effects and name in spec.dyad.columns):
        raise NoAverage(f"{name} is in the fixed effects, which stay as they were fitted.")
    if name not in uses:
        raise unknown("variable of the model", str(name), uses)
    for used in uses[name]:
        if used.has_cohorts:
            raise NoAverage(f"{name} is in {used.text}. For its average effect, use aggregate().")
        if used.uses_pairs:
            raise NoAverage(f"{name} is in {used.text}, whose pair means would have to move.")


def constant(variables: Variables, name: str, value: Any) -> pd.Series:
    """With the column's own type, if some row has that value."""
    given, table = variables.given(name), variables.screened.given
    if np.ndim(value) or pd.isna(value):
        raise InputError(f"The values for {name} must be single values, and none missing.")
    is_text = isinstance(value, str) and name not in variables.compound
    labels = (table.value_labels(name) if is_text else None) or {}
    if len(codes := [code for code, label in labels.items() if label == value]) > 1:
        raise InputError(f"{value!r} labels several codes of {name}. Give one of the codes.")
    if codes:
        return constant(variables, name, codes[0])
    with contextlib.suppress(TypeError, ValueError):
        if given.dtype.kind == "M" and not isinstance(value, int | float | np.number):
            return pd.Series([value], dtype=given.dtype)
        dates = table.dates(name) if is_text else None
        found = (given == value) if dates is None else (dates == pd.Timestamp(value))
        if (rows := np.flatnonzero(found.to_numpy(dtype=bool, na_value=False))).size:
            return given.iloc[rows[:1]]
    if is_numeric(given) and isinstance(value, int | float | np.number):
        return pd.Series([float(value)])
    hint = " Give numbers, and not the name of a summary." * is_numeric(given)
    raise InputError(f"No row has the value {value!r} for {name}.{hint}")


def between(variables: Variables, name: str, ends: Any) -> Contrast:
    if np.shape(ends) != (2,):
        raise InputError(
            f"In variables, {name} takes the two values that it changes between, such as "
            f"[0, 1], and not {ends!r}. For a slope, give a list of names."
        )
    low, high = ends
    return (
        f"{name}: {high} - {low}",
        constant(variables, name, high),
        constant(variables, name, low),
    )


def contrasts(variables: Variables, name: str) -> list[Contrast]:
    """A change from the reference to each value that the terms tell from it. There are none if
    the variable has a slope.
    """
    values = variables.values(name)
    distinct = values.dropna().unique()
    is_dummy = is_numeric(values) and len(distinct) == 2 and set(distinct) == {0, 1}
    if not (groupings := _telling_groupings(variables, name, is_dummy)):
        return []
    base, *others = (values[[row]] for row in _first_rows(variables, values, groupings))
    if not others:
        raise NoAverage(f"The terms tell no two values of {name} apart.")
    (first, labels), *further = groupings.items()
    if is_dummy and base.item() == 0:
        return [(name, others[0], base)]
    if len(others) == 1 and not further and len(distinct) > 2 and labels.dtype.kind == "b":
        return [(first.text, others[0], base)]
    return [(f"{name}: {one.item()} - {base.item()}", one, base) for one in others]


def witnesses(variables: Variables) -> Integers:
    """A few of the rows, on which the functions here give what they give on all."""
    rows = [np.zeros(1, int)]
    for name in variables.uses:
        values = variables.values(name)
        firsts = np.flatnonzero(~values.duplicated())
        is_measure = values.dtype.kind in "fiuM" and len(firsts) > _MANY_VALUES
        rows.append(firsts[:4] if is_measure else firsts)
        with contextlib.suppress(InputError):  # it comes again, if the variable is asked for
            if is_measure and (groupings := _telling_groupings(variables, name, False)):
                rows.append(_first_rows(variables, values, groupings))
    return np.unique(np.concatenate(rows))


def _telling_groupings(variables: Variables, name: str, is_dummy: bool) -> Groupings:
    found = [one for used in variables.uses[name] for one in _groupings(variables, used, name)]
    groupings, values = dict(one for one in found if one), variables.values(name)
    if all(found) and groupings:
        return groupings
    if is_numeric(values) and not is_dummy:
        return {}
    if not is_numeric(values) and variables.screened.given.dates(name) is not None:
        raise NoAverage(
            f"{name} holds dates, which have no slope. Make a column of numbers from it, "
            f'or name two dates, as in variables={{"{name}": [first, second]}}.'
        )
    return groupings | {Expression(name, bare=True): values.dropna()}


def _first_rows(variables: Variables, values: pd.Series, groupings: Groupings) -> Integers:
    """With the least value in each group, and the reference's first."""
    encoder = variables.encoder

    def ranks(used: Expression, labels: pd.Series) -> pd.Series:
        if used not in encoder.levels:
            return pd.Series(pd.factorize(labels, sort=True)[0], labels.index)
        known = encoder.levels[used].sorted()
        order = level_index(dict.fromkeys([encoder.references.get(used, known[0]), *known]))
        places, seen = labels.factorize()
        return pd.Series(order.get_indexer(level_index(seen.tolist()))[places])

    keys = pd.concat([ranks(*one) for one in groupings.items()], axis=1).dropna()
    firsts = keys.loc[values[keys.index].sort_values().index].drop_duplicates()
    return np.asarray(firsts.sort_values(list(firsts)).index)


def _groupings(
    variables: Variables, used: Expression, name: str
) -> Iterator[tuple[Expression, pd.Series] | None]:
    """The categories and conditions that depend on the variable alone; None for other uses."""
    table, encoder = variables.screened.table, variables.encoder
    alone = list(used.variables) == [name] and used.is_row_wise and not used.uses_other_rows
    if used in encoder.levels and (alone or _is_category_of(used, name)):
        yield used, encoder.value(used, table).values
    elif alone and not used.bare and _is_condition(value := used.evaluate(table)):
        yield used, pd.Series(value)
    elif used.bare or name in variables.compound or used.uses_other_rows:
        yield None
    else:
        for node in _subexpressions(used.tree, name):
            yield from _groupings(variables, expression(syntax.shown(node)), name)


def _is_category_of(used: Expression, name: str) -> bool:
    """As in i(name, x)."""
    arguments = indicator_arguments(used.tree) if used.is_indicators else {}
    uses = [key for key, node in arguments.items() if name in syntax.columns_in(node)]
    return uses == ["factor_var"] and set(syntax.columns_in(arguments["factor_var"])) == {name}


def _is_condition(value: Any) -> bool:
    return isinstance(value, pd.Series | np.ndarray) and value.dtype.kind == "b"


def _subexpressions(node: ast.AST, name: str) -> Iterator[ast.AST]:
    """The largest expressions inside this one that use the column."""
    for child in ast.iter_child_nodes(node):
        if name in syntax.columns_in(child):
            is_whole = isinstance(child, _COMPUTED) or syntax.column_of(child) is not None
            yield from [child] if is_whole else _subexpressions(child, name)
