"""The variables that an average can change, and the values that it gives them."""

from __future__ import annotations

import ast
import contextlib
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from dyadreg._design.build import FormulaDesign
from dyadreg._errors import InputError, unknown
from dyadreg._formula import syntax
from dyadreg._formula.arithmetic import as_column
from dyadreg._formula.categories import level_index
from dyadreg._formula.expression import Expression, expression
from dyadreg._formula.syntax import indicator_arguments
from dyadreg._formula.table import Table, is_numeric

# Each has one value for every row, or a value for each row given, so that lags follow.
Changes = Mapping[str, pd.Series]
Contrast = tuple[str, pd.Series, pd.Series]  # its label, its value and its reference

_COMPUTED = ast.Compare | ast.Call | ast.BoolOp | ast.BinOp | ast.UnaryOp


class NoAverage(InputError):
    """The fit does not say what changing this variable does."""


class Variables:
    def __init__(self, design: FormulaDesign) -> None:
        """`design` has the separated rows too."""
        assert design.screened is not None
        self._design, self._screened, spec = design, design.screened, design.spec
        factors = design.encoder.factors(instruments=False)
        self.in_terms = list(dict.fromkeys(name for one in factors for name in one.variables))
        self.uses = defaultdict[str, list[Expression]](list)
        # same(a) and the like are variables of their own. A row's reverse is held as it is.
        self._wholes: dict[str, pd.Series] = {}
        for used in (*factors, *filter(None, [spec.offset])):
            for name in dict.fromkeys((*used.variables, *used.columns)):
                self.uses[name].append(used)
                if whole := used.variables.get(name):
                    self._wholes[name] = as_column(whole.evaluate(self._screened.given))
        self._held = {k: one for k, one in self._wholes.items() if k.startswith("reverse(")}

    def given(self, name: str) -> pd.Series:
        return self._wholes[name] if name in self._wholes else self._screened.given.series(name)

    def values(self, name: str) -> pd.Series:
        """On the rows that are averaged."""
        return pd.Series(self.given(name).array[self._screened.used], copy=False)

    def changed(self, changes: Changes) -> Table:
        """All the rows given."""
        table = self._screened.given
        whole = {
            name: pd.Series(one.array.repeat(table.rows // len(one)), copy=False)
            for name, one in changes.items()
        }
        return table.with_values(self._held | whole)

    def require_changeable(self, name: str) -> None:
        spec = self._design.spec
        absorbed = {one for f in spec.formula.effect_factors for one in (*f.columns, *f.variables)}
        if name in absorbed or (spec.formula.effects and name in spec.dyad.columns):
            raise NoAverage(f"{name} is in the fixed effects, which stay as they were fitted.")
        if name not in self.uses:
            raise unknown("variable of the model", str(name), self.uses)
        for used in self.uses[name]:
            if used.uses_pairs:
                raise NoAverage(f"{name} is in {used.text}, whose pair means would have to move.")

    def constant(self, name: str, value: Any) -> pd.Series:
        """With the column's own type, if some row has that value."""
        given, table = self.given(name), self._screened.given
        if np.ndim(value) or pd.isna(value):
            raise InputError(f"The values for {name} must be single values, and none missing.")
        is_text = isinstance(value, str) and name not in self._wholes
        labels = (table.value_labels(name) if is_text else None) or {}
        if len(codes := [code for code, label in labels.items() if label == value]) > 1:
            raise InputError(f"{value!r} labels several codes of {name}. Give one of the codes.")
        if codes:
            return self.constant(name, codes[0])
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

    def between(self, name: str, ends: Any) -> Contrast:
        if np.shape(ends) != (2,):
            raise InputError(
                f"In variables, {name} takes the two values that it changes between, such as "
                f"[0, 1], and not {ends!r}. For a slope, give a list of names."
            )
        low, high = ends
        return f"{name}: {high} - {low}", self.constant(name, high), self.constant(name, low)

    def contrasts(self, name: str) -> list[Contrast]:
        """A change from the reference to each value that the terms tell from it. There are none if
        the variable has a slope.
        """
        values, encoder = self.values(name), self._design.encoder
        is_number, distinct = is_numeric(values), values.dropna().unique()
        is_dummy = is_number and len(distinct) == 2 and set(distinct) == {0, 1}
        found = [one for used in self.uses[name] for one in self._groupings(used, name)]
        groupings = dict(one for one in found if one)
        if not all(found) or not groupings:
            if is_number and not is_dummy:
                return []
            if not is_number and self._screened.given.dates(name) is not None:
                raise NoAverage(
                    f"{name} holds dates, which have no slope. Make a column of numbers from it, "
                    f'or name two dates, as in variables={{"{name}": [first, second]}}.'
                )
            groupings[Expression(name, bare=True)] = values.dropna()

        def ranks(used: Expression, labels: pd.Series) -> pd.Series:
            if used not in encoder.levels:
                return pd.Series(pd.factorize(labels, sort=True)[0], labels.index)
            known = encoder.levels[used].sorted()
            order = level_index(dict.fromkeys([encoder.references.get(used, known[0]), *known]))
            places, seen = labels.factorize()
            return pd.Series(order.get_indexer(level_index(seen.tolist()))[places])

        keys = pd.concat([ranks(*one) for one in groupings.items()], axis=1).dropna()
        firsts = keys.loc[values[keys.index].sort_values().index].drop_duplicates()
        base, *others = (values[[row]] for row in firsts.sort_values(list(firsts)).index)
        if not others:
            raise NoAverage(f"The terms tell no two values of {name} apart.")
        (first, labels), *further = groupings.items()
        if is_dummy and base.item() == 0:
            return [(name, others[0], base)]
        if len(others) == 1 and not further and len(distinct) > 2 and labels.dtype.kind == "b":
            return [(first.text, others[0], base)]
        return [(f"{name}: {one.item()} - {base.item()}", one, base) for one in others]

    def _groupings(
        self, used: Expression, name: str
    ) -> Iterator[tuple[Expression, pd.Series] | None]:
        """The categories and conditions that depend on the variable alone; None for other uses."""
        table, encoder = self._screened.table, self._design.encoder
        alone = list(used.variables) == [name] and used.is_row_wise and not used.uses_other_rows
        if used in encoder.levels and (alone or _is_category_of(used, name)):
            yield used, encoder.value(used, table).values
        elif alone and not used.bare and _is_condition(value := used.evaluate(table)):
            yield used, pd.Series(value)
        elif used.bare or name in self._wholes or used.uses_other_rows:
            yield None
        else:
            for node in _parts(used.tree, name):
                yield from self._groupings(expression(syntax.shown(node)), name)


def _is_category_of(used: Expression, name: str) -> bool:
    """As in i(name, x)."""
    arguments = indicator_arguments(used.tree) if used.is_indicators else {}
    uses = [key for key, node in arguments.items() if name in syntax.columns_in(node)]
    return uses == ["factor_var"] and set(syntax.columns_in(arguments["factor_var"])) == {name}


def _is_condition(value: Any) -> bool:
    return isinstance(value, pd.Series | np.ndarray) and value.dtype.kind == "b"


def _parts(node: ast.AST, name: str) -> Iterator[ast.AST]:
    """The largest expressions inside this one that use the column."""
    for child in ast.iter_child_nodes(node):
        if name in syntax.columns_in(child):
            is_whole = isinstance(child, _COMPUTED) or syntax.column_of(child) is not None
            yield from [child] if is_whole else _parts(child, name)
