"""Reads linearmodels' IV2SLS, AbsorbingLS and PanelOLS."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from linearmodels.iv import IV2SLS, AbsorbingLS
from linearmodels.panel import PanelOLS

from dyadreg._adapters.foreign import (
    Foreign,
    Ingredients,
    KeptRows,
    ScoresOnly,
    floats,
    model_of,
    term_names,
)
from dyadreg._errors import InputError
from dyadreg._rows.block import Layout

_HIDDEN_CONSTANT = (
    "Some columns of exog add up to a constant, which the effects absorb, so their coefficients "
    "are not identified. Remove one of them, and fit again."
)


def read(result: Any) -> Foreign:
    kinds = IV2SLS, AbsorbingLS, PanelOLS
    model = model_of(result, kinds, "linearmodels' IV2SLS, AbsorbingLS and PanelOLS")
    if type(model) is PanelOLS:
        return _panel(result)
    read_as: Ingredients | ScoresOnly
    if type(model) is IV2SLS:
        params, read_as, dropped = result.params, _two_stages(model), []
    else:
        params = result.params.drop(_absorbed_constant(result))
        read_as = _absorbing(result, list(params.index))
        dropped = [name for name in model.exog.cols if name not in params.index]
    weights = floats(model.weights.ndarray).ravel()
    return Foreign(
        f"linearmodels {type(model).__name__}",
        str(model.dependent.cols[0]),
        term_names(params.index),
        floats(params),
        _rows(model),
        read_as,
        None if (weights == 1).all() else weights,
        getattr(model, "formula", None) or None,
        term_names(dropped),
    )


def _panel(result: Any) -> Foreign:
    model, table = result.model, result.model.exog.dataframe
    names = [*np.array(table.index.names)[[model.entity_effects, model.time_effects]]]
    codes = model._collect_effects().T
    names += [f"other effect {place + 1}" for place in range(len(codes) - len(names))]
    # Next to effects, its constant is only a normalisation of them.
    terms = [name for name in result.params.index if not len(codes) or np.ptp(table[name])]
    if len(codes) and model.has_constant and len(terms) == len(result.params):
        raise InputError(_HIDDEN_CONSTANT)
    y, columns = floats(model.dependent.values2d).ravel(), [floats(table[name]) for name in terms]
    kept = np.array(model.not_null)
    dropped = {"missing_value": int((~kept).sum())}
    if model._singleton_index is not None:
        kept[kept] = ~model._singleton_index
        dropped["by_library"] = int(model._singleton_index.sum())
    effects = list(zip(map(str, names), codes, strict=True))
    return Foreign(
        "linearmodels PanelOLS",
        str(model.dependent.vars[0]),
        term_names(terms),
        floats(result.params[terms]),
        KeptRows(kept, dropped, table.index),
        Ingredients("ols", y, columns, Layout(term_names(terms)), effects=effects),
        floats(model.weights.values2d).ravel() if model._is_weighted else None,
        model.formula or None,
        term_names(name for name in table if name not in terms),
    )


def _two_stages(model: Any) -> Ingredients:
    # Without an instrumented term, any instruments play no part.
    parts = [model.exog, model.instruments, model.endog] if model.endog.cols else [model.exog]
    term_names(name for part in parts for name in part.cols)
    return Ingredients(
        "ols",
        floats(model.dependent.ndarray).ravel(),
        [floats(part.ndarray) for part in parts if part.cols],
        Layout(*(term_names(part.cols) for part in parts)),
    )


def _absorbed_constant(result: Any) -> list[Any]:
    """Next to effects, the constant that linearmodels reports is only a normalisation of them."""
    model = result.model
    if not model._constant_absorbed:
        return []
    is_constant = np.ptp(model.exog.ndarray, axis=0) == 0
    constants = [name for name, flat in zip(model.exog.cols, is_constant, strict=True) if flat]
    if not constants:
        raise InputError(_HIDDEN_CONSTANT)
    return [name for name in constants if name in result.params.index]


def _absorbing(result: Any, terms: list[Any]) -> Ingredients | ScoresOnly:
    model = result.model
    absorb, interactions = model._absorb_inter, model._interaction_list
    if any(part.cont.shape[1] for part in (absorb, *interactions)):
        # These columns carry the roots of the weights, and their means if the constant is absorbed.
        x, root = floats(model.absorbed_exog[terms]), np.sqrt(floats(model.weights.ndarray))
        if model._constant_absorbed:
            x = x - root * (root.T @ x) / (root.T @ root)
        return ScoresOnly(
            x * floats(result.wresids)[:, None],
            x.T @ x,
            "It needs a model that dyadreg can refit, and this one absorbs continuous variables.",
        )
    effects = [(str(name), column.cat.codes) for name, column in absorb.cat.items()]
    for cells in (part.cat for part in interactions):
        groups = cells.groupby(list(cells.columns), observed=True).ngroup()
        effects.append(("^".join(map(str, cells.columns)), groups))
    columns = [floats(model.exog.ndarray[:, model.exog.cols.index(term)]) for term in terms]
    y = floats(model.dependent.ndarray).ravel()
    return Ingredients("ols", y, columns, Layout(term_names(terms)), effects=effects)


def _rows(model: Any) -> KeptRows:
    kept = ~np.asarray(model._drop_locs, dtype=bool)
    # An array is given made-up labels, which say nothing about the user's index.
    labelled = [
        part.pandas.index
        for part in (model.dependent, model.exog)
        if isinstance(part.original, pd.Series | pd.DataFrame)
    ]
    return KeptRows(kept, {"missing_value": int((~kept).sum())}, labelled[0] if labelled else None)
