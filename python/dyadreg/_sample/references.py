"""Keeps a reference level that the user named, when collinearity takes a column of its term."""

from __future__ import annotations

from dyadreg import _native as native
from dyadreg._engine import least_squares
from dyadreg._engine.design import Design
from dyadreg._formula.expression import Term
from dyadreg._formula.terms import TermEncoder


def threatened_references(design: Design, encoder: TermEncoder) -> frozenset[Term]:
    """The terms whose reference must come last, since the engine drops later columns first."""
    if not encoder.exposed_references:
        return frozenset()
    try:
        absorbed, norms = design.absorbed()
    except native.NotConverged:  # the fit will say so
        return frozenset()
    layout = design.layout
    kept = least_squares.solve(absorbed.source, layout.names, norms=norms).kept
    lost = set(layout.names) - {layout.names[place] for place in kept}
    return frozenset(
        term
        for term, names in encoder.exposed_references.items()
        # Two stages take the columns in another order, and so may lose another one.
        if lost.intersection(layout.names if layout.instrumented else names)
    )
