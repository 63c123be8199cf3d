"""What sunab() asks of the rows, and what the averages of its cells need from them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dyadreg import _native as native
from dyadreg._design.build import FormulaRows
from dyadreg._engine import clusters
from dyadreg._engine.design import Design, determines
from dyadreg._engine.fitted import CellWeights, Fitted
from dyadreg._errors import InputError, listing
from dyadreg._formula.cohorts import always_treated
from dyadreg._formula.expression import Expression
from dyadreg._rows.block import spelt_number
from dyadreg._rows.source import HeldSource
from dyadreg._types import Codes, Floats, Mask


def always_treated_rows(rows: FormulaRows, term: Expression) -> Mask:
    cells = rows.labels(term)
    cohorts = np.array([cell.cohort for cell in cells.distinct]).take(cells.places)
    _require_lasting_cohorts(rows, cohorts, term.text)
    return np.isin(cohorts, list(always_treated(rows.found.levels[term].sorted(), term.text)))


def _require_lasting_cohorts(rows: FormulaRows, cohorts: Floats, name: str) -> None:
    """Within each ordered pair, or in each part of one that has an effect, as a product has."""

    def last_in_level(codes: Codes) -> Floats:
        last = np.empty(codes.max() + 1)
        last[codes] = cohorts
        return last.take(codes)

    pairs, units = rows.pairs(), rows.ids.units
    last = last_in_level(native.code_integers([pairs.keys(directed=True)], 1).codes[0])
    if (last == cohorts).all():
        return
    for effect in rows.effects()[1]:
        is_in_a_pair = determines(effect, pairs.first) and determines(effect, pairs.second)
        if is_in_a_pair and (last_in_level(effect.codes[0]) == cohorts).all():
            return
    row = int((last != cohorts).argmax())
    both = sorted([cohorts[row], last[row]])
    texts = ("a gap" if cohort == np.inf else spelt_number(cohort) for cohort in both)
    raise InputError(
        f"In {name}, the cohort changes within the pair from {units.name(pairs.first[row])} to "
        f"{units.name(pairs.second[row])}, which has {' and '.join(texts)}. A cohort is the pair's "
        "first treated period, in all of its rows. onset(x) finds it from a column x of 0 and 1."
    )


def with_cell_weights(design: Design, fitted: Fitted, null: Mapping[str, float]) -> Fitted:
    """`null` has each column's part in a mix that is zero in every row, given the effects."""
    (term,) = (one for one in design.layout.terms if one.cells)
    is_cell = np.isin(fitted.terms, term.columns)
    cells = [name for name in fitted.terms if name in term.columns]
    ages = dict(zip(term.columns, (age for age, _ in term.cells), strict=True))
    loose = [name for name in cells if abs(null[name]) > 1e-6]
    if loose or all(ages[name] < 0 for name in cells):
        raise InputError(
            f"The cells of {term.name} are not identified: {listing(fitted.dropped_terms, 3)} is "
            "collinear with them and the fixed effects. Each period needs untreated rows. If no "
            "pair is never treated, write pre=False, and keep the periods before the last onset "
            "with where. Take out any other term for the treatment."
        )
    if clash := {"ATT", *(name for _, name in term.levels)}.intersection(fitted.terms):
        raise InputError(
            f"{listing(clash)} names both a term and an average of {term.name}. Rename the "
            f"column, or write C({term.category}) for i({term.category})."
        )
    source = design.only(list(map(design.layout.names.index, cells))).held

    def by_term(sums: Floats) -> Floats:
        whole = np.zeros((*sums.shape[:-1], len(is_cell)))
        whole[..., is_cell] = sums
        return whole

    def by_unit(rows: HeldSource) -> Floats:
        return by_term(rows.total(lambda b, n: native.unit_squares(b.rows(), b.dyads(), n)))

    total = source.total(lambda b, _: np.array(list(map(b.prior_weights.dot, b.columns))))
    by_block = None if design.blocks is None else by_unit(clusters.by_block(source, design.blocks))
    return replace(fitted, cell_weights=CellWeights(by_term(total), by_unit(source), by_block))
