"""The JSON record of format 1, read back. `_report/stored.py` writes it.

The keys with a default came after 0.1.0.
"""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from types import SimpleNamespace
from typing import TYPE_CHECKING, Annotated, Any, NoReturn, cast

import msgspec
import numpy as np

from dyadreg import _native as native
from dyadreg._engine.design import EXACT, Capability, Description, Request
from dyadreg._engine.fitted import Bias, Statistics
from dyadreg._errors import InputError, listing, unknown
from dyadreg._inference.diagnostics import Diagnostics
from dyadreg._inference.inference import CoefficientTable, Inference
from dyadreg._inference.instruments import Intervals, outer_limits
from dyadreg._inference.kinds import KINDS
from dyadreg._inference.variances import Variance
from dyadreg._inference.wald import WaldTest, p_value
from dyadreg._report.report import LEVEL, Report
from dyadreg._report.stored import FORMAT, TERM_DIAGNOSTICS
from dyadreg._store import NotAFit, require, require_version
from dyadreg._store.saved_fit import (
    OLD_KINDS,
    DroppedRows,
    StoredKind,
    StoredStatistics,
    Texts,
    needs_of,
)
from dyadreg._store.serialization import Converted, Count, Stored, one_of, restored
from dyadreg._types import Floats, Mask

# The record does not mark these sentences, which a summary sets in places of their own.
_SCOPE, _REDUNDANCY = "The paper's theorems", "Dropped from the hypothesis"
_WRONG_IID = (
    "dyadreg 0.1.0 wrote this record, and with three or more sets of fixed effects its iid "
    "standard errors and tests are wrong. Use another kind, or fit the model again."
)
# Far above rounding, and the differences between releases of scipy.
_SLACK = 1e-5
_FIGURES = ("statistic", "p_value", "conf_low", "conf_high")

# Null in the file, and NaN once it is read.
if TYPE_CHECKING:
    _Figure = float
else:
    _Figure = Annotated[float | None, Converted(float, lambda x: math.nan if x is None else x)]


class RecordedTerm(Stored):
    term: str
    estimate: _Figure
    se: dict[StoredKind, _Figure]
    statistic: _Figure
    df_denom: _Figure
    p_value: _Figure
    conf_low: _Figure
    conf_high: _Figure
    effective_units: _Figure
    within_pair_share: _Figure
    largest_unit_share: _Figure
    bias: float | None = None
    test: Annotated[str, one_of(("t", "anderson_rubin", "none"), "test")] = "t"
    confidence_set: tuple[tuple[_Figure, _Figure], ...] | None = None


class RecordedTest(Stored):
    hypothesis: str
    kind: StoredKind
    statistic: _Figure
    df: Count
    df_denom: _Figure
    p_value: _Figure
    defined: bool


class RecordedFirstStage(RecordedTest):
    term: str


class RecordedEffect(Stored):
    name: str
    levels: Count


class RecordedCounts(Stored):
    pairs: Count
    max_degree: Count
    min_degree: Count
    max_multiplicity: Count
    same_pair_count: Count
    dependent_count: Count
    self_rows: Count
    units_in_both_columns: Count
    reciprocity: _Figure
    delta: _Figure
    multiplicity_ratio: _Figure
    kappa: _Figure
    jackknife_error: float | None = None
    refits: Count | None = None


class JsonRecord(Stored):
    version: str
    model: str
    formula: str | None
    outcome: str
    dyad: tuple[str, str]
    bipartite: bool
    where: str | None
    weights: str | None
    offset: str | None
    effects: tuple[RecordedEffect, ...]
    instruments: Texts
    rows_in: Count
    rows: Count
    units: Count
    dropped: DroppedRows
    dropped_terms: Texts
    headline: StoredKind
    level: float
    coefficients: tuple[RecordedTerm, ...]
    tests: tuple[RecordedTest, ...]
    first_stages: tuple[RecordedFirstStage, ...]
    diagnostics: RecordedCounts
    caveats: dict[str, str]
    notes: Texts
    advice: Texts
    warnings: Texts
    cluster: tuple[str, str] | None = None
    shared: str | None = msgspec.field(name="cluster_column", default=None)
    cluster_values: Count | None = None
    cluster_blocks: Count | None = None
    clusters: Count | None = None
    time: str | None = None
    periods: Count | None = None
    debias: bool | None = None
    tolerance: float | None = None
    estimates: tuple[RecordedTerm, ...] = ()
    overid: tuple[RecordedTest, ...] = ()
    effective_f: dict[str, _Figure] = msgspec.field(default_factory=dict)
    statistics: StoredStatistics | None = None
    methods: dict[str, str] | None = None


def lacking(what: str, instead: str = "") -> InputError:
    lack = f"This fit was loaded from a JSON record, which lacks {what}."
    return InputError(
        " ".join(filter(None, [lack, instead, "Fit the model again, and keep it with save()."]))
    )


def _denominators(kind: str, stored: Any) -> Any:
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

    def __init__(self, record: JsonRecord, quantities: Sequence[RecordedTerm] = ()) -> None:
        self._record, self.is_derived = record, bool(quantities)
        self._entries = entries = quantities or record.coefficients
        # Without a term, only the credits name the kinds.
        named = entries[0].se if entries else record.methods or ()
        self.shown_kinds = [name for name in named if name in OLD_KINDS]
        call = {one.name for one in fields(Description)} - {"notes", "warnings", "expected_drops"}
        self.description = Description(**{name: getattr(record, name) for name in call})
        self.kinds = OLD_KINDS if record.version in ("0.1.0", "0.2.0") else OLD_KINDS | KINDS
        self.family = native.FAMILIES.get(record.model, native.FAMILIES["ols"])
        self.dropped, self._used = record.dropped, None
        units: Any = CountedUnits(record.units, "unit", record.bipartite)
        self.real_units = units
        self.periods = cast(Any, record.periods and CountedUnits(record.periods, "period"))
        self.effects = tuple((effect.name, effect.levels) for effect in record.effects)
        kinds = tuple(dict.fromkeys([record.headline, *self.shown_kinds]))
        needs, tolerance = needs_of(kinds), record.tolerance or EXACT
        self.request = Request(
            kinds, kinds, needs, Capability(needs), tolerance=tolerance, debias=bool(record.debias)
        )
        self.first_stages = cast(Any, dict.fromkeys(test.term for test in record.first_stages))
        deleted = CountedUnits(record.clusters, "cluster") if record.clusters else units
        self.fitted = cast(
            Any,
            SimpleNamespace(
                terms=tuple(entry.term for entry in entries),
                coef=self._column("estimate"),
                units=deleted,
                deleted=deleted,
                rows=record.rows,
                meats=SimpleNamespace(pairs=record.diagnostics),
                dropped_terms=record.dropped_terms,
                instruments=record.instruments,
                bias=self._bias(),
                cell_weights=None,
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
            df = _denominators(name, self._column("df_denom"))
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
            own["conf_low"][at], own["conf_high"][at] = outer_limits(self.confidence_set(level))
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
        return self._record.caveats.get(kind, "")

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
            **msgspec.structs.asdict(counts),
            **(by_term if were_computed else dict.fromkeys(by_term)),
        )

    def instrument_tests(self, kind: str | None) -> NoReturn:
        raise lacking("the reduced form that this test needs")

    @property
    def jackknife(self) -> NoReturn:
        raise lacking("the leave-one-out values")

    @property
    def is_overidentified(self) -> bool:
        return bool(self._record.overid)

    def overid(self, kind: str | None) -> WaldTest:
        if not self.is_overidentified:
            raise lacking("a test that the instruments agree")
        return self.of_kind(self._record.overid, kind)

    def of_kind(self, tests: Sequence[RecordedTest], kind: str | None) -> WaldTest:
        name = self.kind(kind)
        for test in tests:
            if test.kind == name:
                return self.as_test(test)
        raise lacking(f"the {name} test of {tests[0].hypothesis}")

    def as_test(self, test: RecordedTest) -> WaldTest:
        return WaldTest(
            test.statistic,
            test.df,
            float(_denominators(test.kind, test.df_denom)),
            test.p_value,
            test.defined,
            test.kind,
            test.hypothesis,
            self.tolerance(test.kind),
            self.full_label(test.kind).removeprefix(test.kind),
        )

    def _column(self, name: str) -> Floats:
        return np.array([getattr(entry, name) for entry in self._entries], dtype=float)

    def _bias(self) -> Bias | None:
        record = self._record
        if not record.debias or not record.coefficients:
            return None
        values = np.array([entry.bias for entry in record.coefficients], dtype=float)
        note = next((note for note in reversed(record.notes) if "bias" in note), "")
        return Bias(values, (record.methods or {}).get("debias", ""), note)


class LoadedRecord:
    """Finds the record's tests and quantities by their text, and rebuilds its report."""

    lacking = staticmethod(lacking)

    def __init__(self, document: Any) -> None:
        self._document = document
        is_ours = isinstance(document, dict) and "format" in document
        if not is_ours or not document.keys() & {"dyad", "coefficients"}:
            raise NotAFit("JSON, but not a record from to_json()")
        require_version(document["format"], FORMAT, document.get("version"))
        record: JsonRecord = restored(document, JsonRecord)
        _check_structure(record)
        self._record, self.inference = record, RecordedInference(record)
        self._estimates = RecordedInference(record, record.estimates) if record.estimates else None
        for inference in filter(None, [self.inference, self._estimates]):
            _check_figures(inference, record.level)
        for test in map(self.inference.as_test, record.tests + record.first_stages + record.overid):
            follows = p_value(test.statistic, test.df, test.df_denom) if test.defined else math.nan
            require(_agree(follows, test.p_value, 1), f"its test of {test.hypothesis} is at odds")

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self._record.warnings, *self._errata)

    @property
    def statistics(self) -> Statistics:
        if self._record.statistics is None:
            raise lacking(f"the statistics of fit, since dyadreg {self._record.version} had none")
        return self.inference.fitted.statistics

    def test(self, hypothesis: Any, kind: str | None) -> WaldTest:
        return self.inference.of_kind(self._record.tests[self._places(hypothesis)], kind)

    def first_stages(self, kind: str | None) -> dict[str, WaldTest]:
        return {term: self.inference.of_kind(tests, kind) for term, tests in self._stages().items()}

    def quantities(self, quantities: Any) -> Inference:
        stored = {entry.term: entry for entry in self._record.estimates}
        texts = quantities if isinstance(quantities, list | tuple) else [quantities]
        if isinstance(quantities, Mapping):
            names, texts = list(map(str, quantities)), list(quantities.values())
        else:
            names = [str(text).strip() for text in texts]
        if not texts or not all(isinstance(text, str) and text.strip() in stored for text in texts):
            raise lacking("the variance matrix that a new quantity needs", _it_has(list(stored)))
        entries = [
            msgspec.structs.replace(stored[text.strip()], term=name)
            for name, text in zip(names, texts, strict=True)
        ]
        return RecordedInference(self._record, entries)

    def report(self, hypotheses: Sequence[Any] | None) -> Report:
        """With all the stored tests, unless some are named."""
        estimates = self._report(self._estimates, [], None) if self._estimates else None
        return self._report(self.inference, self._chosen(hypotheses), estimates)

    def to_json(self, hypotheses: Sequence[Any] | None) -> str:
        tests = [
            test for part in self._chosen(hypotheses) for test in self._document["tests"][part]
        ]
        return json.dumps(self._document | {"tests": tests}, indent=2)

    @property
    def _errata(self) -> tuple[str, ...]:
        record = self._record
        is_wrong = record.version == "0.1.0" and len(record.effects) >= 3
        return (_WRONG_IID,) if is_wrong and "iid" in self.inference.request.kinds else ()

    def _report(
        self, inference: RecordedInference, chosen: list[slice], estimates: Report | None
    ) -> Report:
        record, kinds = self._record, inference.shown_kinds
        scope = next((note for note in record.notes if note.startswith(_SCOPE)), None)
        return Report(
            inference=inference,
            diagnostics=inference.diagnostics(),
            headline=inference.headline,
            table=inference.table(None, LEVEL),
            errors={kind: inference.variance(kind).standard_errors() for kind in kinds},
            tests=tuple(tuple(map(self.inference.as_test, record.tests[part])) for part in chosen),
            first_stages={
                term: tuple(map(self.inference.as_test, tests))
                for term, tests in self._stages().items()
            },
            caveats=record.caveats,
            credits=record.methods or {kind: inference.kinds[kind].credit for kind in kinds},
            scope=scope,
            notes=tuple(note for note in record.notes if note != scope),
            advice=self._errata + record.advice,
            redundancies=tuple(one for one in record.warnings if one.startswith(_REDUNDANCY)),
            warnings=self.warnings,
            estimates=estimates,
            overid=tuple(map(inference.as_test, record.overid)),
        )

    def _chosen(self, hypotheses: Sequence[Any] | None) -> list[slice]:
        if hypotheses is not None:
            return list(map(self._places, hypotheses))
        # Hypotheses given as matrices share one name, but each starts with the headline.
        tests, headline = self._record.tests, self._record.headline
        starts = [at for at, test in enumerate(tests) if not at or test.kind == headline]
        return list(map(slice, starts, [*starts[1:], len(tests)]))

    def _places(self, hypothesis: Any) -> slice:
        stored = [(self._record.tests[part.start].hypothesis, part) for part in self._chosen(None)]
        texts = hypothesis if isinstance(hypothesis, list | tuple) else [hypothesis]
        if all(isinstance(text, str) for text in texts):
            for name, part in stored:
                if name == ", ".join(text.strip() for text in texts):
                    return part
        has = _it_has([name for name, _ in stored])
        raise lacking("the variance matrix that a new test needs", has)

    def _stages(self) -> dict[str, list[RecordedTest]]:
        tests = self._record.first_stages
        return {
            term: [test for test in tests if test.term == term]
            for term in self.inference.first_stages
        }


def records_in(document: Any) -> dict[str, Any] | None:
    """Each model's, if it has several."""
    if not isinstance(document, dict) or not {"format", "models"} <= document.keys():
        return None
    require_version(document["format"], FORMAT, document.get("version"))
    require(isinstance(document["models"], dict) and document["models"], "it has no model")
    return dict(document["models"])


def _it_has(names: list[str]) -> str:
    return f"It has only: {listing(map(repr, names))}." if names else ""


def _check_structure(record: JsonRecord) -> None:
    require(0 < record.level < 1, "its level is not between 0 and 1")
    require(
        record.rows + sum(record.dropped.values()) == record.rows_in, "its counts of rows differ"
    )
    counts = (record.units, record.clusters or 0, record.periods or 0)
    require(max(counts) < 2**31, "it has too many units")
    kinds = [entry.se.keys() for entry in record.coefficients + record.estimates]
    are_whole = all(own == kinds[0] and record.headline in own for own in kinds)
    require(are_whole, "a standard error is missing")
    has_bias = all(entry.bias is not None for entry in record.coefficients)
    require(has_bias or not record.debias, "a bias is missing")
    tests = record.tests + record.first_stages + record.overid
    require(all(test.df for test in tests), "a test restricts nothing")
    require(not any(test.df_denom <= 0 for test in tests), "a test has no degrees of freedom")


def _check_figures(inference: RecordedInference, level: float) -> None:
    """JSON has no checksum, but most of the headline's figures follow from the others."""
    with np.errstate(all="ignore"):
        stored, derived = inference.table(None, level), inference.t_table(None, level)[0]
    reach = stored.conf_high - stored.conf_low
    for name, scale in {
        "statistic": 1,
        "p_value": 1,
        "conf_low": reach,
        "conf_high": reach,
    }.items():
        agree = _agree(getattr(derived, name), getattr(stored, name), scale, inference.has_t_test)
        require(agree, f"a {name} does not follow from its estimate and standard error")


def _agree(derived: Any, stored: Any, scale: Any, among: Any = True) -> bool:
    with np.errstate(all="ignore"):
        close = np.abs(derived - stored) <= _SLACK * (scale + np.abs(stored))
    return bool(np.all(close | (~np.isfinite(derived) & np.isnan(stored)), where=among))
