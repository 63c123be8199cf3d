"""Leaves the data's own columns where they are when rows are dropped. The sums pass over those."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dyadreg._design.screen import Screened, build_block
from dyadreg._design.spec import Spec
from dyadreg._formula.other_rows import RowPairs
from dyadreg._formula.table import as_floats
from dyadreg._formula.terms import TermEncoder
from dyadreg._rows.block import MOST_PLACES, Block, Layout, ones
from dyadreg._types import Floats


def block_in_place(
    spec: Spec, encoder: TermEncoder, screened: Screened, pairs: RowPairs
) -> tuple[Layout, Block]:
    """As `build_block`."""
    if not (whole := _whole_columns(spec, screened)):
        return build_block(spec, encoder, screened, pairs, spec.threads)
    table = screened.table.with_stand_ins(whole, ones(screened.table.rows))
    layout, block = build_block(spec, encoder, replace(screened, table=table), pairs, spec.threads)
    used, built = (
        screened.among_given,
        dict(zip(layout.names, block.x, strict=True)),
    )
    if 2 * len(whole) < len(built) - 1:  # the others would have to be spread out, which costs more
        columns = built | {name: used.of(column) for name, column in whole.items()}
        return layout, replace(block, x=list(columns.values()))

    def spread(column: Floats) -> Floats:
        if not column.strides[0]:
            return np.broadcast_to(column[0], len(used.kept))
        longer = np.empty(len(used.kept))
        longer[used.kept] = column
        return longer

    x = [whole[name] if name in whole else spread(column) for name, column in built.items()]
    return layout, replace(block, x=x, places=used.places)


def _whole_columns(spec: Spec, screened: Screened) -> dict[str, Floats]:
    """The columns that are terms as they stand, and that nothing else reads."""
    formula, given = spec.formula, screened.given
    is_plain = spec.family.linear and not formula.effects and not formula.instrumented
    if not (
        is_plain and screened.table.rows < given.rows <= min(4 * screened.table.rows, MOST_PLACES)
    ):
        return {}
    alone = [term for term in formula.exogenous if len(term) == 1 and term[0].bare]
    others = [factor for term in formula.exogenous if term not in alone for factor in term]
    others += filter(None, [formula.outcome, spec.weights])
    read = {name for used in others for name in used.columns}
    columns = {
        factor.text: given.series(factor.text) for (factor,) in alone if factor.text not in read
    }
    return {
        name: as_floats(values) for name, values in columns.items() if values.dtype == np.float64
    }
