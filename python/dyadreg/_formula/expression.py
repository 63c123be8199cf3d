"""One Python expression on the columns: a term's factor, a weight, an offset or a condition."""

from __future__ import annotations

import ast
import re
import threading
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from dyadreg._errors import InputError, unknown
from dyadreg._formula import functions, syntax
from dyadreg._formula.arithmetic import as_column, is_number, real, sort_of
from dyadreg._formula.comparison import Comparer
from dyadreg._formula.evaluator import Evaluator
from dyadreg._formula.other_rows import RowPairs
from dyadreg._formula.syntax import called, column_of, columns_in, indicator_arguments, method
from dyadreg._formula.table import Table, by_index, require_no_stray_text
from dyadreg._limits import require_text

_FILTERS = threading.RLock()  # Python's are global, and Dask's threads would restore each other's


@dataclass
class Memo:
    """What one expression has found on one table."""

    parts: dict[str, Any] = field(default_factory=dict)  # values, by their trees
    comparer: Comparer = field(default_factory=Comparer)


class Part(NamedTuple):
    """A part of an expression, in which a gap drops the row."""

    key: str  # in the memo
    values: Any
    must_be_finite: bool  # what is only compared or grouped may be infinite


@dataclass(frozen=True)
class Expression:
    """`role` is "number", "label", "slope" or "condition": its value's use, which changes none."""

    text: str  # its name in results and messages
    role: str = "number"
    bare: bool = False  # the text is a column's name, whatever its characters
    source: str = field(default="", compare=False)  # as it was typed
    meaning: str = field(default="", repr=False)

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.text,) if self.bare else syntax.parse(self.source).columns

    @property
    def calls(self) -> frozenset[str]:
        """The functions that it calls by name."""
        return frozenset() if self.bare else syntax.parse(self.source).calls

    @property
    def tree(self) -> ast.expr:
        return syntax.parse(self.source).tree

    @property
    def _nodes(self) -> Iterator[ast.AST]:
        return iter(()) if self.bare else ast.walk(self.tree)

    @property
    def written(self) -> str:
        """As it could stand inside another expression."""
        if self.bare:
            return self.text if self.text.isidentifier() else f"`{self.text}`"
        return self.source if isinstance(self.tree, ast.Call) else f"I({self.source})"

    @property
    def is_indicators(self) -> bool:
        return not self.bare and called(self.tree) in functions.MAKING_TERMS

    @property
    def has_cohorts(self) -> bool:
        return "sunab" in self.calls

    @property
    def uses_periods(self) -> bool:
        return bool(self.calls & (functions.OVER_PERIODS | functions.OVER_HISTORY))

    @property
    def needs_whole_history(self) -> bool:
        """Of what looks at all of a pair's periods, only sunab(onset()) keeps what it found."""
        kept = self.tree.args[0] if self.has_cohorts else None  # type: ignore[attr-defined]
        calls = (
            called(node) for node in self._nodes if node is not kept or called(node) != "onset"
        )
        return not functions.OVER_HISTORY.isdisjoint(calls)

    @property
    def lagged_columns(self) -> set[str]:
        lags = (node for node in self._nodes if called(node) == "lag")
        return _all_columns(lags)

    @property
    def uses_other_rows(self) -> bool:
        return bool(self.calls & functions.OTHER_ROWS)

    @property
    def uses_reverse(self) -> bool:
        return "reverse" in self.calls

    @property
    def uses_pairs(self) -> bool:
        return bool(self.calls & functions.OVER_PAIRS)

    @property
    def variables(self) -> dict[str, Expression | None]:
        """What an average can change: its columns, and parts such as same(a) as wholes."""
        if self.bare:
            return {self.text: None}
        found: dict[str, Expression | None] = {}
        for node in syntax.walk(self.tree, lambda part: called(part) in functions.WHOLE_VARIABLES):
            if (name := column_of(node)) is not None:
                found[name] = None
            elif called(node) in functions.WHOLE_VARIABLES:
                found[syntax.shown(node)] = expression(syntax.shown(node))
        return found

    @property
    def sources(self) -> set[str]:
        """The variables that it is made from. A value from other rows, as a lag is, is another."""
        return {self.text} if self.bare else set(_sources(self.tree))

    @property
    def is_label(self) -> bool:
        return self.role == "label" or (not self.bare and called(self.tree) == "C")

    @property
    def label_columns(self) -> set[str]:
        """The columns that it takes as categories, compares with text, or treats as text."""
        if self.bare:
            return set(self.columns if self.is_label else ())
        categories = [self.tree] if self.is_label else []
        if self.is_indicators and not self.has_cohorts:
            categories.append(indicator_arguments(self.tree)["factor_var"])
        # In C(distance > 500), the category is what comes of a number.
        computed = _all_columns(filter(_is_about_numbers, self._nodes))
        return _all_columns(categories) - computed | _all_columns(
            filter(_is_about_text, self._nodes)
        )

    @property
    def measured_columns(self) -> set[str]:
        """The columns whose rounding reaches its value: all but those that it only compares."""
        if self.bare:
            return set(() if self.is_label else self.columns)
        return {name for node in self._measured if (name := column_of(node)) is not None}

    @property
    def _measured(self) -> set[ast.AST]:
        return set(_measured_parts(self.tree, not self.is_label))

    @property
    def is_row_wise(self) -> bool:
        """Whether a row's value is the same whatever the other rows are."""
        return self.bare or syntax.is_row_wise(self.tree)

    @property
    def is_repeatable(self) -> bool:
        """Whether what it takes from the other rows is kept, so that new rows can be predicted."""
        return self.bare or syntax.is_row_wise(self.tree, learning=True)

    def refuse_foreign_names(self, columns: Collection[Any]) -> None:
        """Only the data can tell L.x, which is Stata's lag, from a column of that name."""
        for node in self._nodes:
            if isinstance(node, ast.Attribute) and node.attr not in ("str", "dt"):
                _refuse_dotted(node, columns)
        for node in self._nodes:
            if called(node) in functions.OF_ENDS:
                _require_ends(node, columns)
        for name in self.columns:
            if name in columns:
                continue
            owner, _, rest = name.partition(".")
            if self.bare and owner in columns and rest.startswith("dt."):
                raise InputError(f"Unknown column {name!r}. Write C({name}) or I({name}).")
            functions.refuse_foreign_name(name)

    def required_values(self, table: Table) -> dict[object, pd.Series]:
        """The columns in which a gap drops the row: all but those that it tests for gaps itself."""
        handled = {
            column_of(tested)
            for node in self._nodes
            if isinstance(node, ast.Call) and (called(node) or method(node)) in functions.GAP_TESTS
            if (tested := syntax.subject(node))
        }
        nodes = () if self.bare else syntax.walk(_less_cohort(self.tree), _is_from_other_rows)
        own = self.columns if self.bare else map(column_of, nodes)
        return {
            name: table.series(name) for name in own if name is not None and name not in handled
        }

    def memo(self, table: Table) -> Memo:
        memo: Memo = table.evaluated.setdefault(self, Memo())
        return memo

    def evaluate(
        self, table: Table, state: dict[int, Any] | None = None, pairs: RowPairs | None = None
    ) -> Any:
        if self.bare:
            return table.series(self.text)
        value = self._run(self.tree, table, {} if state is None else state, pairs)
        is_long = sort_of(value) == "whole" and getattr(value, "dtype", None) == np.dtype(object)
        return real(value) if is_long and not self.is_label else value

    def row_wise_parts(self, table: Table) -> Iterator[Part]:
        return self._parts(() if self.bare else _row_wise_parts(_less_cohort(self.tree)), table)

    def cross_row_parts(self, table: Table) -> Iterator[Part]:
        return self._parts(() if self.bare else _cross_row_parts(self.tree), table)

    def _parts(self, nodes: Iterable[ast.expr], table: Table) -> Iterator[Part]:
        for node in nodes:
            key, value = ast.dump(node), self._run(node, table, {}, None)
            if not isinstance(node, ast.Name):
                self.memo(table).parts[key] = value
            elif sort_of(value) == "real":
                value = value.fillna(0)  # its gaps are for `required_values` to judge
            else:
                continue
            yield Part(key, value, node in self._measured)

    def _run(
        self, node: ast.expr, table: Table, state: dict[int, Any], pairs: RowPairs | None
    ) -> Any:
        columns = {name: table.series(name) for name in self.columns}
        memo = self.memo(table)
        calls_a_library = any(map(method, self._nodes))
        try:
            with (
                np.errstate(all="ignore"),
                _without_warnings() if calls_a_library else nullcontext(),
            ):
                value = Evaluator(table, memo.parts, memo.comparer, state, pairs).column(node)
            if isinstance(value, list | tuple):
                raise InputError("it gives a list, and not a column")
        except InputError as error:
            if error.__cause__ and not self.is_label:
                for name, values in columns.items():
                    if not is_number(as_column(values)):
                        require_no_stray_text(name, values)
            cause = str(error).rstrip(".")
            raise InputError(f"Cannot evaluate {self.text!r}: {cause}.") from error.__cause__
        return value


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
        return table.aligned(by_index(self.values, table.given.index, self.argument), self.argument)


# A product of factors. The intercept is the empty product.
Term: TypeAlias = tuple[Expression, ...]

UNIT, PAIR = Expression("unit()", "unit"), Expression("pair()", "pair")
SIGN = Expression("signed", "slope", source="1")  # makes unit() +1 at one end and -1 at the other


def name_of(term: Term) -> str:
    return ":".join(factor.text for factor in term) or "Intercept"


def expression(text: str, role: str = "number", what: str = "expression") -> Expression:
    """Parse now, so that a fault in the text is found before any data is read."""
    text = require_text(text, what).strip()
    if quoted := re.fullmatch(r"`([^`]*)`", text):
        return Expression(quoted[1], role, bare=True)
    if re.fullmatch(r"[^\W\d][\w.]*", text) and text not in ("True", "False"):
        return Expression(text, role, bare=True)
    parsed = Expression(text, role, source=text, meaning=syntax.parse(text).meaning)
    if parsed.is_indicators and what != "term":
        raise InputError(f"{text} makes terms, so it belongs before any bar in the formula.")
    return parsed


@contextmanager
def _without_warnings() -> Iterator[None]:
    with _FILTERS, warnings.catch_warnings(action="ignore"):
        yield


def _refuse_dotted(node: ast.Attribute, columns: Collection[Any]) -> None:
    """For a.b inside an expression, which is read as the attribute b of the column a."""
    if (owner := column_of(node.value)) is None:
        return
    name = f"{owner}.{node.attr}"
    if name in columns:
        raise InputError(f"Inside an expression, write the column {name} in backticks: `{name}`.")
    if name.partition(".")[0] not in columns or name.partition(".")[2] in columns:
        # With a column called i, i.year is still Stata's, but day.dt is not.
        functions.refuse_foreign_name(name)


def _require_ends(node: ast.AST, columns: Collection[Any]) -> None:
    if not syntax.is_row_wise(node):
        raise InputError(
            f"What is inside {syntax.shown(node)} cannot depend on other rows, since each end "
            "would get its own version. Make it a column of the units."
        )
    if absent := [name for name in columns_in(node) if name not in columns]:
        raise InputError(
            f"{syntax.shown(node)} needs a column for each end, as pairs and join_units make "
            f"them. {unknown('column', absent[0], map(str, columns))}"
        )


def _all_columns(nodes: Iterable[ast.AST]) -> set[str]:
    return {name for node in nodes for name in columns_in(node)}


def _less_cohort(tree: ast.expr) -> ast.expr:
    """A gap in a cohort means never treated, but one in the column inside onset() is a gap."""
    if not (isinstance(tree, ast.Call) and called(tree) == "sunab"):
        return tree
    onsets = (node for node in ast.walk(tree.args[0]) if called(node) == "onset")
    return ast.Call(tree.func, [tree.args[1], *onsets], [])  # type: ignore[list-item]


def _is_from_other_rows(node: ast.AST) -> bool:
    return called(node) in functions.OTHER_ROWS or syntax.takes_neighbours(node)


def _is_about_text(node: ast.AST) -> bool:
    if isinstance(node, ast.Attribute):
        return node.attr == "str"
    if not isinstance(node, ast.Compare) and method(node) not in ("isin", "eq", "ne"):
        return False
    return any(isinstance(getattr(part, "value", None), str) for part in ast.walk(node))


def _is_about_numbers(node: ast.AST) -> bool:
    if isinstance(node, ast.BinOp | ast.Compare):
        parts = (getattr(part, "operand", part) for part in ast.iter_child_nodes(node))
        has_number = any(type(getattr(part, "value", None)) in (int, float) for part in parts)
        return has_number or isinstance(getattr(node, "op", None), ast.Sub | ast.Mult | ast.Div)
    name = method(node) or ""
    function = functions.ROW_WISE.get(called(node) or "", vars(np).get(name))
    return isinstance(function, np.ufunc) or name == "round"


def _row_wise_parts(node: ast.AST) -> Iterator[ast.expr]:
    """The largest parts that can be evaluated before the sample is known, such as a log."""
    if not columns_in(node) or syntax.takes_neighbours(node):
        return
    if isinstance(node, ast.Name) or (_is_a_value(node) and syntax.is_row_wise(node)):
        assert isinstance(node, ast.expr)
        yield node
    elif not _is_a_value(node) or syntax.learns(node) or not _chooses(node):
        for part in ast.iter_child_nodes(node):
            yield from _row_wise_parts(part)


def _cross_row_parts(node: ast.AST) -> Iterator[ast.expr]:
    """The largest parts that need other rows, but nothing that a fit learns, such as a shift."""
    if syntax.is_row_wise(node):
        return
    if isinstance(node, ast.expr) and _is_a_value(node) and not syntax.learns(node):
        yield node
    else:
        for part in ast.iter_child_nodes(node):
            yield from _cross_row_parts(part)


def _is_a_value(node: ast.AST) -> bool:
    if isinstance(node, ast.Attribute):
        return node.attr in functions.DATE_PARTS
    is_computed = isinstance(node, ast.Call | ast.Subscript | syntax.OPERATIONS)
    return is_computed and called(node) not in ("C", *functions.MAKING_TERMS)


def _chooses(node: ast.AST) -> bool:
    """Whether a gap in one of its parts may leave no gap in the whole."""
    if (
        isinstance(node, ast.Call)
        and method(node) in ("where", "select")
        and not syntax.receiver(node)
    ):
        return True
    masked = any(method(part) in ("where", "mask") for part in ast.walk(node))
    return masked or (method(node) or called(node)) in functions.GAP_TESTS


def _measured_parts(node: ast.AST, measured: bool = True) -> Iterator[ast.AST]:
    """Those whose size reaches the value: all but what is only compared or grouped."""
    if isinstance(node, ast.Call) and called(node) == "i":
        by = indicator_arguments(node).get("var")
        yield from _measured_parts(by) if by else ()
        return
    measured = measured and called(node) not in ("C", "sunab")
    if measured:
        yield node
    if called(node) in functions.LEARNING:
        measured = True
    elif isinstance(node, ast.Compare) or called(node) == "same":
        measured = False
    for part in ast.iter_child_nodes(node):
        is_key = method(node) == "groupby" and not isinstance(part, ast.Attribute)
        yield from _measured_parts(part, measured and not is_key)


def _sources(node: ast.AST) -> Iterator[str]:
    name = called(node)
    if (column := column_of(node)) is not None:
        yield column
    elif isinstance(node, ast.Call) and name in functions.OVER_PERIODS:
        count = syntax.periods_back(node)
        yield from (f"lag({one}, {count})" for one in _sources(node.args[0]))
    elif isinstance(node, ast.Call) and name in {"reverse", *functions.OVER_PAIRS}:
        yield from (f"{name}({one})" for part in node.args for one in _sources(part))
    elif syntax.takes_neighbours(node) or method(node) == "transform":
        yield syntax.shown(node)
    elif method(node) not in functions.SUMMARIES:
        for part in ast.iter_child_nodes(node):
            yield from _sources(part)
