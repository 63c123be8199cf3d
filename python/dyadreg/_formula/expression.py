"""One Python expression on the columns: a term's factor, a weight, an offset or a condition."""

from __future__ import annotations

import ast
import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dyadreg._errors import InputError
from dyadreg._formula import functions, syntax
from dyadreg._formula.pair_means import RowPairs
from dyadreg._formula.table import Table, as_floats, is_numeric, require_no_stray_text
from dyadreg._limits import require_text


@dataclass(frozen=True)
class Expression:
    """`role` is "number", "label" (integers stay exact) or "condition"."""

    text: str
    role: str = "number"
    bare: bool = False  # the text is a column's name, whatever its characters

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.text,) if self.bare else tuple(dict.fromkeys(self._parsed.columns.values()))

    def required_values(self, table: Table) -> dict[object, pd.Series]:
        """The columns in which a gap drops the row: all but those that it tests for gaps itself."""
        handled = () if self.bare else self._parsed.gaps_handled
        return {name: table.series(name) for name in self.columns if name not in handled}

    @property
    def is_label(self) -> bool:
        return self.role == "label" or (not self.bare and syntax.called(self._parsed.tree) == "C")

    @property
    def label_columns(self) -> set[str]:
        """The columns that it takes as categories, compares with text, or treats as text."""
        if self.bare or self.is_label:
            return set(self.columns if self.is_label else ())
        parsed = self._parsed
        return {
            parsed.columns[name.id]
            for node in ast.walk(parsed.tree)
            if isinstance(node, ast.Compare | ast.Call | ast.Attribute)
            and syntax.is_about_text(node)
            for name in ast.walk(node)
            if isinstance(name, ast.Name) and name.id in parsed.columns
        }

    @property
    def is_row_wise(self) -> bool:
        """Whether a row's value is the same whatever the other rows are."""
        return self.bare or self._parsed.is_row_wise(self._parsed.tree)

    @property
    def is_repeatable(self) -> bool:
        """Whether what it takes from the other rows is kept, so that new rows can be predicted."""
        return self.bare or self._parsed.is_row_wise(self._parsed.tree, learning=True)

    @property
    def uses_pairs(self) -> bool:
        nodes = () if self.bare else ast.walk(self._parsed.tree)
        return any(syntax.called(node) in functions.OVER_PAIRS for node in nodes)

    @property
    def _parsed(self) -> syntax.Parsed:
        return syntax.parse(self.text, self.role == "condition")

    def evaluate(
        self, table: Table, state: dict[int, Any] | None = None, pairs: RowPairs | None = None
    ) -> Any:
        if self.bare:
            return table.series(self.text)
        return self._run(self._parsed.tree, table, {} if state is None else state, pairs)

    def row_wise_parts(self, table: Table) -> Iterator[Any]:
        """The largest parts that can be evaluated before the sample is known, such as a log."""
        for node in () if self.bare else self._parsed.row_wise_parts(self._parsed.tree):
            yield self._run(node, table, {}, None)

    def _run(
        self, node: ast.expr, table: Table, state: dict[int, Any], pairs: RowPairs | None
    ) -> Any:
        key = (self, node)
        if key in table.evaluated:
            return table.evaluated[key]
        scope = functions.namespace()
        scope.update(
            {alias: self._operand(table, name) for alias, name in self._parsed.columns.items()}
        )
        scope["_compare"] = functools.partial(
            functions.compare_chain, three_valued=self.role == "condition"
        )
        scope.update(_truth=functions.truth, _And=functions.all_of, _Or=functions.any_of)
        scope["_state"] = lambda call: state.setdefault(call, {})
        if pairs is not None:
            scope.update(between=pairs.between, within=pairs.within)
        elif any(syntax.called(part) in functions.OVER_PAIRS for part in ast.walk(node)):
            raise InputError(
                f"{self.text} cannot be used here: between() and within() are means over the rows "
                "used, so they cannot be in a weight, a condition or a fixed effect."
            )
        try:
            with np.errstate(all="ignore"):
                value = eval(syntax.compiled(node), scope)
            if isinstance(value, list | tuple):
                raise InputError("it gives a list, and not a column")
        except MemoryError:
            raise
        except Exception as error:
            for name in () if self.is_label or isinstance(error, InputError) else self.columns:
                require_no_stray_text(name, table.series(name))
            raise InputError(f"Cannot evaluate {self.text!r}: {error}.") from None
        if self._parsed.is_row_wise(node):
            table.evaluated[key] = value
        return value

    def _operand(self, table: Table, name: str) -> pd.Series:
        """Widened, since year**2 overflows 16 bits and a sum of two flags is their 'or'."""
        values = table.series(name)
        if not is_numeric(values) or (values.dtype.kind == "b" and self._parsed.has_logic):
            return values
        if values.dtype.kind != "f" and (self.is_label or self.role == "condition"):
            keeps = values.dtype.kind == "b" or values.dtype.itemsize == 8
            return values if keeps else values.astype("Int64" if values.hasnans else np.int64)
        return pd.Series(as_floats(values), copy=False)


@dataclass(frozen=True)
class GivenArray(Expression):
    """Weights or an offset that came as an array, with an entry for each row of the data."""

    argument: str = ""
    values: Any = field(default=None, compare=False, repr=False)

    @property
    def columns(self) -> tuple[str, ...]:
        return ()

    def required_values(self, table: Table) -> dict[object, pd.Series]:
        return {self: self.evaluate(table)}

    def evaluate(
        self, table: Table, state: dict[int, Any] | None = None, pairs: RowPairs | None = None
    ) -> Any:
        return table.aligned(self.values, self.argument)


def expression(text: str, role: str = "number", what: str = "expression") -> Expression:
    """Parse now, so that a fault in the text is found before any data is read."""
    text = require_text(text, what).strip()
    if quoted := re.fullmatch(r"`([^`]*)`", text):
        return Expression(quoted[1], role, bare=True)
    if re.fullmatch(r"[^\W\d][\w.]*", text):
        return Expression(text, role, bare=True)
    syntax.parse(text, role == "condition")
    return Expression(text, role)
