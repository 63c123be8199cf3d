"""Which columns the earlier ones span: exactly, or as nearly as float32 can tell."""

from __future__ import annotations

import numpy as np

from dyadreg import _native as native
from dyadreg._engine import least_squares
from dyadreg._engine.design import Design
from dyadreg._engine.fitted import Fitted

# About four times the typical error of one rounding, since a stored column may have had several.
_FLOAT32_ERROR = 2.0**-23


def collinear_names(design: Design) -> frozenset[str]:
    absorbed, norms = design.absorbed()
    names = design.layout.names
    kept = least_squares.solve(absorbed.source, names, norms=norms).kept
    return frozenset(names) - {names[place] for place in kept}


def collinear_in_float32(design: Design, fitted: Fitted) -> frozenset[str]:
    """The fit shows at no cost whether there can be any, so only then are the rows read again."""
    layout = design.layout
    # It shows nothing of a first stage, and those are fitted later.
    in_first_stage = layout.exogenous + layout.instruments if layout.instruments else ()
    if not layout.single or (
        layout.single.isdisjoint(in_first_stage) and not _may_be_rounding(fitted, layout.single)
    ):
        return frozenset()
    absorbed, norms = design.absorbed()
    root = absorbed.source.root()[:, :-1]
    norms = least_squares.column_norms(root) if norms is None else norms
    noise = _FLOAT32_ERROR * norms * [name in layout.single for name in layout.names]
    found: set[int] = set()
    stages = [layout.regressors, list(range(len(layout.exogenous + layout.instruments)))]
    for places in stages if layout.instruments else stages[:1]:
        floors = native.COLLINEAR * norms[places]
        while True:
            # Each column of the basis mixes the columns into a residual of norm one.
            basis = native.factor_columns(root[:, places], floors).basis
            lost = np.flatnonzero(least_squares.column_norms(noise[places, None] * basis) >= 1)
            if not len(lost):
                break
            floors[lost[0]] = np.inf
            found.add(places[lost[0]])
    least_squares.require_a_column(layout.names, np.isin(range(len(norms)), list(found)))
    return frozenset(layout.names[place] for place in found)


def _may_be_rounding(fitted: Fitted, single: frozenset[str]) -> bool:
    if fitted.norms is None or fitted.gram is None:
        return False
    inverse_diagonal = (fitted.bread * (fitted.bread @ fitted.gram)).sum(axis=1)
    inflation = (fitted.norms**2 * inverse_diagonal)[[term in single for term in fitted.terms]]
    # The margin allows for a likelihood's working weights.
    return bool(inflation.sum() * _FLOAT32_ERROR**2 > 1e-3)
