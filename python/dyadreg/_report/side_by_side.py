"""What the maketables package asks of a model, to set several side by side."""

from __future__ import annotations

import pandas as pd

from dyadreg._inference.inference import Inference
from dyadreg._report.report import LEVEL, model_name

DEFAULT_STATISTICS = ("N", "units", "se_type")
STATISTIC_LABELS = {"units": "Units", "pairs": "Pairs", "model": "Model"}


def coefficient_table(inference: Inference) -> pd.DataFrame:
    table = inference.table(None, LEVEL)
    columns = {
        "b": table.estimate,
        "se": table.std_error,
        "t": table.statistic,
        "p": table.p_value,
        "ci95l": table.conf_low,
        "ci95u": table.conf_high,
    }
    return pd.DataFrame(columns, pd.Index(inference.fitted.terms, name="Coefficient"))


def statistic(inference: Inference, key: str) -> int | str | None:
    fitted = inference.fitted
    statistics: dict[str, int | str] = {
        "N": fitted.rows,
        "units": len(inference.real_units),
        "pairs": fitted.meats.pairs.pairs,
        "model": model_name(inference),
        "se_type": inference.full_label(inference.headline),
    }
    if inference.description.cluster:
        del statistics["pairs"]  # those counted are pairs of clusters
    return statistics.get(key)


def effects(inference: Inference) -> str | None:
    return "+".join(name for name, _ in inference.effects) or None
