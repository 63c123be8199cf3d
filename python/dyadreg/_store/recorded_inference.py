"""An `Inference` that has only a JSON record's figures, and refuses all else."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from types import SimpleNamespace
from typing import Any, NoReturn, cast

import numpy as np

from dyadreg import _native as native
from dyadreg._engine.design import Description, Offer, Request
from dyadreg._engine.fitted import Bias, Statistics
from dyadreg._errors import InputError, unknown
from dyadreg._inference.diagnostics import Diagnostics
from dyadreg._inference.inference import CoefficientTable, Inference
from dyadreg._inference.instruments import Intervals, limits
from dyadreg._inference.kinds import KINDS
from dyadreg._inference.variances import Variance
from dyadreg._report.stored import HEADLINE_FIGURES, TERM_DIAGNOSTICS
from dyadreg._store.format_1 import OLD_KINDS
from dyadreg._store.schema import needs_of
from dyadreg._types import Floats, Mask

_FIGURES = [name for name in HEADLINE_FIGURES if name != "df_denom"]


def lacking(what: str, instead: str = "") -> InputError:
    lack = f"This fit was loaded from a JSON record, which lacks {what}."
    return InputError(
        " ".join(filter(None, [lack, instead, "Fit the model again, and keep it with save()."]))
    )


def shown_in(record: SimpleNamespace, entries: Sequence[SimpleNamespace]) -> list[str]:
    """Without a term, only the credits name the kinds."""
    return [
        name for name in (entries[0].se if entries else record.methods or ()) if name in OLD_KINDS
    ]


def denominators(kind: str, stored: Any) -> Any:
    """The record has null both for the normal's infinity and for an undefined figure."""
    return stored if OLD_KINDS[kind].has_own_df else np.nan_to_num(stored, nan=math.inf)


@dataclass(frozen=True)
class CountedUnits:
    """Stands for `Units`, without the ids."""

    count: int
    noun: str
    bipartite: bool = False

    def __len__(self) -> int:
        return self.count


@dataclass
class RecordedVariance(Variance):
    kind: str
    errors: Floats
    df: Floats | None

    def standard_errors(self) -> Floats:
        return self.errors.copy()

    def degrees_of_freedom(self) -> Floats:
        if self.df is None:
            raise lacking(
                f"the degrees of freedom of {self.kind}", f'It has only se("{self.kind}").'
            )
        return self.df.copy()

    def matrix(self) -> NoReturn:
        raise lacking("the variance matrix")

    def test(self, restrictions: Floats, gap: Floats) -> NoReturn:
        raise lacking("the variance matrix that a new test needs")


class RecordedInference(Inference):
    """Of the record's coefficients, or of its quantities. Nothing that it lacks has a stand-in."""

    def __init__(
        self, record: SimpleNamespace, entries: Sequence[SimpleNamespace], is_derived: bool = False
    ) -> None:
        self._record, self._entries, self.is_derived = record, entries, is_derived
        call = {one.name for one in fields(Description)} - {"notes", "warnings"}
        self.description = Description(**{k: v for k, v in vars(record).items() if k in call})
        self.description = replace(self.description, shared=record.cluster_column)
        self.kinds = OLD_KINDS if record.version in ("0.1.0", "0.2.0") else OLD_KINDS | KINDS
        self._forms = None
        self.family = native.FAMILIES.get(record.model, native.FAMILIES["ols"])
        self.dropped, self._used = record.dropped, None
        units: Any = CountedUnits(record.units, "unit", record.bipartite)
        self.real_units = units
        self.periods = record.periods and cast(Any, CountedUnits(record.periods, "period"))
        self.effects = tuple((effect.name, effect.levels) for effect in record.effects)
        kinds = tuple(dict.fromkeys([record.headline, *shown_in(record, entries)]))
        needs = needs_of(kinds)
        self.request = Request(
            kinds, kinds, needs, Offer(needs), tolerance=record.tolerance, debias=record.debias
        )
        self.first_stages = cast(Any, dict.fromkeys(test.term for test in record.first_stages))
        self.fitted = cast(
            Any,
            SimpleNamespace(
                terms=tuple(entry.term for entry in entries),
                coef=self._column("estimate"),
                units=CountedUnits(record.clusters, "cluster") if record.clusters else units,
                rows=record.rows,
                meats=SimpleNamespace(pairs=SimpleNamespace(pairs=record.diagnostics.pairs)),
                dropped_terms=record.dropped_terms,
                instruments=record.instruments,
                bias=self._bias(),
                statistics=record.statistics or Statistics(),
            ),
        )

    @property
    def term_columns(self) -> NoReturn:  # type: ignore[override]
        raise lacking("the terms' levels and the variance matrix")

    def kind(self, kind: str | None) -> str:
        if kind is None or kind in self.request.kinds:
            return kind or self.headline
        if not isinstance(kind, str) or kind not in OLD_KINDS:
            raise unknown("kind of variance", str(kind), self.request.kinds)
        raise lacking(f"the {kind} variance", f"It has: {', '.join(self.request.kinds)}.")

    def variance(self, kind: str | None) -> Variance:
        name = self.kind(kind)
        df: Floats | None = None
        own = OLD_KINDS[name]
        if name == self.headline:
            df = denominators(name, self._column("df_denom"))
        elif not own.has_own_df and not (own.uses_refits and self._record.cluster_blocks):
            df = np.full(len(self._entries), math.inf)
        elif name == "corrected":
            df = self._column("effective_units")
        return RecordedVariance(name, np.array([entry.se[name] for entry in self._entries]), df)

    def table(
        self, kind: str | None, level: float = 0.95, simultaneous: bool = False
    ) -> CoefficientTable:
        table, _ = self.t_table(kind, level, simultaneous)
        if self.kind(kind) != self.headline:
            # Only a weak first stage leaves the other kinds their tests, and it has a statistic.
            lacking_all = ~self.has_t_test & np.isnan(self._column("statistic"))
            for name in _FIGURES:
                getattr(table, name)[lacking_all] = math.nan
            return table
        if level != self._record.level:
            if self.anderson_rubin_term(None):
                raise lacking("the reduced form that an interval at another level needs")
            for name in _FIGURES:
                getattr(table, name)[~self.has_t_test] = self._column(name)[~self.has_t_test]
            return table
        # The record's own digits, which another release of scipy might not give.
        own = {name: self._column(name) for name in _FIGURES}
        if term := self.anderson_rubin_term(None):
            at = self.fitted.terms.index(term)
            own["conf_low"][at], own["conf_high"][at] = limits(self.confidence_set(level))
        return CoefficientTable(**vars(table) | own)

    @property
    def has_t_test(self) -> Mask:
        return np.array([entry.test == "t" for entry in self._entries], dtype=bool)

    def anderson_rubin_term(self, kind: str | None) -> str | None:
        terms = (entry.term for entry in self._entries if entry.test == "anderson_rubin")
        return next(terms, None) if self.kind(kind) == self.headline else None

    def confidence_set(self, level: float, kind: str | None = None) -> Intervals | None:
        (ends, *_) = (one.confidence_set for one in self._entries if one.test == "anderson_rubin")
        return ends and tuple(
            (-math.inf if math.isnan(low) else low, math.inf if math.isnan(high) else high)
            for low, high in ends
        )

    def without_t_test(self, kind: str | None) -> Mask:
        return ~self.has_t_test & (self.kind(kind) == self.headline)

    @property
    def untestable(self) -> Mask:
        return np.zeros(len(self._entries), bool)  # `without_t_test` has them

    def effective_f(self, kind: str | None = None) -> dict[str, float]:
        return dict(self._record.effective_f) if self.kind(kind) == self.headline else {}

    @property
    def column_counts(self) -> tuple[int | None, int | None]:
        return self._record.cluster_values, self._record.cluster_blocks

    def caveat(self, kind: str) -> str:
        return str(self._record.caveats.get(kind, ""))

    def diagnostics(self) -> Diagnostics:
        counts = self._record.diagnostics
        by_term = {name: self._column(name) for name in TERM_DIAGNOSTICS}
        # Null stands both for a figure that is undefined and for one that was not computed.
        were_computed = counts.refits is not None or (
            "jackknife" in self.request.kinds and np.isfinite(by_term["effective_units"]).any()
        )
        return Diagnostics(
            rows=self.fitted.rows,
            units=len(self.fitted.units),
            **vars(counts),
            **(by_term if were_computed else dict.fromkeys(by_term)),
        )

    def leave_one_out(self) -> NoReturn:
        raise lacking("the leave-one-out values")

    def _column(self, name: str) -> Floats:
        return np.array([getattr(entry, name) for entry in self._entries], dtype=float)

    def _bias(self) -> Bias | None:
        record = self._record
        if not record.debias or not record.coefficients:
            return None
        values = np.array([entry.bias for entry in record.coefficients], dtype=float)
        note = next((note for note in reversed(record.notes) if "bias" in note), "")
        return Bias(values, (record.methods or {}).get("debias", ""), note)
