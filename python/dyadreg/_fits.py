"""The result of a call with several models."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dyadreg._errors import listing, unknown, warn_by_model
from dyadreg._fit import Fit
from dyadreg._inference import cautions
from dyadreg._inference.inference import CoefficientTable, Inference, student_reach
from dyadreg._inference.joint import band_tail
from dyadreg._inference.kinds import KindName
from dyadreg._inference.wald import is_band, probability
from dyadreg._version import Frozen, __version__

if TYPE_CHECKING:
    from dyadreg._report.document import Document

_MOST_SHOWN = 12


class Fits(Frozen, Mapping[str, Fit]):
    """A mapping from names to fits, from several outcomes, `sw`, `csw` or `split`.

    A name lists what is particular to its model. `etable` and `compare` take the whole.
    """

    _fits: dict[str, Fit]

    def __init__(self, fits: Mapping[str, Fit]) -> None:
        vars(self).update(_fits=dict(fits))

    def __getitem__(self, name: str) -> Fit:
        if name not in self._fits:
            raise KeyError(f"No model is named {name!r}. The names are: {listing(map(repr, self))}")
        return self._fits[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def tidy(self, *, level: float = 0.95, kind: KindName | None = None) -> pd.DataFrame:
        """Each fit's `tidy`, by model and term."""
        tables = [fit._inference.table(kind, level) for fit in self.values()]
        warn_by_model(
            {
                k: fit._messages(cautions.for_intervals, fit._inference, kind)
                for k, fit in self.items()
            }
        )
        names = (field.name for field in fields(CoefficientTable))
        columns = {name: np.concatenate([getattr(one, name) for one in tables]) for name in names}
        labels = [(k, term) for k, fit in self.items() for term in fit._inference.fitted.terms]
        return pd.DataFrame(columns, pd.MultiIndex.from_tuples(labels, names=["model", "term"]))

    def confint(
        self,
        term: str,
        *,
        level: float = 0.95,
        kind: KindName | None = None,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """The limits `conf_low` and `conf_high` of one term, in each model that has it.

        If `simultaneous`, they are a band that covers the term in all those models at once. Its
        correlations come from their leave-one-unit values.
        """
        named = {name: fit._inference.named for name, fit in self.items()}
        if not (having := {name: one for name, one in named.items() if term in one.fitted.terms}):
            terms = dict.fromkeys(own for one in named.values() for own in one.fitted.terms)
            raise unknown("term", str(term), terms)
        tail = (1 - probability(level, "level", 0.95)) / 2
        tail = band_tail(having, term, tail) if is_band(simultaneous) else tail
        limits = [_limits(one, term, kind, tail) for one in having.values()]
        table = pd.DataFrame(limits, pd.Index(having, name="model"), ["conf_low", "conf_high"])
        lacking = table.index[table.conf_low.isna()]
        warn_by_model(
            {k: self[k]._messages(cautions.for_intervals, having[k], kind) for k in lacking}
        )
        return table

    def to_json(self, *, tests: Any = None) -> str:
        """Each fit's record, under `models`."""
        return joined_records({name: fit.to_json(tests=tests) for name, fit in self.items()})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all the fits to one file, whole or not at all, for `load`."""
        from dyadreg._store.atomic import as_target, check_writable, write_whole

        check_writable(target := as_target(path))
        write_whole({target: self._packed()})

    def __repr__(self) -> str:
        from dyadreg._report.formats import as_text

        if len(self) > _MOST_SHOWN:
            return f"{len(self):,} fits: {listing(self)}. See tidy(), confint(term) and etable."
        return as_text(self._side_by_side())

    def _side_by_side(self) -> Document:
        from dyadreg._report.side_by_side import compare

        return compare(self, None, None, None, 3)

    def _packed(self) -> bytes:
        from dyadreg._store.saved_fits import packed_together

        return packed_together({name: fit._packed() for name, fit in self.items()})


def _limits(inference: Inference, term: str, kind: str | None, tail: float) -> tuple[float, float]:
    at = inference.fitted.terms.index(term)
    if inference.first_stages or inference.untestable[at]:
        table = inference.table(kind, 1 - 2 * tail)
        return table.conf_low[at], table.conf_high[at]
    variance, estimate = inference.variance(kind), inference.fitted.coef[at]
    reach = student_reach(variance.degrees_of_freedom()[at], tail) * variance.standard_errors()[at]
    return estimate - reach, estimate + reach


def joined_records(records: Mapping[str, str]) -> str:
    from dyadreg._report.stored import FORMAT

    models = {name: json.loads(text) for name, text in records.items()}
    return json.dumps({"format": FORMAT, "version": __version__, "models": models}, indent=2)
