"""What the engine is given: a model's rows, columns and effects, and what is asked of them."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar, cast

import numpy as np

from dyadreg import _native as native
from dyadreg._errors import InputError
from dyadreg._native.records import Effect, Family
from dyadreg._rows.block import Block, Layout
from dyadreg._rows.disk import Disk, empty, rows_of
from dyadreg._rows.ids import Units
from dyadreg._rows.source import HeldSource, KeptSource, MemorySource, Source
from dyadreg._types import Codes, Floats, Mask

Record = TypeVar("Record")

EXACT = native.EXACT_TOLERANCE
COMPARISON = "Comparison"  # the model of several fits that were joined
_WITHOUT_ROWS = ("family", "layout", "description", "members", "periods", "lags_outcome")
LONG_RUN = 12  # of dummies, which then cost more as columns than as a set of effects


class EffectRank(NamedTuple):
    rank: int
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Effects:
    sets: tuple[Effect, ...] = ()
    threads: int = 1
    disk: Disk | None = None  # where the rows are

    def __iter__(self) -> Iterator[Effect]:
        return iter(self.sets)

    def __len__(self) -> int:
        return len(self.sets)

    @cached_property
    def distinct(self) -> tuple[Effect, ...]:
        """Without any set that the others plainly span, which a sum over sets would count twice."""
        kept = self.sets
        for effect in self.sets:
            others = tuple(other for other in kept if other is not effect)
            intercepts = [other for other in others if other.values is None]
            kept = (
                others
                if effect.values is None and _is_spanned(effect, intercepts, self.disk)
                else kept
            )
        return kept

    def named(self, name: str) -> Effect:
        return next(effect for effect in self.sets if effect.name == name)

    def only_distinct(self) -> Effects:
        return self if len(self.distinct) == len(self) else replace(self, sets=self.distinct)

    def of_rows(self, kept: Mask) -> Effects:
        """The levels keep their codes, so some may have no row."""

        def taken(effect: Effect) -> Effect:
            by_row: dict[str, Any] = {
                k: v for k, v in effect._asdict().items() if isinstance(v, np.ndarray)
            }
            by_row = {name: rows_of(self.disk, values, kept) for name, values in by_row.items()}
            return effect._replace(**by_row)

        return replace(self, sets=tuple(map(taken, self.sets)))

    @property
    def have_slopes(self) -> bool:
        return any(effect.values is not None and not effect.is_signed for effect in self.sets)

    def for_core(self, rows: int) -> native.SortedEffects:
        return self._sorted if self.sets else native.SortedEffects((), rows, 1, self.disk)

    @cached_property
    def _sorted(self) -> native.SortedEffects:
        return native.SortedEffects(self.sets, self.sets[0].codes.shape[1], self.threads, self.disk)

    def release(self) -> None:
        """Free the sorted rows, which are made again if they are needed."""
        vars(self).pop("_sorted", None)

    @cached_property
    def _exact_rank(self) -> int:
        return native.effect_rank(self._sorted)

    def rank(self, columns: int) -> EffectRank:
        if not self.sets:
            return EffectRank(0)
        if self._exact_rank >= 0:
            return EffectRank(self._exact_rank)
        # In an order of their own, so that the formula's cannot matter.
        sets = sorted(self.sets, key=lambda effect: (-effect.levels, effect.name))
        exact = [effect for effect in sets if effect.values is None][:2]
        rank = replace(self, sets=tuple(exact)).rank(columns).rank
        rank += sum(one.levels - (one.values is None) for one in sets)
        rank -= sum(effect.levels - 1 for effect in exact)
        note = (
            "The effects are too entangled to count exactly. The iid variance counts the two "
            "largest sets exactly, and nearly every level of the others, so it may be too large."
        )
        return EffectRank(min(rank, self.sets[0].codes.shape[1] - columns - 1), (note,))


NO_EFFECTS = Effects()


def determines(effect: Effect, codes: Codes) -> bool:
    """Whether all the rows of a level have one code."""
    return native.determines(effect.codes, effect.levels, np.atleast_2d(codes))


def _is_spanned(effect: Effect, others: Sequence[Effect], disk: Disk | None) -> bool:
    singles = [other for other in others if len(other.codes) == 1]
    # α_i + α_j has a dummy for each end, and they may be taken in either order.
    orders = [effect.codes]
    if len(effect.codes) == 2 and singles:
        orders.append(empty(disk, effect.codes.shape, np.int32))
        np.minimum(effect.codes[0], effect.codes[1], out=orders[1][0])
        np.maximum(effect.codes[0], effect.codes[1], out=orders[1][1])
    return any(
        all(any(determines(other, end) for other in singles) for end in ends) for ends in orders
    ) or any(determines(other, effect.codes) for other in others if len(other.codes) == 2)


class NeedsCopy(Exception):
    """Passes are not enough for this fit. In parts, the argument says why."""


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


class Removed(NamedTuple):
    """By set and level, the effects that were taken from the columns, and then from the outcome."""

    names: tuple[str, ...]
    by_set: list[Floats]
    has_null: bool  # whether a last column has random effects that add up to zero in every row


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
    removed: Removed | None = None  # by `absorbed`, where that saves a solve later
    # If the rows are in parts: a few with all the levels, whose codes `effects` has.
    skeleton: Design | None = None

    def without_separated(self, rows: Mask) -> Self:
        """Built again, since units, levels and transforms all belong to the rows used."""
        raise NotImplementedError

    @property
    def is_held(self) -> bool:
        return isinstance(self.source, HeldSource)

    @property
    def held(self) -> HeldSource:
        if not isinstance(self.source, HeldSource):
            raise NeedsCopy("a step needs whole columns")
        return self.source

    @property
    def is_kept(self) -> bool:
        return isinstance(self.source, KeptSource)

    @property
    def kept(self) -> KeptSource:
        return self.source if isinstance(self.source, KeptSource) else self.held

    @property
    def outline(self) -> Design:
        """Rows that show how the units and the effects are nested."""
        return self.skeleton or self

    @property
    def parts(self) -> Design:
        """Each part as a design of its own. Rows that are held are one part."""
        if not self.skeleton:
            return self
        units, names = self.source.units, [effect.name for effect in self.effects]
        shared = {name: getattr(self, name) for name in _WITHOUT_ROWS}

        def of_part(block: Any, threads: int) -> Design:
            source, effects = MemorySource(block, units, threads), Effects(block.sets(names))
            return Design(source=source, effects=effects, member_ends=block.ends, **shared)

        return cast(Design, cast(Any, self.source).view(of_part))

    def over_parts(self, task: Callable[[Design], Any], merge: Callable[[Any, Any], Any]) -> Any:
        """For what each part's pairs show by themselves."""
        if not self.skeleton:
            return task(self)
        from dyadreg._stream.parted import summed

        return summed(task, self.parts, merge=merge)

    @property
    def block(self) -> Block:
        return self.held.block

    def with_columns(self, **columns: Any) -> Self:
        return replace(self, source=self.kept.with_columns(**columns))

    @property
    def real_units(self) -> Units:
        return self.members or self.source.units

    @property
    def ends(self) -> tuple[Codes, Codes]:
        return self.member_ends or (self.block.first, self.block.second)

    @property
    def sorted_effects(self) -> native.SortedEffects:
        return self.effects.for_core(self.held.rows)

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

    def absorbed(
        self, stiff: bool | None = None, keeps_effects: bool = False
    ) -> tuple[Self, Floats | None]:
        """With the effects partialled out of the rows; and the columns' norms from before."""
        if not self.effects:
            return self, None
        if self.skeleton:
            from dyadreg._engine.on_parts import absorbing

            on_workers, sizes = absorbing.absorbed(self)
            return replace(self, source=on_workers), sizes
        rows, threads = self.block.rows(), self.source.threads
        norms = np.sqrt(native.normal_equations(rows, threads).gram.diagonal())
        if not np.isfinite(norms).all():
            self.source.explain_non_finite()
            raise InputError("A column is too large to square safely. Rescale it.")
        width, levels = len(norms), sum(effect.levels for effect in self.effects)
        # Predictions need the effects, which for three sets would take a second solve.
        has_null = self.family.linear and len(self.effects) > 2 and self.block.weights is None
        has_null &= not self.strict and width % 4 < 3  # it is free in a register's spare lane
        is_wanted = has_null or (width >= LONG_RUN and 4 * levels <= self.source.rows)
        if keeps_effects and is_wanted and not self.held.disk:
            rest, by_set = native.absorb(rows, self.sorted_effects, stiff, has_null, threads)
        else:
            rest, by_set = native.partial_out(rows, self.sorted_effects, stiff, threads), []
        source = self.held.with_columns(x=[rest[:, :width]], y=rest[:, width])
        removed = Removed(self.layout.names, by_set, has_null) if by_set else None
        return replace(self, source=source, removed=removed), norms

    def effect_rank(self) -> EffectRank:
        if self.skeleton and self.effects:
            from dyadreg._engine.on_parts import absorbing

            return absorbing.effect_rank(self)
        return self.effects.rank(len(self.layout.names))


class Need(enum.Flag):
    """What a variance may use, besides the bread and the scores' sums by pair and by unit."""

    NOTHING = 0
    INFORMATION = enum.auto()  # the Gram and the dispersion; they cost nothing where they exist
    DIRECTED = enum.auto()  # sums by each end, and by ordered pair
    ROW_MEAT = enum.auto()
    REFITS = enum.auto()  # β_(g) - β, and the same for any blocks of a cluster column
    SHARES = enum.auto()  # of the terms' information, where a few units have nearly all
    PAIR_DELETIONS = enum.auto()  # sums over each pair's shift, by the local formula
    UNIT_SCORES = enum.auto()  # each T_g
    SCORES = enum.auto()  # of each row, for an average


@dataclass(frozen=True)
class Capability:
    """It lists what a model has, so a new need is refused until someone supplies it."""

    meets: Need
    why_not: str = ""  # for any other need, with the way out
    unasked: Need = Need.INFORMATION  # met whatever the call asks for

    @property
    def has_scores(self) -> bool:
        return Need.ROW_MEAT in self.meets


_FROM_SCORES = Need.DIRECTED | Need.ROW_MEAT
_WITH_REFITS = Capability(
    _FROM_SCORES | Need.INFORMATION | Need.REFITS | Need.PAIR_DELETIONS,
    "It is for models that cannot be refitted.",
)
_WITH_HETERO = Capability(
    _WITH_REFITS.meets, _WITH_REFITS.why_not, Need.INFORMATION | Need.ROW_MEAT
)


def capability_with_refits(family: Family) -> Capability:
    return _WITH_HETERO if iid_has_units(family) else _WITH_REFITS


def scores_alone(why_not: str, can_refit: bool = False) -> Capability:
    meets = _FROM_SCORES | Need.UNIT_SCORES
    if can_refit:
        return Capability(meets | Need.REFITS | Need.PAIR_DELETIONS, why_not, Need.UNIT_SCORES)
    return Capability(meets, why_not, Need.NOTHING)


def iid_has_units(family: Family) -> bool:
    """Whether the iid error changes with the outcome's units, so that hetero should go with it."""
    return not family.has_dispersion and math.isnan(family.upper_bound)


@dataclass(frozen=True)
class Request:
    """None leaves a choice to the counts. `fit` returns the request with its choices made."""

    asked: tuple[str, ...]  # kinds of variance; the first is the headline
    kinds: tuple[str, ...]  # those, and the ones that come at no extra cost
    needs: Need
    capability: Capability
    progress: bool | None = False
    tolerance: float | None = EXACT
    debias: bool | None = False
    on_papers_model: Request | None = None  # takes its place for the model that the paper proves

    @property
    def allowed_error(self) -> float:
        return self.tolerance or EXACT

    @property
    def is_approximate(self) -> bool:
        return self.allowed_error > EXACT


def amended(record: Record, **fields: Any) -> Record:
    """`dataclasses.replace` in a tenth of the time, for a record that checks and caches nothing."""
    other = object.__new__(type(record))
    vars(other).update(vars(record), **fields)
    return other


def require_units(units: Units) -> None:
    if (count := len(units)) < 3:
        columns = "the two id columns" if units.noun == "unit" else "the columns in cluster"
        raise InputError(
            f"The rows used have {count} {units.noun}{'s' * (count != 1)}, and inference on pairs "
            f"needs at least 3. Check {columns}."
        )
