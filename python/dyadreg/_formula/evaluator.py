"""Gives each form of the grammar its value, which is the same wherever the expression stands."""

from __future__ import annotations

import ast
import functools
import operator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dyadreg._errors import InputError, unknown
from dyadreg._formula import functions
from dyadreg._formula.arithmetic import (
    CONNECTIVES,
    OPERATORS,
    as_column,
    calculate,
    call_function,
    call_method,
    combined,
    connect,
    flags,
    is_number,
    negation,
    real,
    sort_of,
    widened,
    with_gaps,
)
from dyadreg._formula.cohorts import cells_of
from dyadreg._formula.comparison import (
    COMPARISONS,
    Comparer,
    Side,
    as_datetimes,
    as_labelled,
    time_between,
    with_aliases,
)
from dyadreg._formula.other_rows import RowPairs
from dyadreg._formula.syntax import (
    called,
    cohort_options,
    column_of,
    columns_in,
    indicator_arguments,
    is_row_wise,
    learns,
    literal,
    method,
    periods_back,
    receiver,
    shown,
    subject,
    takes_neighbours,
)
from dyadreg._formula.table import Table, as_floats, is_single

_INCLUSIVE = {"both": (1, 1), "left": (1, 0), "right": (0, 1), "neither": (0, 0)}


@dataclass
class Evaluator:
    table: Table
    known: dict[str, Any]  # the values of some parts, by their trees
    comparer: Comparer
    state: dict[int, Any]  # what each learning call has learnt
    pairs: RowPairs | None
    _places: dict[ast.AST, int] = field(default_factory=dict)

    def value(self, node: ast.expr) -> Any:
        if self.known and (key := ast.dump(node)) in self.known:
            return self.known[key]
        if self.table.given is not self.table and takes_neighbours(node):
            return self._on_rows_given(node)
        try:
            return getattr(self, f"_{type(node).__name__.lower()}")(node)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # numpy and pandas raise many classes, in their own terms
            raise InputError(self._cause(node, error)) from error

    def column(self, node: ast.expr) -> Any:
        """A value that is to be matched with the rows."""
        return self._by_row(node, self.value(node))

    def _on_rows_given(self, node: ast.expr) -> Any:
        """So that a shift does not jump over the rows that were dropped."""
        if learns(node):
            raise InputError(
                f"{shown(node)} is computed on all the rows given, but a part of it is learnt on "
                "the rows used. Put that part outside, as in center(x.shift())"
            )
        whole = Evaluator(self.table.given, {}, self.comparer, {}, None)
        value = whole.value(node)
        if np.shape(value) != (whole.table.rows,):
            return value
        return self.table.aligned(whole._by_row(node, value), shown(node))

    def _by_row(self, node: ast.expr, value: Any) -> Any:
        if isinstance(value, pd.Series) and not isinstance(node, ast.Name):
            if _reorders(node):  # matching by label would undo it
                value = value.reset_index(drop=True)
            return _in_row_order(value, self.table.rows, shown(node))
        return value

    def _cause(self, node: ast.expr, error: Exception) -> str:
        if called(node) in functions.LEARNING - functions.OVER_PAIRS and isinstance(
            error, ValueError
        ):
            return str(error).rstrip(".")  # these speak of knots and degrees, as the manual does
        held = {"text": "text", "date": "dates", "other": "categories or mixed values"}
        sorts = {name: sort_of(self.table.series(name)) for name in columns_in(node)}
        odd = [f", and {name} holds {held[sort]}" for name, sort in sorts.items() if sort in held]
        if isinstance(node, ast.BinOp | ast.UnaryOp):
            return f"{shown(node)} needs numbers{''.join(odd)}"
        return f"{shown(node)} does not work with these arguments{''.join(odd)}"

    def _constant(self, node: ast.Constant) -> Any:
        return node.value

    def _name(self, node: ast.Name) -> Any:
        if (name := column_of(node)) is None:
            return functions.namespace()[node.id]
        values = self.table.series(name)
        return values if values.dtype.kind == "b" else widened(values)

    def _list(self, node: ast.List | ast.Set) -> list[Any]:
        return [self.value(one) for one in node.elts]

    _set = _list

    def _tuple(self, node: ast.Tuple) -> tuple[Any, ...]:
        return tuple(self.value(one) for one in node.elts)

    def _dict(self, node: ast.Dict) -> dict[Any, Any]:
        pairs = zip(node.keys, node.values, strict=True)
        return {self.value(key): self.value(value) for key, value in pairs if key}

    def _slice(self, node: ast.Slice) -> slice:
        return slice(*(part and self.value(part) for part in (node.lower, node.upper, node.step)))

    def _subscript(self, node: ast.Subscript) -> Any:
        owner, index = self.value(node.value), self.value(node.slice)
        is_column = isinstance(index, pd.Series | np.ndarray) and columns_in(node.slice)
        if not (is_column and columns_in(node.value)):
            return owner[index]
        if sort_of(index := as_column(index)) == "flag":
            return owner[index.to_numpy(dtype=bool, na_value=False)]
        by_group = isinstance(node.value, ast.Call) and method(node.value) in functions.SUMMARIES
        if by_group and isinstance(owner, pd.Series) and len(owner) < self.table.rows:
            return owner.reindex(index).reset_index(drop=True)  # x.groupby(g).mean()[g]
        raise InputError(
            "a column cannot be indexed by a column. For a slope in each group, write group[x] "
            "behind the bar, and to choose rows, use where"
        )

    def _binop(self, node: ast.BinOp) -> Any:
        left, right = self.column(node.left), self.column(node.right)
        if isinstance(node.op, ast.MatMult):
            return call_function(np.dot, [left, right], {})
        if isinstance(node.op, ast.Sub) and (
            not (is_number(left) and is_number(right)) or self._date_unit(node.right)
        ):
            sides = self._described(node.left, left), self._described(node.right, right)
            if (span := time_between(*sides)) is not None:
                return span
        return calculate(OPERATORS[type(node.op)], left, right)

    def _unaryop(self, node: ast.UnaryOp) -> Any:
        value = self.column(node.operand)
        if isinstance(node.op, ast.Not | ast.Invert):
            return negation(value)
        if type(value) in (int, float):
            return -value if isinstance(node.op, ast.USub) else value
        return calculate(operator.mul, value, -1 if isinstance(node.op, ast.USub) else 1)

    def _boolop(self, node: ast.BoolOp) -> Any:
        return connect(CONNECTIVES[type(node.op)], *map(self.column, node.values))

    def _compare(self, node: ast.Compare) -> Any:
        links, left = [], self._side(node.left)
        for op, part in zip(node.ops, node.comparators, strict=True):
            if isinstance(op, ast.In | ast.NotIn):
                found = self.comparer.among(left, self._members(part))
                links.append(found if isinstance(op, ast.In) else negation(found))
                left = Side([])
            else:
                right = self._side(part)
                links.append(self.comparer.compare(COMPARISONS[type(op)], left, right))
                left = right
        return connect(operator.and_, *links)

    def _side(self, node: ast.expr, in_rows: bool = True) -> Side:
        value = self.column(node) if in_rows else self.value(node)
        if not columns_in(node) and (
            value is None or (isinstance(value, float) and value != value)
        ):
            raise InputError("nothing equals a missing value. Test for one with isna(x)")
        return self._described(node, value)

    def _described(self, node: ast.expr, value: Any) -> Side:
        name = _stored_column(node)
        unit = self._date_unit(node) if is_number(value) else None
        if name is None:
            return Side(value, shown(node), date_unit=unit)
        labels = self.table.value_labels(name) if is_number(value) and column_of(node) else None
        single = is_single(self.table.series(name))
        if single and is_number(value) and np.ndim(value):  # the 0.1 of fillna(0.1) too
            value = real(real(value).astype(np.float32))
        dates = functools.partial(self.table.dates, name) if column_of(node) else None
        return Side(value, shown(node), single, labels, dates, unit)

    def _date_unit(self, node: ast.expr | None) -> str | None:
        """Stata's unit, if the value is still a date, as day + 30 and day.max() are."""
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            left, right = self._date_unit(node.left), self._date_unit(node.right)
            return None if left and right else left or (right if type(node.op) is ast.Add else None)
        if isinstance(node, ast.Call) and method(node) in ("min", "max", "mean", "median"):
            return self._date_unit(subject(node))
        name = _stored_column(node)
        return None if name is None else self.table.date_unit(name)

    def _members(self, node: ast.expr) -> Any:
        if isinstance(node, ast.List | ast.Tuple | ast.Set):
            return [self._side(one) for one in node.elts]
        side = self._side(node, in_rows=False)
        if np.ndim(side.value) and not columns_in(node):
            return [Side(one) for one in np.asarray(side.value).tolist()]
        return side

    def _attribute(self, node: ast.Attribute) -> Any:
        if node.attr == "dt":
            side = self._side(node.value, in_rows=False)
            dates = as_datetimes(side) if np.ndim(side.value) else None
            owner = side.value if dates is None else dates
        elif node.attr == "str":
            owner = self._text(node.value)
        else:
            owner = self.value(node.value)
        if not hasattr(owner, node.attr):
            raise self._no_attribute(node, owner)
        return getattr(owner, node.attr)

    def _text(self, node: ast.expr) -> Any:
        side = self._side(node, in_rows=False)
        if sort_of(side.value) == "date" and np.ndim(side.value):
            raise InputError(f"{side.name} holds dates, and not text. Write {side.name}.dt.year")
        return as_labelled(side) if side.labels else as_column(side.value)

    def _no_attribute(self, node: ast.Attribute, owner: Any) -> InputError:
        if owner is np:
            return unknown("function of numpy", node.attr, np.__all__)
        name = shown(node.value)
        if needed := {"str": "text", "dt": "dates"}.get(node.attr):
            return InputError(f".{node.attr} needs {needed}, which {name} does not hold")
        return InputError(f"{name} has no method or attribute {node.attr!r}")

    def _call(self, node: ast.Call) -> Any:
        name, owner = called(node), receiver(node)
        if name is None and (compared := self._comparing_call(node)) is not None:
            return compared
        if name == "i":
            return self._indicators(node)
        if name == "sunab":
            return self._cohorts(node)
        if name in functions.WHOLE_VARIABLES and shown(node) in self.table.changed:
            return self.table.series(shown(node))
        if name in functions.OTHER_ROWS:
            return self._from_other_row(node)
        if name == "same":
            return self.comparer.compare(operator.eq, *map(self._side, node.args))
        if name in {*functions.OF_ENDS, *functions.EXTREMES}:
            return combined(name or "", list(map(self.column, node.args)), shown(node))
        # map() takes a Series by its labels, and np.mean() any part of one. The rest go row by row.
        as_given = method(node) in {"map", "replace", *functions.SUMMARIES}
        argument = self.value if as_given else self.column
        given = [argument(one) for one in node.args]
        named = {option.arg or "": argument(option.value) for option in node.keywords}
        if name in functions.LEARNING:
            return self._learning_call(node, name or "", given, named)
        if name in ("I", "C", "isna", "notna", *functions.CONTRASTS):
            made = self.value(node.func)(*given, **named)
            if name == "C" and given and made.named_texts:
                return with_aliases(made, self._described(node.args[0], given[0]))
            return made
        if owner is None:
            return call_function(self.value(node.func), given, named)
        assert isinstance(node.func, ast.Attribute)
        if not hasattr(value := self.value(owner), node.func.attr):
            if isinstance(value, np.ndarray) and hasattr(pd.Series, node.func.attr):
                value = as_column(value)
            else:
                raise self._no_attribute(node.func, value)
        result = call_method(value, node.func.attr, given, named)
        if isinstance(owner, ast.Attribute) and owner.attr == "str":
            # contains() and its kin give a gap for each gap, unless na= says otherwise.
            gives_flags = isinstance(result, pd.Series) and sort_of(result) == "flag"
            if gives_flags and "na" not in named:
                return flags(result, self._text(owner.value).isna().to_numpy())
        return result

    def _indicators(self, node: ast.Call) -> functions.Categories:
        parts = indicator_arguments(node)
        side, by = self._side(parts["factor_var"]), parts.get("var")
        named = literal(parts["ref"]) if "ref" in parts else ()
        references = tuple(named) if isinstance(named, list | tuple | set) else (named,)
        times = (self.column(by), shown(by)) if by else ()
        indicators = functions.Indicators(side.name, references, *times)
        made = functions.Categories(self.column(parts["factor_var"]), indicators=indicators)
        return with_aliases(made, side)

    def _cohorts(self, node: ast.Call) -> functions.Categories:
        columns = [as_column(self.column(part)) for part in node.args]
        if not all(np.ndim(values) == 1 and is_number(values) for values in columns):
            raise InputError(
                "the cohort and the period must be columns of numbers, such as years. The never "
                "treated have a gap as their cohort"
            )
        ages, pre = cohort_options(node)
        indicators = functions.Indicators(shown(node.args[1]), ages, has_leads=pre)
        cohorts, periods = map(as_floats, columns)
        if self.pairs and called(node.args[0]) == "onset":
            cohorts = self.pairs.known_onsets(cohorts, periods, self.state.setdefault(0, {}))
        return functions.Categories(cells_of(cohorts, periods), indicators=indicators)

    def _from_history(self, node: ast.Call, values: Any) -> Any:
        rows, name = self.table.other_rows, shown(node.args[0])
        assert rows is not None
        treated = as_floats(values) if is_number(values) else np.array([-1.0])
        if not (np.isin(treated, (0, 1)) | np.isnan(treated)).all():
            raise InputError(f"{name} must be 0 or 1, or a condition")
        onsets, has_left = rows.onsets(treated)
        if called(node) == "leaves":
            return self.table.aligned(rows.in_any_period(has_left), shown(node))
        if count := int(self.table.aligned(has_left, name).sum()):
            raise InputError(
                f"some pairs leave treatment: {name} is 0 again in {count:,} of the rows. To leave "
                f'those pairs out, give where="not leaves({name})"'
            )
        return self.table.aligned(onsets, shown(node))

    def _from_other_row(self, node: ast.Call) -> Any:
        rows, name = self.table.other_rows, called(node)
        assert rows is not None  # the call was checked
        if not is_row_wise(node.args[0]):
            raise InputError(f"what is inside {name}() cannot depend on other rows")
        values = Evaluator(rows.table, {}, self.comparer, {}, None).column(node.args[0])
        if np.ndim(values) != 1:
            raise InputError(f"{name}() takes a column. For categories, write C({name}(x))")
        if name in functions.OVER_HISTORY:
            return self._from_history(node, as_column(values))
        places = rows.reversed() if name == "reverse" else rows.before(periods_back(node))
        moved = pd.Series(as_column(values).array.take(np.maximum(places, 0)), copy=False)
        return self.table.aligned(with_gaps(moved, places < 0), shown(node))

    def _comparing_call(self, node: ast.Call) -> Any:
        """The value of x.isin(), x.between(), x.gt() and their kin. None for any other call."""
        name, owner = method(node), receiver(node)
        parts = [*filter(None, [owner]), *node.args]
        named = {option.arg: option.value for option in node.keywords}
        keys = ("values", "test_elements", "other", "left", "right")
        parts += [named.pop(key) for key in keys if key in named]
        if name in COMPARISONS and len(parts) == 2 and not named:
            return self.comparer.compare(COMPARISONS[name], *map(self._side, parts))
        if name == "isin" and len(parts) == 2 and named.keys() <= {"invert"}:
            found = self.comparer.among(self._side(parts[0]), self._members(parts[1]))
            return negation(found) if named and self.value(named["invert"]) else found
        if name != "between" or owner is None or len(parts) < 3:
            return None
        ends = [*parts[3:], *named.values()]
        closed = _INCLUSIVE[self.value(ends[0]) if ends else "both"]
        middle, low, high = map(self._side, parts[:3])
        above, below = (operator.le if end else operator.lt for end in closed)
        compare = self.comparer.compare
        return connect(operator.and_, compare(above, low, middle), compare(below, middle, high))

    def _learning_call(
        self, node: ast.Call, name: str, given: list[Any], named: dict[str, Any]
    ) -> Any:
        if name in functions.OVER_PAIRS and self.pairs is None:
            raise InputError(
                f"{shown(node)} cannot be used here: between() and within() are means over the "
                "rows used, so they cannot be in a weight, a condition or a fixed effect"
            )
        function = getattr(self.pairs, name, None) or functions.namespace()[name]
        if given and is_number(first := as_column(given[0])):
            given[0] = real(first)
        named.pop("fixed", None)  # it is for the check in standardizing.py
        place = self._places.setdefault(node, len(self._places) + 1)
        return function(*given, **named, _state=self.state.setdefault(place, {}))


def _in_row_order(value: pd.Series, rows: int, name: str) -> Any:
    """pandas matches by label, and groupby() labels its results by group."""
    index = value.index.get_level_values(-1)
    if len(index) == rows and index.equals(pd.RangeIndex(rows)):
        return value if value.index.nlevels == 1 else value.set_axis(index)
    if len(index) != rows or not index.sort_values().equals(pd.RangeIndex(rows)):
        raise InputError(
            f"{name} gives {len(value):,} values for {rows:,} rows, and not one for each. For a "
            "group's mean in each of its rows, write x.groupby(g).transform('mean')"
        )
    return value.set_axis(index).sort_index()


def _reorders(node: ast.expr) -> bool:
    if isinstance(node, ast.Subscript):
        return getattr(node.value, "attr", None) != "str" and isinstance(node.slice, ast.Slice)
    return method(node) in ("sample", "sort_values", "take")


def _stored_column(node: ast.expr | None) -> str | None:
    """The column whose own values these are, as in -x, abs(x) and x.fillna(0)."""
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
        return _stored_column(node.operand)
    if isinstance(node, ast.Call):
        name, is_method = called(node) or method(node), receiver(node) is not None
        filling = is_method and name in ("fillna", "clip", "where", "mask")
        others = node.args[name in ("where", "mask") :]
        if name in functions.SELECTING or (filling and not any(map(columns_in, others))):
            return _stored_column(subject(node))
    return None if node is None else column_of(node)
