"""`avg_slopes` and `avg_predictions`: the model is fitted again, with the averages in tow."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dyadreg._design.build import table_design
from dyadreg._design.inputs import in_batches, load, open_whole
from dyadreg._engine import clusters
from dyadreg._engine.design import Design, Need
from dyadreg._engine.fit import fit
from dyadreg._engine.fitted import Fitted
from dyadreg._errors import InputError, warn
from dyadreg._inference import kinds
from dyadreg._inference.inference import Inference
from dyadreg._native.records import AveragePart
from dyadreg._postfit import averaged
from dyadreg._postfit.counterfactuals import Counterfactuals
from dyadreg._postfit.predict import Predictor, outcome_sum
from dyadreg._postfit.variables import Changes, NoAverage, Variables
from dyadreg._types import Floats

At = Mapping[str, Any] | None
Named = str | Sequence[str] | Mapping[str, Any] | None
Tables = Iterator[tuple[Inference, pd.Index]]

MOST_POINTS = 10_000
_AT_ONCE = 256  # averages, since their variance is a square matrix


class _Average(NamedTuple):
    label: tuple[Any, ...]
    ends: tuple[Changes, ...]  # one for a mean or a slope; or two, of which the second is taken off
    slope: str | None = None


class Averager:
    """Each method gives the inference on its averages and their labels, some at a time."""

    def __init__(
        self, inference: Inference, predictor: Predictor, data: Any, kind: str | None
    ) -> None:
        spec, self._inference = predictor.spec, inference
        _require_possible(inference, predictor, data)
        kind = inference.headline if kind is None else kind
        if kind == "all" or not isinstance(kind, str):
            raise InputError(f"An average takes one kind of variance, not {kind!r}.")
        asked, is_debiased = spec.request, inference.request.debias
        request = kinds.request(kind, asked.offer, asked.progress, asked.tolerance, is_debiased)  # type: ignore[arg-type]
        self._request, self._left_out = request, dict[str, None]()
        table, _ = load(open_whole(data), spec.columns, spec.uses, spec.bipartite)
        # With an average, the rows are needed as they are, and the pairs' deletions are its own.
        needs = request.needs & Need.REFITS | Need.SCORES | Need.INFORMATION
        self._given = clusters.applied(table_design(spec, table), Need.REFITS in needs)
        self._design, self._fitted, _ = fit(self._given, replace(request, needs=needs))
        _require_same_fit(inference, predictor, self._design, self._fitted)
        self._variables = Variables(self._given)
        self._rows = Counterfactuals(self._given, self._design, self._fitted, self._variables)

    def predictions(self, at: At) -> Tables:
        spec = self._design.spec
        if (
            spec.family.linear
            and spec.formula.effects
            and not spec.formula.absorbs_intercept
            and () not in spec.formula.exogenous
        ):
            raise InputError("avg_predictions needs an intercept beside the varying slopes.")
        settings = self._settings(at)
        wanted = [_Average(values or ("prediction",), (changes,)) for values, changes in settings]
        return self._tables(wanted, list(at or ["term"]), True)

    def slopes(self, variables: Named, at: At) -> Tables:
        named = [variables] if isinstance(variables, str) else variables
        settings, wanted = self._settings(at), list[_Average]()
        for name in dict.fromkeys(self._variables.in_terms if named is None else named):
            with self._leaving_out(named is not None):
                self._variables.require_changeable(name)
                if isinstance(named, Mapping):
                    contrasts = [self._variables.between(name, named[name])]
                else:
                    contrasts = self._variables.contrasts(name)
                if contrasts and name in (at or ()):
                    raise NoAverage(f"{name} changes between values, so at= cannot also hold it.")
                for values, held in settings:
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

    def _settings(self, at: At) -> list[tuple[tuple[Any, ...], Changes]]:
        if at is not None and not isinstance(at, Mapping):
            raise InputError('at must give each variable its values, as in at={"x": [0, 1]}.')
        grid = {name: one if np.ndim(one) else [one] for name, one in (at or {}).items()}
        if (count := math.prod(map(len, grid.values()))) > MOST_POINTS:
            raise InputError(
                f"at has {count:,} combinations of values, and the limit is {MOST_POINTS:,}. Give "
                "fewer values, or vary one variable at a time."
            )
        choices = []
        for name, values in grid.items():
            with self._leaving_out(True):
                self._variables.require_changeable(name)
            if not len(values):
                raise InputError(f"at gives no value for {name}.")
            choices.append([(value, self._variables.constant(name, value)) for value in values])
        return [
            (
                tuple(value for value, _ in choice),
                dict(zip(grid, (c for _, c in choice), strict=True)),
            )
            for choice in itertools.product(*choices)
        ]

    def _tables(self, wanted: list[_Average], names: list[str], are_named: bool) -> Tables:
        is_empty = True
        for start in range(0, len(wanted), _AT_ONCE):
            some = wanted[start : start + _AT_ONCE]
            self._rows.prepare([end for one in some for end in one.ends])
            labels, parts, limits = list[tuple[Any, ...]](), list[AveragePart](), list[Floats]()
            for label, ends, slope in some:
                with self._leaving_out(are_named):
                    own, limit = self._rows.slope(slope, *ends) if slope else self._rows.mean(*ends)
                    parts += [part._replace(average=len(labels)) for part in own]
                    labels.append(label)
                    limits.append(limit)
            if labels:
                is_empty = False
                yield self._finish(parts, np.column_stack(limits), labels, names)
        if is_empty:
            raise InputError(
                " ".join(["There is no variable to take a slope in.", *self._left_out])
            )
        warn(*(f"A slope was left out. {why}" for why in self._left_out))

    def _finish(
        self,
        parts: list[AveragePart],
        limits: Floats,
        labels: list[tuple[Any, ...]],
        names: list[str],
    ) -> tuple[Inference, pd.Index]:
        index = pd.MultiIndex.from_tuples(labels, names=names)
        texts = tuple(
            ", ".join(
                str(one) if name == "term" else f"{name} = {one}"
                for name, one in zip(names, label, strict=True)
            )
            for label in labels
        )
        wanted = averaged.Quantities(texts, parts, limits, self._rows.lifted)
        found = averaged.fit(self._given, self._design, self._fitted, self._request, wanted)
        request = replace(self._request, tolerance=self._request.tolerance or found.tolerance)
        inference = self._inference.about(found, request)
        return inference, index if len(names) > 1 else index.get_level_values(0)


def _require_possible(inference: Inference, predictor: Predictor, data: Any) -> None:
    predictor.require_possible()
    if not inference.fitted.terms:
        raise InputError("A model with effects alone has no term to average over. Use predict.")
    if inference.description.weights and not predictor.spec.weights:
        raise InputError("The weights were an array. For an average, fit with them as a column.")
    if inference.description.offset and not predictor.spec.offset:
        raise InputError(
            "The pairs without a tie were sampled, and an average over them would describe the "
            'sample. For the whole network, fit with weights="weight", or make all the pairs.'
        )
    if in_batches(data):
        raise InputError("An average needs the fit's rows in memory.")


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
