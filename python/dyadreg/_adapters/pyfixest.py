"""Reads pyfixest's feols, fepois and feglm, through private attributes: it has no public ones.

pyfixest keeps its columns with the fixed effects partialled out. They differ from the originals
by a sum of effects, on every subset of the rows, so they give the same fit and the same refits.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dyadreg._adapters.foreign import (
    Foreign,
    Ingredients,
    KeptRows,
    floats,
    frequency_weights,
    not_covered,
    term_names,
)
from dyadreg._errors import InputError
from dyadreg._rows.block import Layout

# Its two-step estimators also return a Feols, under another method's name.
_METHODS = {
    "Feols": "feols",
    "Feiv": "feols",
    "Fepois": "fepois",
    "Felogit": "feglm-logit",
    "Feprobit": "feglm-probit",
    "Fegaussian": "feglm-gaussian",
}


def read(result: Any) -> Foreign:
    try:
        _require_plain(result)
        return _read(result)
    except AttributeError as error:
        raise InputError(
            f"This pyfixest result is not laid out as those of version 0.60 are ({error}). Use "
            "that version, or fit the same formula with dyadreg.ols or dyadreg.poisson."
        ) from error


def _require_plain(result: Any) -> None:
    kind = type(result)
    if kind.__name__ == "FixestMulti":
        raise InputError(
            "This result holds several estimations. Pass one, such as result.fetch_model(0)."
        )
    covered = "pyfixest's feols, fepois and feglm"
    if kind.__name__ not in _METHODS or not kind.__module__.startswith("pyfixest."):
        raise not_covered(kind.__name__, covered)
    if result._method != _METHODS[kind.__name__]:
        raise not_covered(result._method, covered)
    if result._lean:
        raise InputError("A fit with lean=True keeps none of its rows. Fit again without it.")
    if result._sample_split_var is not None:
        raise InputError(
            "A fit with split or fsplit does not record which rows are its own. Filter the data, "
            "and fit that part by itself."
        )
    if result._has_fixef and "[" in result._fixef:
        raise InputError(
            "from_model cannot take varying slopes. Fit the same formula with dyadreg.ols or "
            "dyadreg.poisson, which have them."
        )
    if result._has_weights and result._weights_type != "aweights":
        raise frequency_weights('weights_type="aweights"')


def _read(result: Any) -> Foreign:
    terms, rows = term_names(result._coefnames), _rows(result)
    if len(result._X) != rows.kept.sum():
        raise InputError("This result's rows were changed after it was fitted. Fit it again.")
    effects = []
    if result._has_fixef:
        names = [name.strip() for name in result._fixef.split("+")]
        labels = np.asarray(result._fe).T
        if len(names) != len(labels):
            names = [f"effect {place + 1}" for place in range(len(labels))]
        effects = list(zip(names, labels, strict=True))

    if result._method != "feols":
        y = floats(result._Y_untransformed.loc[np.flatnonzero(rows.kept)]).ravel()
        x = floats(result._X) / np.sqrt(result._irls_weights).reshape(-1, 1)
        offset = floats(result._offset).ravel() if result._offset_name else None
        family = {"fepois": "poisson", "feglm-gaussian": "ols"}.get(result._method)
        model = Ingredients(
            family or result._method.removeprefix("feglm-"), y, [x], Layout(terms), offset, effects
        )
    else:
        layout = _two_stage_layout(result, terms) if result._is_iv else Layout(terms)
        columns = [
            floats((result._Xd if name in terms else result._Zd)[name]) for name in layout.names
        ]
        model = Ingredients("ols", floats(result._Yd).ravel(), columns, layout, effects=effects)
    return Foreign(
        f"pyfixest {result._method}",
        str(result._depvar),
        terms,
        floats(result._beta_hat),
        rows,
        model,
        floats(result._weights_df).ravel() if result._has_weights else None,
        result._fml,
        tuple(map(str, getattr(result, "_collin_vars", None) or ())),
        result._weights_name or "weights",
        result._offset_name or "offset",
    )


def _two_stage_layout(result: Any, terms: tuple[str, ...]) -> Layout:
    first_stage = set(result._Zd.columns)
    return Layout(
        tuple(term for term in terms if term in first_stage),
        tuple(name for name in term_names(result._coefnames_z) if name not in terms),
        tuple(term for term in terms if term not in first_stage),
    )


def _rows(result: Any) -> KeptRows:
    """pyfixest replaces the user's index by positions, and does not say why most rows went."""
    before_separation = result._Y_untransformed.index.to_numpy()
    kept = np.zeros(len(before_separation) + len(result._na_index), dtype=bool)
    table = getattr(result, "_data", None)
    if hasattr(result, "na_index"):
        kept[before_separation] = True
        kept[np.asarray(result.na_index, dtype=np.int64)] = False
    elif len(before_separation) == len(result._X):
        kept[before_separation] = True
    else:  # after 0.60, only the stored data shows which rows were separated
        kept[result._data.index.to_numpy()] = True
    dropped = {
        "by_library": len(result._na_index),
        "separated": len(before_separation) - int(kept.sum()),
    }
    return KeptRows(kept, dropped, table=table)
