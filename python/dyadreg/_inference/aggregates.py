"""Averages of the cells of sunab(), by the rows that each has. Every refit has its own weights."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dyadreg._engine.fitted import CellWeights, Fitted
from dyadreg._errors import InputError
from dyadreg._inference.inference import Inference
from dyadreg._rows.block import spelt_number
from dyadreg._types import Floats, Mask

AVERAGE = "ATT"


class Aggregates:
    def __init__(self, inference: Inference) -> None:
        if (weights := inference.fitted.cell_weights) is None:
            raise InputError(
                "aggregate averages the cells of a term such as sunab(cohort, year), and this fit "
                "has none."
            )
        self._inference, self._terms = inference, inference.fitted.terms
        (self._term,) = (one for one in inference.term_columns if one.cells)
        cells = dict(zip(self._term.columns, self._term.cells, strict=True))
        places = [cells.get(name, (np.nan, np.nan)) for name in self._terms]
        self._ages, self._cohorts = np.array(places).T
        # Any other term is an average of itself alone.
        self._weights = replace(weights, total=np.where(np.isnan(self._ages), 1, weights.total))

    def by(self, by: str | None) -> tuple[Inference, list[float]]:
        """And each average's age or cohort."""
        if by not in (None, "att", AVERAGE, "period", "cohort"):
            raise InputError(f'by must be None, "period" or "cohort", not {by!r}.')
        labels, groups = self._groups(by)
        return self._inference.about(self._averaged(groups)), labels

    def shown(self) -> Inference:
        """The average and its path, in the place of the cells."""
        path = self._groups("period")[1]
        groups: dict[str, Mask] = {}
        for name, own in self._each_term().items():
            groups |= self._groups(None)[1] | path if name in self._term.columns else {name: own}
        term = self._term._replace(columns=tuple(path))
        terms = (term if one.cells else one for one in self._inference.term_columns)
        return self._inference.restated(self._averaged(groups), tuple(terms))

    def beside_cells(self) -> Inference:
        groups = self._each_term()
        for by in (None, "period", "cohort"):
            groups = self._groups(by)[1] | groups
        return self._inference.restated(self._averaged(groups), self._inference.term_columns)

    def _each_term(self) -> dict[str, Mask]:
        return dict(zip(self._terms, np.eye(len(self._terms), dtype=bool), strict=True))

    def _groups(self, by: str | None) -> tuple[list[float], dict[str, Mask]]:
        if by not in ("period", "cohort"):
            return [], {AVERAGE: self._ages >= 0}
        name, values = self._term.category, self._ages
        if by == "cohort":
            name, values = by, np.where(self._ages >= 0, self._cohorts, np.nan)
        labels = np.unique(values[~np.isnan(values)]).tolist()
        return labels, {f"{name}::{spelt_number(one)}": values == one for one in labels}

    def _averaged(self, groups: dict[str, Mask]) -> Fitted:
        members = np.array(list(groups.values()), dtype=float)
        return _averaged(self._inference.fitted, tuple(groups), members, self._weights)


def _averaged(fit: Fitted, names: tuple[str, ...], members: Floats, weights: CellWeights) -> Fitted:
    gradients = members * weights.total / (members @ weights.total)[:, None]
    values = gradients @ fit.coef
    gaps = members * (fit.coef - values[:, None])

    def shifted(shifts: Floats | None, deleted: Floats | None) -> Floats | None:
        if shifts is None or deleted is None:
            return None
        left = weights.total - deleted
        left[np.isnan(shifts) | (left < 1e-12 * weights.total)] = 0
        changes = (left * np.nan_to_num(shifts)) @ members.T + left @ gaps.T
        with np.errstate(invalid="ignore"):
            return np.asarray(changes / (left @ members.T))

    return replace(
        fit.mapped(names, values, gradients),
        refits=shifted(fit.refits, weights.by_unit),
        block_refits=shifted(fit.block_refits, weights.by_block),
        linearised=fit.linearised and _averaged(fit.linearised, names, members, weights),
    )
