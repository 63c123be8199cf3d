"""A JSON record read back: its stored tests, quantities and sentences."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from dyadreg._engine.fitted import Statistics
from dyadreg._errors import listing
from dyadreg._inference.inference import Inference
from dyadreg._inference.wald import WaldTest, p_value
from dyadreg._report.report import LEVEL, Report
from dyadreg._report.stored import FORMAT
from dyadreg._store.codecs import Place
from dyadreg._store.faults import NotAFit, require, require_version
from dyadreg._store.record_schema import RECORD
from dyadreg._store.recorded_inference import RecordedInference, denominators, lacking, shown_in

# The record does not mark these sentences, which a summary sets in places of their own.
_SCOPE, _REDUNDANCY = "The paper's theorems", "Dropped from the hypothesis"
_WRONG_IID = (
    "dyadreg 0.1.0 wrote this record, and with three or more sets of fixed effects its iid "
    "standard errors and tests are wrong. Use another kind, or fit the model again."
)
# Far above rounding, and the differences between releases of scipy.
_SLACK = 1e-5


class JsonRecord:
    def __init__(self, document: Any) -> None:
        is_ours = isinstance(document, dict) and "format" in document
        if not is_ours or not document.keys() & {"dyad", "coefficients"}:
            raise NotAFit("JSON, but not a record from to_json()")
        require_version(document["format"], FORMAT, document.get("version"))
        self._document = document
        self._record = record = RECORD.read(document, Place())
        _check_structure(record)
        self.inference = RecordedInference(record, record.coefficients)
        for entries in (record.coefficients, record.estimates):
            _check_figures(RecordedInference(record, entries), record.level)
        for test in map(self._as_test, record.tests + record.first_stages):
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
        return self._of_kind(self._record.tests[self._places(hypothesis)], kind)

    def first_stages(self, kind: str | None) -> dict[str, WaldTest]:
        return {term: self._of_kind(tests, kind) for term, tests in self._stages().items()}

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
            SimpleNamespace(**vars(stored[text.strip()]) | {"term": name})
            for name, text in zip(names, texts, strict=True)
        ]
        return RecordedInference(self._record, entries, is_derived=True)

    def report(self, hypotheses: Sequence[Any] | None) -> Report:
        """With all the stored tests, unless some are named."""
        record = self._record
        quantities = RecordedInference(record, record.estimates, is_derived=True)
        estimates = (
            self._report(quantities, record.estimates, [], None) if record.estimates else None
        )
        return self._report(
            self.inference, record.coefficients, self._chosen(hypotheses), estimates
        )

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
        self,
        inference: Inference,
        entries: Sequence[SimpleNamespace],
        chosen: list[slice],
        estimates: Report | None,
    ) -> Report:
        record = self._record
        kinds = shown_in(record, entries)
        scope = next((note for note in record.notes if note.startswith(_SCOPE)), None)
        return Report(
            inference=inference,
            diagnostics=inference.diagnostics(),
            headline=inference.headline,
            table=inference.table(None, LEVEL),
            errors={kind: inference.variance(kind).standard_errors() for kind in kinds},
            tests=tuple(tuple(map(self._as_test, record.tests[part])) for part in chosen),
            first_stages={
                term: tuple(map(self._as_test, tests)) for term, tests in self._stages().items()
            },
            caveats=record.caveats,
            credits=record.methods or {kind: inference.kinds[kind].credit for kind in kinds},
            scope=scope,
            notes=tuple(note for note in record.notes if note != scope),
            advice=self._errata + record.advice,
            redundancies=tuple(one for one in record.warnings if one.startswith(_REDUNDANCY)),
            warnings=self.warnings,
            estimates=estimates,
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

    def _stages(self) -> dict[str, list[SimpleNamespace]]:
        tests = self._record.first_stages
        return {
            term: [test for test in tests if test.term == term]
            for term in self.inference.first_stages
        }

    def _of_kind(self, tests: Sequence[SimpleNamespace], kind: str | None) -> WaldTest:
        name = self.inference.kind(kind)
        for test in tests:
            if test.kind == name:
                return self._as_test(test)
        raise lacking(f"the {name} test of {tests[0].hypothesis}")

    def _as_test(self, test: SimpleNamespace) -> WaldTest:
        return WaldTest(
            test.statistic,
            test.df,
            float(denominators(test.kind, test.df_denom)),
            test.p_value,
            test.defined,
            test.kind,
            test.hypothesis,
            self.inference.tolerance(test.kind),
            self.inference.full_label(test.kind).removeprefix(test.kind),
        )


def _it_has(names: list[str]) -> str:
    return f"It has only: {listing(map(repr, names))}." if names else ""


def _check_structure(record: SimpleNamespace) -> None:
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
    tests = record.tests + record.first_stages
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
