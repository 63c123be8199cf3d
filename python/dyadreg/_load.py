"""`load`, and the fit that a JSON record gives."""

from __future__ import annotations

import io
import os
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from dyadreg._engine.fitted import Statistics
from dyadreg._errors import warn
from dyadreg._fit import Fit, listed_tests
from dyadreg._fits import Fits
from dyadreg._inference.inference import Inference
from dyadreg._inference.kinds import KindName
from dyadreg._inference.wald import WaldTest
from dyadreg._report.report import Report
from dyadreg._store import is_json, reading
from dyadreg._store.json_record import LoadedRecord, records_in
from dyadreg._store.saved_fit import NoFormula, unpacked
from dyadreg._store.saved_fits import files_in
from dyadreg._store.serialization import parsed


def load(path: str | os.PathLike[str]) -> Fit | Any:
    """Open a file from `save`, or a JSON record from `to_json`. No code in it runs.

    A saved fit gives every table, test, estimate and plot, but no predictions or averages. A record
    gives the figures that it holds, and repeats its warnings now.

    Returns
    -------
    Fit or Fits

    Examples
    --------
    >>> import tempfile, dyadreg
    >>> fit = dyadreg.ols("y ~ s", dyadreg.simulate.directed(), dyad=("origin", "destination"))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/fit")
    ...     dyadreg.load(f"{folder}/fit").coef.equals(fit.coef)
    True
    """
    with reading(path) as file:
        if is_json(file):
            if records := records_in(document := parsed(file.read())):
                return Fits({k: RecordedFit(LoadedRecord(v)) for k, v in records.items()})
            return RecordedFit(LoadedRecord(document))
        if files := files_in(file):
            return Fits({k: Fit(*unpacked(io.BytesIO(v))) for k, v in files.items()})
        return Fit(*unpacked(file))


class RecordedFit(Fit):
    """A JSON record that was loaded. It gives the figures that it holds, and refuses the rest."""

    _record: LoadedRecord

    def __init__(self, record: LoadedRecord) -> None:
        vars(self).update(_record=record, _inference=record.inference, _predictor=NoFormula())
        warn(*record.warnings)

    @property
    def statistics(self) -> Statistics:
        return self._record.statistics

    def wald(self, hypothesis: Any, *, kind: KindName | None = None) -> WaldTest:
        return self._record.test(hypothesis, kind)

    def first_stage(self, *, kind: KindName | None = None) -> dict[str, WaldTest]:
        return self._record.first_stages(kind) or super().first_stage()  # which says it has none

    def overid(self, *, kind: KindName | None = None) -> WaldTest:
        return self._inference.overid(kind)  # any warning was repeated on loading

    def to_json(self, *, tests: Any = None) -> str:
        return self._record.to_json(listed_tests(tests))

    def _aggregates(self, by: str | None) -> NoReturn:
        raise self._record.lacking("the cells of a sunab term", "tidy() has any averages of them.")

    def _effects(self) -> NoReturn:
        raise self._record.lacking("the values of the fixed effects")

    def _packed(self) -> NoReturn:
        instead = "to_json() gives all that it has."
        raise self._record.lacking("the matrices that save writes", instead)

    def _quantities(self, quantities: Any, kind: KindName | None) -> Inference:
        return self._record.quantities(quantities)

    def _report(self, tests: Any, quantities: Sequence[str] | Inference = ()) -> Report:
        return self._record.report(listed_tests(tests))

    def _messages(self, check: Callable[..., list[str]], *arguments: Any) -> list[str]:
        """The checks need the matrices. What they found then was repeated on loading."""
        return []
