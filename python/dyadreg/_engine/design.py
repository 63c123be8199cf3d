"""A model's rows, columns and effects, from whatever the user had."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from dyadreg import _native as native
from dyadreg._data.block import Block, Layout
from dyadreg._data.units import Units
from dyadreg._engine.effects import NO_EFFECTS, EffectRank, Effects
from dyadreg._errors import InputError
from dyadreg._native.records import Family
from dyadreg._sources.held import HeldSource
from dyadreg._sources.source import Source
from dyadreg._types import Codes, Floats, Mask


class NeedsCopy(Exception):
    """Passes over a stream are not enough for this fit."""


@dataclass(frozen=True)
class Description:
    """The call in words, for its reports."""

    model: str  # a family's name; or, for another library's result, a name for people
    formula: str | None = None
    outcome: str = "y"
    dyad: tuple[str, str] = ("i", "j")
    cluster: tuple[str, str] | None = None
    shared: str | None = None  # in the place of `cluster`, once its column is found to cross units
    time: str | None = None
    weights: str | None = None
    offset: str | None = None
    where: str | None = None
    notes: tuple[str, ...] = ()  # facts that the summary should state
    warnings: tuple[str, ...] = ()  # about what the call's text met in the data
    expected_drops: tuple[str, ...] = ("filtered",)  # reasons that call for no warning


@dataclass(frozen=True)
class GivenFit:
    """Someone else's estimate. The design's columns are then its scores, and the outcome is 1."""

    coef: Floats
    hessian: Floats


@dataclass(frozen=True, kw_only=True)
class Design:
    family: Family
    source: Source
    layout: Layout
    description: Description
    effects: Effects = NO_EFFECTS
    dropped: Mapping[str, int] = field(default_factory=dict)  # before the source, by reason
    used: Mask | None = None  # among the rows given, if they were in memory
    separations: tuple[tuple[Self, Mask], ...] = ()  # each earlier design, and the rows it lost
    strict: bool = False  # whether a collinear column is an error, and is not dropped
    given: GivenFit | None = None
    clusters: Units | None = None  # that the blocks' codes stand for, until they are applied
    # If the source's units are clusters: the real units, and each held row's two.
    members: Units | None = None
    member_ends: tuple[Codes, Codes] | None = None
    # If they cross the units: their values, and each one's block if there are refits.
    shared: Units | None = None
    blocks: Codes | None = None
    periods: Units | None = None
    lags_outcome: bool = False  # whether the formula has a lag of it

    def without_separated(self, rows: Mask) -> Self:
        """Built again, since units, levels and transforms all belong to the rows used."""
        raise NotImplementedError

    @property
    def is_held(self) -> bool:
        return isinstance(self.source, HeldSource)

    @property
    def held(self) -> HeldSource:
        assert isinstance(self.source, HeldSource)  # a stream is copied for what needs this
        return self.source

    @property
    def block(self) -> Block:
        return self.held.block

    def with_columns(self, **columns: Any) -> Self:
        return replace(self, source=self.held.with_columns(**columns))

    @property
    def real_units(self) -> Units:
        return self.members or self.source.units

    @property
    def ends(self) -> tuple[Codes, Codes]:
        return self.member_ends or (self.block.first, self.block.second)

    @property
    def sorted_effects(self) -> native.SortedEffects:
        return self.effects.for_core(self.source.rows)

    @property
    def downdates_are_exact(self) -> bool:
        return self.family.linear and not self.effects and not self.layout.instrumented

    def only(self, places: Sequence[int]) -> Self:
        source = self.source.mapped(lambda block, _: block.select(places))
        return replace(self, source=source, layout=self.layout.only(places))

    def without_columns(self, names: Collection[str]) -> Self:
        if not names:
            return self
        return self.only([at for at, name in enumerate(self.layout.names) if name not in names])

    def regressing(self, mix: Floats, places: Sequence[int]) -> Self:
        """The model on some columns of a mix of all, and then of y, as a first stage is."""

        def rearrange(block: Block, threads: int) -> Block:
            outcome = block.combine(mix[:-1], threads) + mix[-1] * block.y
            return replace(block.select(places), y=outcome)

        layout = Layout(tuple(self.layout.names[place] for place in places))
        return replace(self, source=self.source.mapped(rearrange), layout=layout)

    def absorbed(self, stiff: bool | None = None) -> tuple[Self, Floats | None]:
        """With the effects partialled out of the rows; and the columns' norms from before."""
        if not self.effects:
            return self, None
        rows, threads = self.block.rows(), self.source.threads
        norms = np.sqrt(native.normal_equations(rows, threads).gram.diagonal())
        if not np.isfinite(norms).all():
            self.source.explain_non_finite()
            raise InputError("A column is too large to square safely. Rescale it.")
        rest = native.partial_out(rows, self.sorted_effects, stiff, threads)
        width = len(norms)
        return self.with_columns(x=[rest[:, :width]], y=rest[:, width]), norms

    def effect_rank(self) -> EffectRank:
        return self.effects.rank(len(self.layout.names))
