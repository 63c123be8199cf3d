"""Keeps a reference level that the user named, or warns that it has a coefficient after all."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from dyadreg import _native as native
from dyadreg._engine import least_squares
from dyadreg._engine.design import Design
from dyadreg._formula.expression import Expression, Term
from dyadreg._formula.split import name_of
from dyadreg._formula.terms import TermEncoder
from dyadreg._types import Floats

_Design = TypeVar("_Design", bound=Design)


def with_references(
    design: _Design, encoder: TermEncoder, rebuild: Callable[[frozenset[Term]], _Design]
) -> _Design:
    """`rebuild` puts the references of some terms last, since later columns are dropped first."""
    if not (encoder.exposed_references or encoder.reference_columns):
        return design
    try:
        absorbed, norms = design.absorbed()
    except native.NotConverged:  # the fit will say so
        return design
    layout = design.layout
    solution = least_squares.solve(absorbed.source, layout.names, norms=norms)
    kept = {layout.names[place] for place in solution.kept}
    threatened = frozenset(
        term
        for term, names in encoder.exposed_references.items()
        # Two stages take the columns in another order, and so may lose another one.
        if not kept.issuperset(layout.names if layout.instrumented else names)
    )
    root = absorbed.source.root() if threatened else None
    del absorbed, solution  # each holds a copy of the columns
    if root is not None:
        design = rebuild(threatened)
        kept = _kept_in_order(root, norms, layout.names, design.layout.names)
    estimated = kept.difference(layout.instruments)
    idle = (
        _warning(term, factor)
        for name, (term, factors) in encoder.reference_columns.items()
        if name in estimated
        for factor in factors
    )
    warnings = (*design.description.warnings, *dict.fromkeys(idle))
    return replace(design, description=replace(design.description, warnings=warnings))


def _kept_in_order(
    root: Floats, norms: Floats | None, names: Sequence[str], order: Sequence[str]
) -> set[str]:
    """From the triangular factor, so that the effects need not be absorbed once more."""
    places = [names.index(name) for name in order]
    norms = np.linalg.norm(root, axis=0) if norms is None else norms
    moved = np.linalg.qr(root[:, [*places, -1]]).R
    collinear = native.factor_columns(moved, native.COLLINEAR * norms[places]).collinear
    return {name for name, lost in zip(order, collinear, strict=True) if not lost}


def _warning(term: Term, factor: Expression) -> str:
    others = tuple(one for one in term if one != factor)
    remedy = f"write {name_of(others)} + {name_of(term)}" if others else "keep the intercept"
    where = f"the term {name_of(term)}" if others else "that term"
    return (
        f"The reference level in {factor.text} had no effect on {where}: it has a coefficient of "
        f"its own, and the other levels are not measured from it. To measure from it, {remedy}. "
        "For a coefficient at every level, name no reference."
    )
