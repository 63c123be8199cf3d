"""What only collinearity can tell: whether a named reference is one, and R's x:flag is ours."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from dyadreg import _native as native
from dyadreg._engine import least_squares
from dyadreg._engine.design import Design
from dyadreg._errors import InputError
from dyadreg._formula.expression import Expression, Term, name_of
from dyadreg._formula.terms import TermEncoder, two_readings
from dyadreg._types import Floats

_Design = TypeVar("_Design", bound=Design)


def with_references(
    design: _Design, encoder: TermEncoder, rebuild: Callable[[TermEncoder], _Design]
) -> _Design:
    try:
        _require_margins(design, encoder, rebuild)
        return _with_references_last(design, encoder, rebuild)
    except native.NotConverged:  # the fit will say so
        return design


def _require_margins(
    design: Design, encoder: TermEncoder, rebuild: Callable[[TermEncoder], Design]
) -> None:
    """Each must add nothing, as `treated` beside `treated:post` and the pairs' effects."""
    formula = encoder.formula
    for margin, (term, condition) in encoder.margins.items():
        more = replace(formula, exogenous=(*formula.exogenous, margin))
        wider = replace(encoder, formula=more, exposed_references={}, reference_columns={})
        if _rank(rebuild(wider)) > _rank(design):
            raise two_readings(margin, term, condition)


def _rank(design: Design) -> int:
    absorbed, norms = design.without_columns(design.layout.instruments).absorbed()
    return len(least_squares.solve(absorbed.source, absorbed.layout.names, norms=norms).kept)


def _with_references_last(
    design: _Design, encoder: TermEncoder, rebuild: Callable[[TermEncoder], _Design]
) -> _Design:
    """In the terms that lose a column, since later columns are dropped first."""
    layout = design.layout
    if not (encoder.exposed_references or encoder.reference_columns):
        return design
    absorbed, norms = design.absorbed()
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
        design = rebuild(replace(encoder, references_last=threatened))
        kept = _kept_in_order(root, norms, layout.names, design.layout.names)
    for name, (term, factors) in encoder.reference_columns.items():
        if name in kept and name not in layout.instruments:
            raise _idle_reference(term, factors[0])
    return design


def _kept_in_order(
    root: Floats, norms: Floats | None, names: Sequence[str], order: Sequence[str]
) -> set[str]:
    """From the triangular factor, so that the effects need not be absorbed once more."""
    places = [names.index(name) for name in order]
    norms = np.linalg.norm(root, axis=0) if norms is None else norms
    moved = np.linalg.qr(root[:, [*places, -1]]).R
    collinear = native.factor_columns(moved, native.COLLINEAR * norms[places]).collinear
    return {name for name, lost in zip(order, collinear, strict=True) if not lost}


def _idle_reference(term: Term, factor: Expression) -> InputError:
    others = tuple(one for one in term if one != factor)
    remedy = f"write {name_of(others)} + {name_of(term)}" if others else "keep the intercept"
    where = f"the term {name_of(term)}" if others else "that term"
    return InputError(
        f"The reference level in {factor.text} has no effect on {where}: it would have a "
        f"coefficient, and the other levels would not be measured from it. To measure from it, "
        f"{remedy}. For a coefficient at every level, name no reference in that term."
    )
