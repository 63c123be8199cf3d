"""`avg_slopes` and `avg_predictions`: which averages are asked for, and the fit made again."""

from __future__ import annotations

import ast
import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from dyadreg import _native as native
from dyadreg._design.build import table_design
from dyadreg._design.inputs import in_batches, load, open_whole
from dyadreg._design.screen import Screened, filtered
from dyadreg._design.spec import grouping
from dyadreg._engine import clusters, deletions
from dyadreg._engine.design import Design, Need, Request
from dyadreg._engine.fit import fit
from dyadreg._engine.fitted import Fitted
from dyadreg._errors import InputError, unknown, warn
from dyadreg._formula import syntax
from dyadreg._formula.categories import level_index
from dyadreg._formula.expression import Expression, expression
from dyadreg._formula.syntax import indicator_arguments
from dyadreg._formula.table import is_numeric
from dyadreg._formula.terms import as_labels
from dyadreg._inference import kinds
from dyadreg._inference.inference import Inference
from dyadreg._native.records import AveragePart
from dyadreg._postfit.average_errors import Influences
from dyadreg._postfit.counterfactuals import (
    Changes,
    Counterfactuals,
    NoAverage,
    Parts,
    Variables,
    scaled,
)
from dyadreg._postfit.predict import Predictor, outcome_sum, require_scale
from dyadreg._types import Floats, Mask

At = Mapping[str, Any] | None
Named = str | Sequence[str] | Mapping[str, Any] | None
Label = tuple[Any, ...]
Tables = Iterator[tuple[Inference, pd.Index]]
Contrast = tuple[str, pd.Series, pd.Series]  # its label, its value and its reference

_COMPUTED = ast.Compare | ast.Call | ast.BoolOp | ast.BinOp | ast.UnaryOp
_MOST_POINTS, _MOST_GROUPS = 10_000, 1_000
_AT_ONCE = 256  # averages, since their variance is a square matrix


class _Average(NamedTuple):
    label: Label
    ends: tuple[Changes, ...]  # one for a mean or a slope; or two, of which the second is taken off
    slope: str | None = None
    rows: Mask | None = None  # among those given, unless it has all


class Averager:
    """Each method gives the inference on its averages and their labels, some at a time."""

    def __init__(
        self,
        inference: Inference,
        predictor: Predictor,
        data: Any,
        kind: str | Request | None,
        where: str | None = None,
        by: str | Sequence[str] | None = None,
        scale: str = "response",
    ) -> None:
        spec, self._inference = predictor.spec, inference
        _require_possible(inference, predictor, data)
        require_scale(scale)
        kind = inference.headline if kind is None else kind
        if kind == "all" or not isinstance(kind, str | Request):
            raise InputError(f"An average takes one kind of variance, not {kind!r}.")
        asked, is_debiased = spec.request, inference.request.debias
        options = asked.capability, asked.progress, asked.tolerance, is_debiased
        request = kinds.request(
            cast(Any, kind.kinds if isinstance(kind, Request) else kind), *options
        )
        request = replace(request, asked=kind.asked) if isinstance(kind, Request) else request
        self._request, self._left_out = request, dict[str, None]()
        opened, listed = open_whole(data), by if isinstance(by, list | tuple) else [by]
        labels = [] if by is None else [grouping(one, "by", opened.names) for one in listed]
        conditions = [] if where is None else [expression(where, "condition", "where condition")]
        spec = replace(spec, groupings=(*conditions, *labels))
        spec.require_computable(opened.names)
        table, _ = load(opened, spec.columns, spec.uses, spec.bipartite)
        # With an average, the rows are needed as they are, and the pairs' deletions are its own.
        needs = request.needs & Need.REFITS | Need.SCORES | Need.INFORMATION
        given = clusters.applied(table_design(spec, table), Need.REFITS in needs)
        design, fitted, _ = fit(given, replace(request, needs=needs))
        _require_same_fit(inference, predictor, design, fitted)
        if design.dropped.get("always_treated") != given.dropped.get("always_treated"):
            raise InputError(
                "Some cohort has only separated rows before its onset, so its mean has no "
                "estimate. Fit again without that cohort."
            )
        assert given.screened is not None and design.used is not None
        rows, within = given.screened, np.ones(given.source.rows, bool)
        self._family = native.FAMILIES["ols"] if scale == "link" else spec.family
        if self._family != spec.family:
            within = design.used[rows.used]  # a separated row has no index
            if Need.REFITS in needs and not fitted.linearised:
                fitted = deletions.completed(fitted, design, replace(request, needs=Need.REFITS))
        if (
            conditions
            and not (within := within & ~filtered(conditions[0], rows.given)[rows.used]).any()
        ):
            raise InputError(f"No row that the fit used meets the condition {where}.")
        self._by, self._groups = [one.text for one in labels], _groups(rows, labels, within)
        self._is_on_link = self._family != spec.family
        self._rows = Counterfactuals(given, design, fitted, within)
        self._variables = self._rows.variables

    def predictions(self, at: At) -> Tables:
        spec = self._rows.design.spec
        if (
            spec.family.linear
            and spec.formula.effects
            and not spec.formula.absorbs_intercept
            and () not in spec.formula.exogenous
        ):
            raise InputError("avg_predictions needs an intercept beside the varying slopes.")
        grid = self._grid(at)
        wanted = [_Average(values or ("prediction",), (changes,)) for values, changes in grid]
        return self._tables(wanted, list(at or ["term"]), True)

    def slopes(self, variables: Named, at: At) -> Tables:
        named = [variables] if isinstance(variables, str) else variables
        grid, wanted = self._grid(at), list[_Average]()
        for name in dict.fromkeys(self._variables.in_terms if named is None else named):
            with self._leaving_out(named is not None):
                _require_changeable(self._variables, name)
                if isinstance(named, Mapping):
                    contrasts = [_between(self._variables, name, named[name])]
                else:
                    contrasts = _contrasts(self._variables, name)
                if contrasts and name in (at or ()):
                    raise NoAverage(f"{name} changes between values, so at= cannot also hold it.")
                for values, held in grid:
                    wanted += [
                        _Average((label, *values), tuple({**held, name: end} for end in ends))
                        for label, *ends in contrasts
                    ] or [_Average((name, *values), (held,), name)]
        return self._tables(wanted, ["term", *(at or ())], named is not None)

    @contextlib.contextmanager
    def _leaving_out(self, is_named: bool) -> Iterator[None]:
        try:
            yield
        except NoAverage as error:
            if is_named:
                raise InputError(str(error)) from None
            self._left_out[str(error)] = None

    def _grid(self, at: At) -> list[tuple[Label, Changes]]:
        """Each combination of the values in `at`, as they were given and as changes."""
        if at is not None and not isinstance(at, Mapping):
            raise InputError('at must give each variable its values, as in at={"x": [0, 1]}.')
        grid = {name: one if np.ndim(one) else [one] for name, one in (at or {}).items()}
        if (count := math.prod(map(len, grid.values()))) > _MOST_POINTS:
            raise InputError(
                f"at has {count:,} combinations of values, and the limit is {_MOST_POINTS:,}. Give "
                "fewer values, or vary one variable at a time."
            )
        choices = []
        for name, values in grid.items():
            with self._leaving_out(True):
                _require_changeable(self._variables, name)
            if not len(values):
                raise InputError(f"at gives no value for {name}.")
            choices.append([(name, _constant(self._variables, name, value)) for value in values])
        labels, points = itertools.product(*grid.values()), itertools.product(*choices)
        return list(zip(labels, map(dict, points), strict=True))

    def _tables(self, wanted: list[_Average], names: list[str], are_named: bool) -> Tables:
        is_empty, names = True, [*names, *self._by]
        if (count := len(wanted) * len(self._groups)) > _MOST_POINTS and self._by:
            raise InputError(f"by makes {count:,} averages, and the limit is {_MOST_POINTS:,}.")
        wanted = [
            one._replace(label=one.label + label, rows=rows)
            for one in wanted
            for label, rows in self._groups.items()
        ]
        for start in range(0, len(wanted), _AT_ONCE):
            some = wanted[start : start + _AT_ONCE]
            self._rows.prepare([end for one in some for end in one.ends])
            found, parts, limits = list[_Average](), list[AveragePart](), list[Floats]()
            for one in some:
                with self._leaving_out(are_named):
                    own, limit = self._parts(one)
                    parts += [part._replace(average=len(found)) for part in own]
                    found.append(one)
                    limits.append(limit)
            if found:
                is_empty, labels = False, [one.label for one in found]
                yield self._inferred(parts, limits, found, names), _index(labels, names)
        if is_empty:
            raise InputError(
                " ".join(["There is no variable to take a slope in.", *self._left_out])
            )
        warn(*(f"A slope was left out. {why}" for why in self._left_out))

    def _parts(self, average: _Average) -> Parts:
        if average.slope:
            parts, limits = self._rows.slope(average.slope, *average.ends)
        else:
            parts, limits = (self._rows.index if self._is_on_link else self._rows.mean)(
                *average.ends
            )
        if average.rows is None:
            return parts, limits
        rows = average.rows[self._rows.finite]
        return [part._replace(factor=scaled(part.factor, rows)) for part in parts], limits

    def _inferred(
        self,
        parts: list[AveragePart],
        limits: list[Floats],
        wanted: list[_Average],
        names: list[str],
    ) -> Inference:
        def text(name: str, value: Any) -> str:
            return str(value) if name == "term" else f"{name} = {value}"

        texts = tuple(", ".join(map(text, names, one.label)) for one in wanted)
        groups = [one.rows for one in wanted if one.rows is not None]
        members = np.column_stack(groups) if groups else None
        influences = Influences(self._rows, parts, np.column_stack(limits), members, self._family)
        found = influences.as_fitted(texts, self._request)
        request = replace(self._request, tolerance=self._request.tolerance or found.tolerance)
        return self._inference.about(found, request)


def _groups(rows: Screened, by: list[Expression], within: Mask) -> dict[Label, Mask | None]:
    """Rows with a gap are a group too."""
    if not by:
        return {(): None if within.all() else within}
    columns = [as_labels(one.evaluate(rows.given), one, rows.given).array for one in by]
    table = pd.DataFrame({at: one[rows.used][within] for at, one in enumerate(columns)})
    grouped = table.groupby(list(table), dropna=False, observed=True)
    if grouped.ngroups > _MOST_GROUPS:
        raise InputError(f"by makes {grouped.ngroups:,} groups, and the limit is {_MOST_GROUPS:,}.")
    codes = np.full(len(within), -1)
    codes[within] = grouped.ngroup()
    labels = table.iloc[np.unique(codes[within], return_index=True)[1]].itertuples(False, None)
    return {label: codes == at for at, label in enumerate(labels)}


def _index(labels: list[Label], names: list[str]) -> pd.Index:
    index = pd.MultiIndex.from_tuples(labels, names=names)
    return index if len(names) > 1 else index.get_level_values(0)


def _require_possible(inference: Inference, predictor: Predictor, data: Any) -> None:
    predictor.require_possible()
    if not inference.fitted.terms:
        raise InputError("A model with effects alone has no term to average over. Use predict.")
    if inference.first_stages and not inference.family.linear:
        raise InputError(
            "With instruments, a Poisson fit does not give the mean at other values of a variable. "
            'For the change in percent, write estimate("100 * (exp(x) - 1)").'
        )
    if inference.description.weights and not predictor.spec.weights:
        raise InputError("The weights were an array. For an average, fit with them as a column.")
    if inference.description.offset and not predictor.spec.offset:
        raise InputError(
            "The pairs without a tie were sampled, and an average over them would describe the "
            'sample. For the whole network, fit with weights="weight", or make all the pairs.'
        )
    if in_batches(data):
        raise InputError(
            "An average needs the fit's rows in memory. Give the files themselves, or the Dask "
            "frame's compute()."
        )


def _require_same_fit(
    inference: Inference, predictor: Predictor, design: Design, again: Fitted
) -> None:
    """The order of the rows may differ, and so may rows that neither fit uses."""
    fitted = inference.fitted
    counts = [
        (one.rows, own.get("separated", 0), one.terms, one.meats.pairs.squares)
        for one, own in ((fitted, inference.dropped), (again, design.dropped))
    ]
    errors = fitted.pair_errors()
    room = 1e-5 * errors + 1e-10 * np.abs(fitted.coef).max()
    if counts[0] != counts[1] or not (
        np.array_equal(fitted.units.labels, again.units.labels)
        and abs(predictor.outcome_sum - outcome_sum(design)) <= 1e-9 * np.abs(design.block.y).sum()
        and (np.abs(fitted.coef - again.coef) <= room).all()
        and (np.abs(errors - again.pair_errors()) <= room).all()
    ):
        raise InputError(
            "These are not the rows that the model was fitted on: they give another fit. An "
            "average's error needs the same ones, with any that were separated or gave lags. To "
            "set a variable's values, use at=."
        )


def _require_changeable(variables: Variables, name: str) -> None:
    spec = variables.design.spec
    absorbed = {one for f in spec.formula.effect_factors for one in (*f.columns, *f.variables)}
    if name in absorbed or (spec.formula.effects and name in spec.dyad.columns):
        raise NoAverage(f"{name} is in the fixed effects, which stay as they were fitted.")
    if name not in variables.uses:
        raise unknown("variable of the model", str(name), variables.uses)
    for used in variables.uses[name]:
        if used.has_cohorts:
            raise NoAverage(f"{name} is in {used.text}. For its average effect, use aggregate().")
        if used.uses_pairs:
            raise NoAverage(f"{name} is in {used.text}, whose pair means would have to move.")


def _constant(variables: Variables, name: str, value: Any) -> pd.Series:
    """With the column's own type, if some row has that value."""
    given, table = variables.given(name), variables.screened.given
    if np.ndim(value) or pd.isna(value):
        raise InputError(f"The values for {name} must be single values, and none missing.")
    is_text = isinstance(value, str) and name not in variables.compound
    labels = (table.value_labels(name) if is_text else None) or {}
    if len(codes := [code for code, label in labels.items() if label == value]) > 1:
        raise InputError(f"{value!r} labels several codes of {name}. Give one of the codes.")
    if codes:
        return _constant(variables, name, codes[0])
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


def _between(variables: Variables, name: str, ends: Any) -> Contrast:
    if np.shape(ends) != (2,):
        raise InputError(
            f"In variables, {name} takes the two values that it changes between, such as "
            f"[0, 1], and not {ends!r}. For a slope, give a list of names."
        )
    low, high = ends
    return (
        f"{name}: {high} - {low}",
        _constant(variables, name, high),
        _constant(variables, name, low),
    )


def _contrasts(variables: Variables, name: str) -> list[Contrast]:
    """A change from the reference to each value that the terms tell from it. There are none if
    the variable has a slope.
    """
    values, encoder = variables.values(name), variables.design.encoder
    is_number, distinct = is_numeric(values), values.dropna().unique()
    is_dummy = is_number and len(distinct) == 2 and set(distinct) == {0, 1}
    found = [one for used in variables.uses[name] for one in _groupings(variables, used, name)]
    groupings = dict(one for one in found if one)
    if not all(found) or not groupings:
        if is_number and not is_dummy:
            return []
        if not is_number and variables.screened.given.dates(name) is not None:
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
    variables: Variables, used: Expression, name: str
) -> Iterator[tuple[Expression, pd.Series] | None]:
    """The categories and conditions that depend on the variable alone; None for other uses."""
    table, encoder = variables.screened.table, variables.design.encoder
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
