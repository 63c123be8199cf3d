"""`avg_slopes` and `avg_predictions`: the model is fitted again, with the averages in tow."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dyadreg._engine import averages, clusters
from dyadreg._engine.design import Design
from dyadreg._engine.fit import fit
from dyadreg._engine.fitted import Fitted
from dyadreg._engine.request import Need
from dyadreg._errors import InputError, warn
from dyadreg._inference import kinds
from dyadreg._inference.inference import Inference
from dyadreg._native.records import AveragePart
from dyadreg._sample.counterfactuals import Changes, Counterfactuals, NoAverage, fixed
from dyadreg._sample.from_table import table_design
from dyadreg._sample.inputs import in_batches, load, open_whole
from dyadreg._sample.predict import Predictor, outcome_sum

At = Mapping[str, Any] | None


class Averager:
    """Each method gives the inference on its averages, and their labels."""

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
        self._request = request
        table, _ = load(open_whole(data), spec.columns, spec.uses, spec.bipartite)
        # With an average, the rows are needed as they are, and the pairs' deletions are its own.
        needs = request.needs & Need.REFITS | Need.SCORES | Need.INFORMATION
        self._given = clusters.applied(table_design(spec, table), Need.REFITS in needs)
        self._design, self._fitted, _ = fit(self._given, replace(request, needs=needs))
        _require_same_fit(inference, predictor, self._design, self._fitted)
        self._rows = Counterfactuals(self._design, self._fitted)

    def predictions(self, at: At) -> tuple[Inference, pd.Index]:
        spec = self._design.spec
        if (
            spec.family.linear
            and spec.formula.effects
            and not spec.formula.absorbs_intercept
            and () not in spec.formula.exogenous
        ):
            raise InputError("avg_predictions needs an intercept beside the varying slopes.")
        parts: list[AveragePart] = []
        labels: list[tuple[Any, ...]] = []
        for values, changes in self._settings(at):
            parts.append(AveragePart(len(labels), 0, self._rows.move(changes), self._fixed(1.0)))
            labels.append(values or ("prediction",))
        return self._finish(parts, labels, list(at or ["term"]))

    def slopes(self, variables: str | Sequence[str] | None, at: At) -> tuple[Inference, pd.Index]:
        named = [variables] if isinstance(variables, str) else variables
        settings, parts, skipped = list(self._settings(at)), [], []
        labels: list[tuple[Any, ...]] = []
        for name in dict.fromkeys(self._rows.variables if named is None else named):
            try:
                self._rows.require_changeable(name)
                found = [
                    (values, list(self._slopes(name, changes))) for values, changes in settings
                ]
            except NoAverage as error:
                if named is not None:
                    raise InputError(str(error)) from None
                skipped.append(str(error))
                continue
            for values, slopes in found:
                for label, own in slopes:
                    parts += [part._replace(average=len(labels)) for part in own]
                    labels.append((label, *values))
        if not labels:
            raise InputError(" ".join(["There is no variable to take a slope in.", *skipped]))
        warn(*(f"A slope was left out. {why}" for why in skipped))
        return self._finish(parts, labels, ["term", *(at or ())])

    def _slopes(self, name: str, changes: Changes) -> Iterator[tuple[str, list[AveragePart]]]:
        rows = self._rows
        if (levels := rows.levels(name)) is None:
            yield name, [AveragePart(0, 1, rows.move(changes), rows.slope(name, changes))]
            return
        if name in changes:
            raise NoAverage(f"{name} changes from its reference, so it cannot also be held by at=.")
        moves = [rows.move({**changes, name: rows.constant(name, level)}) for level in levels]
        for level, move in zip(levels[1:], moves[1:], strict=True):
            label = name if levels == [0, 1] else f"{name}: {level} - {levels[0]}"
            ends = (move, self._fixed(1.0)), (moves[0], self._fixed(-1.0))
            yield label, [AveragePart(0, 0, *end) for end in ends]

    def _settings(self, at: At) -> Iterator[tuple[tuple[Any, ...], Changes]]:
        if at is not None and not isinstance(at, Mapping):
            raise InputError('at must give each variable its values, as in at={"x": [0, 1]}.')
        choices = []
        for name, values in (at or {}).items():
            self._rows.require_changeable(name)
            listed = list(values) if np.ndim(values) else [values]
            if not listed:
                raise InputError(f"at gives no value for {name}.")
            choices.append([(value, self._rows.constant(name, value)) for value in listed])
        for choice in itertools.product(*choices):
            columns = (column for _, column in choice)
            yield tuple(value for value, _ in choice), dict(zip(at or (), columns, strict=True))

    def _fixed(self, value: float) -> Any:
        return fixed(value, self._fitted.rows)

    def _finish(
        self, parts: list[AveragePart], labels: list[tuple[Any, ...]], names: list[str]
    ) -> tuple[Inference, pd.Index]:
        index = pd.MultiIndex.from_tuples(labels, names=names)
        texts = tuple(
            ", ".join(
                str(one) if name == "term" else f"{name} = {one}"
                for name, one in zip(names, label, strict=True)
            )
            for label in labels
        )
        found = averages.fit(self._given, self._design, self._fitted, self._request, parts, texts)
        request = replace(self._request, tolerance=self._request.tolerance or found.tolerance)
        inference = self._inference.about(found, request)
        return inference, index if len(names) > 1 else index.get_level_values(0)


def _require_possible(inference: Inference, predictor: Predictor, data: Any) -> None:
    predictor.require_possible()
    if not inference.fitted.terms:
        raise InputError("A model with effects alone has no term to average over. Use predict.")
    if inference.description.weights and not predictor.spec.weights:
        raise InputError("The weights were an array. For an average, fit with them as a column.")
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
