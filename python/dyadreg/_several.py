"""Many models from one call. Each is the fit of its own call, but they share what they can."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dyadreg._design import inputs
from dyadreg._design.build import FormulaDesign, table_design
from dyadreg._design.screen import filtered, screen
from dyadreg._design.spec import Spec, grouping
from dyadreg._engine import least_squares
from dyadreg._engine.design import amended
from dyadreg._engine.fit import fit
from dyadreg._engine.outcomes import fit_alike
from dyadreg._errors import InputError, naming_model, warn, warn_by_model
from dyadreg._fit import Fit
from dyadreg._fits import Fits
from dyadreg._formula.expression import Expression
from dyadreg._formula.parse import outline
from dyadreg._formula.stepwise import Models
from dyadreg._formula.table import Table, as_floats
from dyadreg._formula.terms import as_labels
from dyadreg._inference import cautions
from dyadreg._progress import progress_bar
from dyadreg._rows.block import spelt_number
from dyadreg._types import Floats

_MOST_MODELS = 20_000


@dataclass
class SeveralModels:
    models: Models
    data: Any  # as it was opened
    is_stream: bool
    may_share_rows: bool  # unless the outcome can decide a sample's weights
    where: str | None
    spec_of: Callable[[str, str | None], Spec]  # from a formula and a condition
    fit_stream: Callable[[Spec, Any], Fit]
    fit_design: Callable[[FormulaDesign], Fit]
    result: Callable[..., Fit]  # from what the engine's `fit` returns
    notes: tuple[str, ...] = ()

    def fit(self, split: Any) -> Fits:
        outcomes, right_sides = self.models
        _require_few(len(outcomes) * len(right_sides))
        names = set(self.data.names)
        self._plain = {one for one in outcomes[1:] if one.isidentifier() and one in names}
        formulas = [f"{outcomes[0]} ~ {right}" for _, right in right_sides]
        formulas += [
            f"{one} ~ {right_sides[0][1]}" for one in outcomes[1:] if one not in self._plain
        ]
        specs = [self.spec_of(formula, self.where) for formula in formulas]
        if isinstance(split, list | tuple) or ("^" in str(split) and split not in names):
            raise InputError("split takes one column or expression. Join several in a new column.")
        by = None if split is None else grouping(split, "split", names)
        if not (self.is_stream or isinstance(self.data, Table)):
            used = [one for spec in specs for one in spec.expressions] + ([by] if by else [])
            used += [Expression(one, bare=True) for one in self._plain]
            whole = replace(specs[0], groupings=tuple(used))
            self.data, self.notes = inputs.load(
                self.data, whole.columns, whole.uses, whole.bipartite
            )
        if not self.is_stream:
            self.data.shared = {}
        samples = self._samples(specs[0], by) if by else {(): self.where}
        _require_few(count := len(samples) * len(outcomes) * len(right_sides))

        fits: dict[str, Fit] = {}
        with progress_bar(specs[0].request.progress, "Models", "fits", count) as show:
            for sample, where in samples.items():
                own: dict[str, dict[str, Fit]] = {outcome: {} for outcome in outcomes}
                for steps, right in right_sides:
                    found = self._each_outcome(right, where)
                    for outcome in outcomes:
                        is_named = len(outcomes) > 1 or not (sample or steps)
                        name = ", ".join([*sample, *[outcome] * is_named, *steps])
                        with naming_model(name):
                            own[outcome][name] = next(found)
                    show(len(fits) + sum(map(len, own.values())))
                for some in own.values():
                    fits |= some
        warn_by_model({k: cautions.for_fit(one._inference.shown) for k, one in fits.items()})
        return Fits(fits)

    def _each_outcome(self, right: str, where: str | None) -> Iterator[Fit]:
        first, *others = self.models.outcomes
        spec = self.spec_of(f"{first} ~ {right}", where)
        alike = self._on_same_rows(spec) if others and self._is_complete(spec, first) else {}
        for outcome in self.models.outcomes:
            if outcome in alike:
                yield alike[outcome]()
                continue
            own = spec if outcome == first else self.spec_of(f"{outcome} ~ {right}", where)
            if self.is_stream:
                yield self.fit_stream(own, self.data)
            else:
                yield self.fit_design(table_design(own, self.data, self.notes))

    def _is_complete(self, spec: Spec, outcome: str) -> bool:
        """Whether it is a column that drops no row, in a model whose rows it cannot separate."""
        may_share = self.may_share_rows and not self.is_stream and spec.family.linear
        return may_share and not spec.lags and self._column(spec, outcome) is not None

    def _column(self, spec: Spec, name: str) -> Floats | None:
        if name not in self._plain and not (
            name == self.models.outcomes[0] and spec.formula.outcome.bare
        ):
            return None
        name = name if name in self._plain else spec.formula.outcome.text
        values = self.data.stored(name)  # a second Series costs as much as an outcome's sums
        if not (isinstance(values, pd.Series) and values.dtype == np.float64):
            values = self.data.series(name)
        if values.dtype.kind not in "fiub" or name in spec.dyad.whole:
            return None
        column = as_floats(values)
        return column if np.isfinite(column.sum()) else None

    def _on_same_rows(self, spec: Spec) -> dict[str, Callable[[], Fit]]:
        """The first outcome's design serves all that have no gap."""
        first, *others = self.models.outcomes
        given = table_design(spec, self.data, self.notes)
        assert given.screened is not None
        rows = given.screened.among_given.of if given.dropped else lambda column: column
        columns = {k: rows(v) for k in others if (v := self._column(spec, k)) is not None}
        design, fitted, request = fit(given, spec.request)
        found = dict(
            zip(columns, fit_alike(design, fitted, request, [*columns.values()]), strict=True)
        )

        def one(name: str) -> Fit:
            own = _with_outcome(given, name, columns[name])
            if (summed := found[name]) is None:
                return self.fit_design(own)
            return self.result(own, least_squares.with_statistics(own, summed), request)

        return {first: lambda: self.result(design, fitted, request)} | {
            name: functools.partial(one, name) for name in columns
        }

    def _samples(self, spec: Spec, by: Expression) -> dict[tuple[str, ...], str | None]:
        """Each value's name, and the condition for its rows."""
        spec = replace(spec, groupings=(by,))
        spec.require_computable(self.data.names, self.is_stream)

        def values(rows: Any, threads: int) -> list[pd.Series]:
            table = rows if isinstance(rows, Table) else Table.of(rows)
            given = screen(spec, table, threads).given
            labels = as_labels(by.evaluate(given), by, table)
            if spec.where and given.rows:  # one model's gaps must not cost the others a sample
                labels = labels[~filtered(spec.where, given)]
            return [labels.drop_duplicates()]

        if self.is_stream:
            found: list[pd.Series] = []
            self.data.select(spec.columns, spec.uses).collect(values, found.extend)
        else:
            found = values(self.data, spec.threads)
        distinct = pd.concat(found).drop_duplicates()
        if distinct.hasnans:
            warn(f"The rows with a gap in {by.text} are in no model.")
        _require_few(len(distinct))
        spelt = self.data.value_labels(by.text) if by.bare and not self.is_stream else None
        samples: dict[tuple[str, ...], str | None] = {}
        for value in distinct.dropna().sort_values().tolist():
            is_number = isinstance(value, int | float)
            literal = repr(value).replace("inf", "np.inf") if is_number else repr(str(value))
            condition = f"{by.written} == {literal.removesuffix('.0')}"
            shown = spelt_number(value) if isinstance(value, float) else value
            name = f"{by.text}={(spelt or {}).get(value, shown)}".removesuffix(" 00:00:00")
            name += f" ({value})" * ((name,) in samples)
            samples[name,] = f"({self.where}) and {condition}" if self.where else condition
        return samples or {(): self.where}  # with no rows, the fit says why


def _with_outcome(design: FormulaDesign, name: str, y: Floats) -> FormulaDesign:
    formula = design.spec.formula
    text = f"{name} ~{formula.text[outline(formula.text).index('~') + 1 :]}"
    formula = amended(formula, text=text, outcome=Expression(name, bare=True))
    return amended(
        design,
        source=amended(design.held, block=amended(design.block, y=y)),
        spec=amended(design.spec, formula=formula),
        description=amended(design.description, formula=text, outcome=name),
    )


def _require_few(count: int) -> None:
    if count > _MOST_MODELS:
        raise InputError(
            f"The call has {count:,} models, and the limit is {_MOST_MODELS:,}. Make several calls."
        )
