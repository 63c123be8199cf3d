"""What the maketables package asks of a model, to set several side by side."""

from __future__ import annotations

import pandas as pd

from dyadreg._inference.result import Result
from dyadreg._report.report import LEVEL, labelled, model_name

DEFAULT_STATISTICS = ("N", "units", "se_type")
STATISTIC_LABELS = {"units": "Units", "pairs": "Pairs", "model": "Model"}


def coefficient_table(result: Result) -> pd.DataFrame:
    table = result.inference.table(None, LEVEL)
    columns = {
        "b": table.estimate,
        "se": table.std_error,
        "t": table.statistic,
        "p": table.p_value,
        "ci95l": table.conf_low,
        "ci95u": table.conf_high,
    }
    return pd.DataFrame(columns, pd.Index(result.inference.fitted.terms, name="Coefficient"))


def statistic(result: Result, key: str) -> int | str | None:
    fitted = result.inference.fitted
    statistics: dict[str, int | str] = {
        "N": fitted.rows,
        "units": len(fitted.units),
        "pairs": fitted.scores.pairs.pairs,
        "model": model_name(result),
        "se_type": labelled(result.inference.request.resolve(None)),
    }
    return statistics.get(key)


def effects(result: Result) -> str | None:
    return "+".join(name for name, _ in result.description.effects) or None
