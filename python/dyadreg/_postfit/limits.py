"""What the rows used leave free, and where the separated rows send it.

A *null direction* is a random mix of columns and effects that is zero on every row used. It is
then zero on every row that the fit determines, and almost surely on no other.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dyadreg import _native as native
from dyadreg._design.build import FormulaDesign
from dyadreg._engine import least_squares
from dyadreg._engine.design import Design
from dyadreg._engine.fitted import Fitted
from dyadreg._formula.effects import EffectCoder
from dyadreg._formula.other_rows import RowPairs
from dyadreg._formula.table import Table
from dyadreg._formula.terms import TermEncoder
from dyadreg._rows.block import ones
from dyadreg._rows.disk import empty, rows_of, spans
from dyadreg._rows.ids import IdColumn, Units
from dyadreg._types import Floats, Mask

SLACK = 1e-6  # a null direction that is smaller is zero
_DIRECTIONS = 3  # so many that no two rows are parallel in them by chance


@dataclass(frozen=True)
class RowSums:
    """Some weighted sums of a row's columns and effects, side by side."""

    encoder: TermEncoder
    units: Units
    names: tuple[str, ...]
    weights: Floats  # a row for each of those columns
    effects: Sequence[tuple[EffectCoder, Floats]]

    def pairs(self, ids: Sequence[IdColumn]) -> RowPairs:
        first, second = (self.units.encode(ids[side], side, 1) for side in (0, 1))
        return RowPairs(first, second, len(self.units))

    def of(self, table: Table, ids: Sequence[IdColumn]) -> tuple[Floats, Floats]:
        """The columns' part, and the effects'. NaN for a level that is new."""
        pairs = self.pairs(ids) if ids else None
        layout, columns, unseen = self.encoder.encode(table, pairs, instruments=False)
        by_name = dict(zip(layout.names, columns, strict=True))
        of_columns, of_effects = np.zeros((2, table.rows, self.weights.shape[1]))
        for name, weights in zip(self.names, self.weights, strict=True):
            if weights.any():
                of_columns += np.outer(by_name[name], weights)
        if unseen is not None:
            of_columns[unseen] = np.nan
        for coder, values in self.effects:
            for codes in coder.encode(table, pairs, 1):
                multipliers = np.where(codes < 0, np.nan, coder.multipliers(table, codes))
                of_effects += values[codes] * multipliers[:, None]
        return of_columns, of_effects


def null_weights(design: Design, count: int, dropped: Collection[str] | None = None) -> Floats:
    """The columns' part in `count` null directions. `dropped` are the collinear ones, if known."""
    places = sorted(design.layout.regressors)
    plain = design.only(places)
    plain = replace(plain, source=plain.source.mapped(lambda b, _: replace(b, weights=None)))
    absorbed, norms = plain.absorbed(False)
    root = absorbed.source.root()
    norms = least_squares.column_norms(root[:, :-1]) if norms is None else norms
    if dropped is None:
        lost = native.factor_columns(root, native.COLLINEAR * norms).collinear
    else:
        lost = np.isin(plain.layout.names, list(dropped))
    typical = np.where(norms > 0, norms / np.sqrt(design.source.rows), 1)
    root, mixes = root[:, :-1] / typical, np.eye(len(places))[:, lost]
    mixes[~lost] = -np.linalg.lstsq(root[:, ~lost], root[:, lost], rcond=0)[0]
    # What rounding leaves of a collinear column must stay within the slack, on every row.
    mixes /= np.maximum(1, 30 / SLACK * np.linalg.norm(root @ mixes, axis=0))
    mixes[np.abs(mixes) < 1e-12] = 0
    weights = np.zeros((len(design.layout.names), count))
    draws = np.random.default_rng(1).uniform(1, 2, (mixes.shape[1], count))
    weights[places] = mixes @ draws / typical[:, None]
    return weights


def effects_for(design: Design, weights: Floats, *explained: Floats) -> list[Floats]:
    """By set and level: the effects that add up to each of `explained`, and then their part in
    each null direction. That has a random normalisation, which shows up a row that joins two parts
    of the network that the data left apart.
    """
    if not design.effects:
        return []
    generator, disk = np.random.default_rng(0), design.held.disk
    draws = [generator.normal(size=(one.levels, weights.shape[1])) for one in design.effects]
    probes = empty(disk, (design.source.rows, weights.shape[1]))
    for span in spans(disk, len(probes)):
        probes[span] = _sums(design, weights, draws, span)
    columns, effects, threads = (
        [*explained, *probes.T],
        design.sorted_effects,
        design.source.threads,
    )
    in_twos = [  # as the core takes them
        native.recover_effects(native.Rows(columns[at : at + 2]), effects, threads)
        for at in range(0, len(columns), 2)
    ]
    solved = [np.hstack(parts) for parts in zip(*in_twos, strict=True)]
    for values, draw in zip(solved, draws, strict=True):
        values[:, len(explained) :] = draw - values[:, len(explained) :]
    return solved


def _sums(design: Design, weights: Floats, effects: Sequence[Floats], rows: slice) -> Floats:
    sums = np.zeros((len(design.block.y[rows]), weights.shape[1]))
    for column, own in zip(design.block.columns, weights, strict=True):
        if own.any():
            sums += np.outer(column[rows], own)
    for values, effect in zip(effects, design.effects, strict=True):
        for codes in effect.codes:
            part = values.take(codes[rows], axis=0)
            sums += part if effect.values is None else part * effect.values[rows, None]
    return sums


@dataclass(frozen=True)
class Limits:
    """A row that is parallel to a separated one in the null directions is a multiple of it, plus
    something finite. So its index has the same limit.
    """

    null: RowSums
    rising: Floats  # those directions in which the index rises without end, each of length one

    @classmethod
    def of(cls, given: FormulaDesign, separated: Mask, final: Design, fitted: Fitted) -> Limits:
        """`given` has the separated rows, and `final` and `fitted` have none."""
        block, disk, names, kept = given.block, given.held.disk, given.layout.names, ~separated
        effects = given.effects.of_rows(kept)
        source = given.held.with_columns(y=ones(int(kept.sum())), weights=None, offset=None)
        rest, weights = (
            replace(given, source=source, effects=effects),
            np.zeros((len(names), _DIRECTIONS)),
        )
        if fitted.dropped_terms or final.layout.names != names:
            rest = rest.with_columns(x=[rows_of(disk, column, kept) for column in block.columns])
            weights = null_weights(rest, _DIRECTIONS)
        values = effects_for(rest, weights)

        def rising(span: slice) -> pd.DataFrame:
            signs = separated[span] * outcome_sides(given, span)
            found = _sums(given, weights, values, span)[signs != 0] * signs[signs != 0, None]
            return pd.DataFrame(_unit_length(found[~is_zero(found)]).round(8)).drop_duplicates()

        rays = pd.concat(map(rising, spans(disk, len(block)))).drop_duplicates().to_numpy()
        effects_of_sets = list(zip(given.coders, values, strict=True))
        return cls(RowSums(given.encoder, given.real_units, names, weights, effects_of_sets), rays)

    def of_own_rows(self, given: Design) -> Floats:
        effects = [values for _, values in self.null.effects]
        return _sums(given, self.null.weights, effects, slice(None))

    def sides(self, one: Floats, other: Floats) -> Floats:
        """For rows that are the sum of two parts: 1 or -1 if the index runs up or down, 0 if it is
        finite, and NaN if the fit does not say.
        """
        sides = self._sides(one + other)
        first, second = (self._sides(part[np.isnan(sides)]) for part in (one, other))
        sides[np.isnan(sides)] = np.where(first == second, first, np.nan)
        return sides

    def _sides(self, sums: Floats) -> Floats:
        from scipy.spatial import KDTree

        sides = np.where(is_zero(sums), 0, np.nan)
        rows = np.flatnonzero(np.isnan(sides) & np.isfinite(sums).all(axis=1))
        if rows.size and self.rising.size:
            rays, directions = KDTree(self.rising), _unit_length(sums[rows])
            for side in (1, -1):
                distances = rays.query(side * directions, distance_upper_bound=SLACK)[0]
                sides[rows[np.isfinite(distances)]] = side
        return sides


def outcome_sides(design: Design, rows: slice = slice(None)) -> Floats:
    """Which way each row's index runs, if it is separated."""
    return np.where(design.block.y[rows] == design.family.upper_bound, 1.0, -1.0)


def is_zero(sums: Floats) -> Mask:
    return np.asarray((np.abs(sums) <= SLACK).all(axis=1))


def _unit_length(sums: Floats) -> Floats:
    return np.asarray(sums / np.linalg.norm(sums, axis=1, keepdims=True))
