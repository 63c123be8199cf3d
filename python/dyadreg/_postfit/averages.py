"""`avg_slopes` and `avg_predictions`: which averages are asked for, and the fit made again."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from dyadreg import _native as native
from dyadreg._design.build import FormulaDesign
from dyadreg._design.inputs import in_batches, open_data
from dyadreg._design.routes import with_tables
from dyadreg._design.spec import grouping
from dyadreg._engine import clusters, deletions
from dyadreg._engine.design import Design, Need, Request
from dyadreg._engine.fit import fit
from dyadreg._engine.fitted import Fitted
from dyadreg._errors import InputError, warn
from dyadreg._formula.expression import Expression, expression
from dyadreg._inference import kinds
from dyadreg._inference.inference import Inference
from dyadreg._postfit import contrasts
from dyadreg._postfit.average_errors import Influences
from dyadreg._postfit.averaged_rows import Average, AveragedRows, Label
from dyadreg._postfit.counterfactuals import Changes, NoAverage, uses_of
from dyadreg._postfit.predict import Predictor, outcome_sum, require_scale
from dyadreg._read.paths import Files

At = Mapping[str, Any] | None
Named = str | Sequence[str] | Mapping[str, Any] | None
Tables = Iterator[tuple[Inference, pd.Index]]
Answer = TypeVar("Answer")

_MOST_POINTS = 10_000
_AT_ONCE = 256  # averages, since their variance is a square matrix


def averaged(
    inference: Inference,
    predictor: Predictor,
    ask: Callable[[Averager], Answer],
    data: Any,
    variables: Named,
    at: At,
    kind: str | Request | None,
    where: str | None = None,
    by: str | Sequence[str] | None = None,
    scale: str = "response",
) -> Answer:
    """`variables` and `at` are what it will ask for, so that a misspelling costs no pass."""
    spec, asked = predictor.spec, predictor.spec.request
    _require_possible(inference, predictor)
    require_scale(scale)
    if at is not None and not isinstance(at, Mapping):
        raise InputError('at must give each variable its values, as in at={"x": [0, 1]}.')
    uses = uses_of(spec, predictor.model.encoder)
    for name in itertools.chain(at or (), () if variables is None else _names(variables)):
        try:
            contrasts.require_changeable(spec, uses, name)
        except NoAverage as error:
            raise InputError(str(error)) from None
    kind = inference.headline if kind is None else kind
    if kind == "all" or not isinstance(kind, str | Request):
        raise InputError(f"An average takes one kind of variance, not {kind!r}.")
    options = asked.capability, asked.progress, asked.tolerance, inference.request.debias
    request = kinds.request(cast(Any, kind.kinds if isinstance(kind, Request) else kind), *options)
    request = replace(request, asked=kind.asked) if isinstance(kind, Request) else request
    opened = open_data(data, spec.threads if isinstance(data, Files) else None, asked.progress)[0]
    listed = by if isinstance(by, list | tuple) else [by]
    labels = [] if by is None else [grouping(one, "by", opened.names) for one in listed]
    conditions = [] if where is None else [expression(where, "condition", "where condition")]
    spec = replace(spec, groupings=(*conditions, *labels))
    spec.require_computable(opened.names, in_batches(data))
    call = request, conditions, labels, scale
    return with_tables(spec, opened, lambda rows: ask(Averager(inference, predictor, rows, *call)))


class Averager:
    """Each method gives the inference on its averages and their labels, some at a time."""

    def __init__(
        self,
        inference: Inference,
        predictor: Predictor,
        given: FormulaDesign,
        request: Request,
        conditions: list[Expression],
        by: list[Expression],
        scale: str,
    ) -> None:
        self._inference, self._request, self._left_out = inference, request, dict[str, None]()
        # With an average, the rows are needed as they are, and the pairs' deletions are its own.
        needs = request.needs & Need.REFITS | Need.SCORES | Need.INFORMATION
        given = clusters.applied(given, Need.REFITS in needs)
        design, fitted, _ = fit(given, replace(request, needs=needs))
        _require_same_fit(inference, predictor, design, fitted)
        if design.dropped.get("always_treated") != given.dropped.get("always_treated"):
            raise InputError(
                "Some cohort has only separated rows before its onset, so its mean has no "
                "estimate. Fit again without that cohort."
            )
        self._family = native.FAMILIES["ols"] if scale == "link" else given.family
        is_on_link = self._family != given.family
        if is_on_link and Need.REFITS in needs and not fitted.linearised:
            fitted = deletions.completed(fitted, design, replace(request, needs=Need.REFITS))
        self._fit, self._by = (given, design, fitted), [one.text for one in by]
        self._rows = AveragedRows(*self._fit, conditions, by, is_on_link)
        self._variables = self._rows.variables

    def predictions(self, at: At) -> Tables:
        spec = self._variables.spec
        if (
            spec.family.linear
            and spec.formula.effects
            and not spec.formula.absorbs_intercept
            and () not in spec.formula.exogenous
        ):
            raise InputError("avg_predictions needs an intercept beside the varying slopes.")
        grid = self._grid(at)
        wanted = [Average(values or ("prediction",), (changes,)) for values, changes in grid]
        return self._tables(wanted, list(at or ["term"]), True, False)

    def slopes(self, variables: Named, at: At, together: bool = False) -> Tables:
        named = None if variables is None else _names(variables)
        grid, wanted = self._grid(at), list[Average]()
        for name in dict.fromkeys(self._variables.in_terms if named is None else named):
            with self._leaving_out(named is not None):
                contrasts.require_changeable(self._variables.spec, self._variables.uses, name)
                if isinstance(named, Mapping):
                    changes = [contrasts.between(self._variables, name, named[name])]
                else:
                    changes = contrasts.contrasts(self._variables, name)
                if changes and name in (at or ()):
                    raise NoAverage(f"{name} changes between values, so at= cannot also hold it.")
                for values, held in grid:
                    wanted += [
                        Average((label, *values), tuple({**held, name: end} for end in ends))
                        for label, *ends in changes
                    ] or [Average((name, *values), (held,), name)]
        return self._tables(wanted, ["term", *(at or ())], named is not None, together)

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
        grid = {name: one if np.ndim(one) else [one] for name, one in (at or {}).items()}
        if (count := math.prod(map(len, grid.values()))) > _MOST_POINTS:
            raise InputError(
                f"at has {count:,} combinations of values, and the limit is {_MOST_POINTS:,}. Give "
                "fewer values, or vary one variable at a time."
            )
        choices = []
        for name, values in grid.items():
            if not len(values):
                raise InputError(f"at gives no value for {name}.")
            choices.append(
                [(name, contrasts.constant(self._variables, name, value)) for value in values]
            )
        labels, points = itertools.product(*grid.values()), itertools.product(*choices)
        return list(zip(labels, map(dict, points), strict=True))

    def _tables(
        self, wanted: list[Average], names: list[str], are_named: bool, together: bool
    ) -> Tables:
        is_empty, names, groups = True, [*names, *self._by], self._rows.groups
        if (count := len(wanted) * len(groups)) > _MOST_POINTS and self._by:
            raise InputError(f"by makes {count:,} averages, and the limit is {_MOST_POINTS:,}.")
        wanted = [
            one._replace(label=one.label + label, group=group)
            for one in wanted
            for group, label in enumerate(groups)
        ]
        step = _AT_ONCE if together else min(_AT_ONCE, self._rows.most_at_once)
        for start in range(0, len(wanted), step):
            changed, found, faults = self._rows.changed(wanted[start : start + step])
            for fault in faults:
                with self._leaving_out(are_named):
                    raise fault
            if found:
                is_empty, labels = False, [one.label for one in found]
                influences = Influences(*self._fit, changed, self._rows.is_whole, self._family)
                yield self._inferred(influences, labels, names), _index(labels, names)
        if is_empty:
            raise InputError(
                " ".join(["There is no variable to take a slope in.", *self._left_out])
            )
        warn(*(f"A slope was left out. {why}" for why in self._left_out))

    def _inferred(self, influences: Influences, labels: list[Label], names: list[str]) -> Inference:
        def text(name: str, value: Any) -> str:
            return str(value) if name == "term" else f"{name} = {value}"

        texts = tuple(", ".join(map(text, names, label)) for label in labels)
        found = influences.as_fitted(texts, self._request)
        request = replace(self._request, tolerance=self._request.tolerance or found.tolerance)
        return self._inference.about(found, request)


def _names(variables: str | Collection[str]) -> Collection[str]:
    return [variables] if isinstance(variables, str) else variables


def _index(labels: list[Label], names: list[str]) -> pd.Index:
    index = pd.MultiIndex.from_tuples(labels, names=names)
    return index if len(names) > 1 else index.get_level_values(0)


def _require_possible(inference: Inference, predictor: Predictor) -> None:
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


def _require_same_fit(
    inference: Inference, predictor: Predictor, design: Design, again: Fitted
) -> None:
    """The order of the rows may differ, and so may rows that neither fit uses."""
    fitted = inference.fitted
    counts = [
        (one.rows, own.get("separated", 0), one.terms, one.meats.pairs.squares)
        for one, own in ((fitted, inference.dropped), (again, design.dropped))
    ]
    errors, size = fitted.pair_errors(), design.source.total(lambda b, _: np.abs(b.y).sum())
    room = 1e-5 * errors + 1e-10 * np.abs(fitted.coef).max()
    if counts[0] != counts[1] or not (
        np.array_equal(fitted.units.labels, again.units.labels)
        and abs(predictor.outcome_sum - outcome_sum(design)) <= 1e-9 * size
        and (np.abs(fitted.coef - again.coef) <= room).all()
        and (np.abs(errors - again.pair_errors()) <= room).all()
    ):
        raise InputError(
            "These are not the rows that the model was fitted on: they give another fit. An "
            "average's error needs the same ones, with any that were separated or gave lags. To "
            "set a variable's values, use at=."
        )
