"""The structure of dummies, sets and lags in the rows. It goes by values, and not by any name."""

from __future__ import annotations

import contextlib
import re
from typing import Any, NamedTuple

import numpy as np

from dyadreg import _native as native
from dyadreg._engine.design import LONG_RUN, Design, NeedsCopy, determines
from dyadreg._engine.fitted import Fitted
from dyadreg._errors import InputError, listing
from dyadreg._native.records import Effect, Histories
from dyadreg._rows.block import has_fractions
from dyadreg._rows.disk import Disk, empty, spans
from dyadreg._rows.ids import Units
from dyadreg._types import Codes, Floats, Integers

_MANY_DUMMIES = 4
_GLANCE = 4096  # rows, which nearly always show that a column is not what is sought
_LONGEST_LAG = 4
_MATCHING = 0.9  # the share of rows in which a lag must be the earlier outcome; gaps spoil some
_ODD = np.uint64(0x9E3779B97F4A7C15)
_NUMBER = re.compile(r"[0-9]+")


class ThreeWay(NamedTuple):
    first_by_period: Effect
    second_by_period: Effect
    pairs: Effect

    def has_repeats(self, design: Design) -> bool:
        """Whether some ordered pair has several rows in a period."""
        names = [effect.name for effect in self]

        def in_part(part: Design) -> bool:
            *sides, pairs = map(part.effects.named, names)
            counts = (_count(pairs.codes[0], s.codes[0], s.levels, part.held.disk) for s in sides)
            return min(counts) < part.source.rows

        return bool(design.over_parts(in_part, max))


class Feedback(NamedTuple):
    """How earlier outcomes reach the terms."""

    histories: Histories | None = None
    bandwidth: int = 0  # how many rows back it is followed
    lags: tuple[int, ...] = ()  # the places of the terms that are the outcome, some rows earlier
    has_level: bool = False  # whether one is a level, of which the outcome is the change


def three_way_sets(design: Design) -> ThreeWay | None:
    design = design.outline
    if len(design.effects) < 3 or len(sets := design.effects.distinct) != 3:
        return None
    by_sides = {_sides(design, effect): effect for effect in sets}
    wanted = [(True, False), (False, True), (True, True)]
    if by_sides.keys() != set(wanted):
        return None
    found = ThreeWay(*(by_sides[sides] for sides in wanted))
    pairs = _count(*design.ends, len(design.real_units), design.held.disk)
    return found if found.pairs.levels == pairs else None


def has_only_sides(design: Design) -> bool:
    """Or else a single set, or sets that are no larger than a side's."""
    sets = design.effects.distinct
    return len(sets) < 2 or all(
        len(effect.codes) == 2
        or effect.levels <= len(design.real_units)
        or sum(_sides(design, effect)) == 1
        for effect in sets
    )


def _sides(design: Design, effect: Effect) -> tuple[bool, ...]:
    """Whether a level has just one first unit, and just one second unit."""
    return tuple(determines(effect, end) for end in design.outline.ends)


def _count(codes: Integers, other: Integers, other_levels: int, disk: Disk | None) -> int:
    """Of the distinct combinations."""
    seen: Integers = np.empty(0, np.int64)
    for span in spans(disk, len(codes)):
        keys = codes[span].astype(np.int64) * other_levels + other[span]
        seen = native.code_integers([np.concatenate([seen, keys])], 1).values
    return len(seen)


def dummy_places(design: Design) -> dict[int, int]:
    """The columns that are each for the rows of one unit, if they are many; each with its end."""
    if design.skeleton:
        if np.count_nonzero(design.over_parts(_may_be_dummies, np.minimum)) >= _MANY_DUMMIES:
            raise NeedsCopy("some terms may be dummies for units")
        return {}
    ends = (_end_of_one_unit(design, column) for column in design.block.columns)
    found = {place: end for place, end in enumerate(ends) if end is not None}
    return found if len(found) >= _MANY_DUMMIES else {}


def _may_be_dummies(part: Design) -> list[bool]:
    return [not one.any() or _is_of_one_unit(part, one) for one in part.block.columns]


def as_sets(design: Design, places: dict[int, int]) -> tuple[Effect, ...]:
    """Of effects, whose values are those columns."""
    by_end: dict[int, list[Floats]] = {}
    for place, column in enumerate(design.block.columns if places else ()):
        if place in places:
            by_end.setdefault(places[place], []).append(column)
    sets: list[Effect] = []
    disk, count = design.source.disk, design.source.rows
    for columns in by_end.values():
        total = sum(columns[1:], columns[0])
        reference = total.max() - total
        for column in [*columns, reference][: len(columns) + _is_of_one_unit(design, reference)]:
            rows = np.flatnonzero(column)
            if not sets or sets[-1].values[rows].any():  # type: ignore[index]
                codes, values = empty(disk, (1, count), np.int32), empty(disk, (count,))
                codes[:] = values[:] = 0
                sets.append(Effect("dummies", codes, 0, values))
            last = sets[-1]
            last.codes[0, rows], last.values[rows] = last.levels, column[rows]  # type: ignore[index]
            sets[-1] = last._replace(levels=last.levels + 1)
    return tuple(sets)


def dummies_as_effect(design: Design) -> tuple[Effect, range] | None:
    """The longest run of 0/1 columns that share no row, if it is long. Level 0 has the rest."""
    if len(design.layout.names) < LONG_RUN or design.skeleton or design.held.disk:
        return None
    run = native.dummy_run(design.block.rows())
    has_constant = run.has_constant or any(effect.values is None for effect in design.effects)
    if run.length < LONG_RUN or not (has_constant or run.codes.all()):
        return None
    return Effect("dummies", run.codes[None], run.length + 1), range(
        run.first, run.first + run.length
    )


def _is_of_one_unit(design: Design, column: Floats) -> bool:
    return _end_of_one_unit(design, column) is not None


def _end_of_one_unit(design: Design, column: Floats) -> int | None:
    """0 or 1 if its rows have one unit at that end, and 2 if they have one at either."""
    # By end, and then at either: the units that every row so far has there.
    common: list[set[int]] | None = None
    for span in [slice(_GLANCE), *spans(design.held.disk, len(column))]:
        if not len(rows := np.flatnonzero(column[span])):
            continue
        first, second = (own[span][rows] for own in design.ends)
        common = common or [{first[0]}, {second[0]}, {first[0], second[0]}]
        ends = (first, first), (second, second), (first, second)
        common = [
            {g for g in units if ((one == g) | (other == g)).all()}
            for units, (one, other) in zip(common, ends, strict=True)
        ]
        if not common[2]:
            return None
    return next((end for end, units in enumerate(common or ()) if units), None)


def rows_in_level(design: Design, effect: Effect) -> float:
    """On average. Uneven weights count as fewer rows, by Kish's rule."""
    rows = design.source.rows if effect.values is None else int(np.count_nonzero(effect.values))
    share = 1.0
    if design.outline.block.weights is not None:
        total, squares = design.source.total(
            lambda b, _: np.array([b.prior_weights.sum(), b.prior_weights @ b.prior_weights])
        )
        share = total**2 / squares / design.source.rows
    return float(share * rows * len(effect.codes) / effect.levels)


def copies_in_level(design: Design, effect: Effect) -> float:
    """Two if each tie is listed in both directions, and the set has both rows in one level."""
    if design.skeleton:
        name = effect.name
        return float(design.over_parts(lambda d: copies_in_level(d, d.effects.named(name)), min))
    codes, y, values = effect.codes, design.block.y, effect.values
    i, j = design.ends
    here, mirror = np.flatnonzero(i == i[0]), np.flatnonzero(i == j[0])
    both_ways = here[j[here] == j[0]], mirror[j[mirror] == i[0]]
    there, back = (np.sort(codes[0, rows] + codes[-1, rows]) for rows in both_ways)
    if values is None and not np.array_equal(there, back):
        return 1  # as the first pair nearly always shows
    sums = np.zeros(3, np.uint64)
    for span in spans(design.held.disk, len(y)):
        first, second = (end[span].astype(np.int64) for end in design.ends)
        pair = np.minimum(first, second) << 32 | np.maximum(first, second)
        mixed = pair.view(np.uint64) * _ODD
        mixed = (mixed ^ mixed >> np.uint64(29)) * np.sign(first - second).view(np.uint64)
        level = (codes[0, span] + codes[-1, span] + 1) * (1 if values is None else values[span])
        # Each row then cancels its mirror image, whatever the order of the rows.
        outcome = np.where(first > second, 1 - y[span], y[span]) if effect.is_signed else y[span]
        for at, own in enumerate((np.ones(len(mixed)), outcome, level)):
            bits = (own + 0.0).view(np.uint64)
            sums[at : at + 1] += (mixed * (bits ^ bits >> np.uint64(32))).sum()
    return 1 if sums.any() else 2


def feedback_in(design: Design, fitted: Fitted) -> Feedback:
    if fitted.meats.pairs.max_multiplicity < 3 and not design.lags_outcome:
        return Feedback()
    # Where effects part a pair's rows, as by product, each part has its own history.
    finest = max(design.effects.distinct, key=lambda effect: effect.levels, default=None)
    finest = finest if finest and all(_sides(design, finest)) else None
    if not design.skeleton:
        return _feedback(design, finest and finest.codes[0])
    name = finest and finest.name

    def has_feedback(part: Design) -> bool:
        codes = name and native.code_integers([part.effects.named(name).codes[0]], 1).codes[0]
        try:
            return bool(_feedback(part, codes).bandwidth)
        except InputError:  # all the rows must settle that
            return True

    if design.over_parts(has_feedback, max):
        raise NeedsCopy("a term is a lag of the outcome")
    return Feedback()


def _feedback(design: Design, series: Any) -> Feedback:
    source = design.held
    dyads = native.Dyads(*design.ends, len(design.real_units))
    ranks = _ranks(design)
    histories = native.pair_histories(dyads, ranks, series, source.threads, source.disk)
    orders, has_level = _orders_of_lag(design, histories)
    if not (order := max(int(orders.max()), design.lags_outcome)):
        if ranks is None and series is not None:
            _require_no_shuffled_lag(design, series)
        return Feedback()
    periods = source.rows / np.count_nonzero(histories.earlier < 0)
    bandwidth = int(periods ** (1 / 3) + 1e-9) + order - 1
    return Feedback(histories, bandwidth, tuple(np.flatnonzero(orders).tolist()), has_level)


def _require_no_shuffled_lag(design: Design, series: Codes) -> None:
    y, count = design.block.y, int(series.max()) + 1

    def looks_like_one(column: Floats) -> bool:
        if not design.family.biased_by_effects:  # by values that no other column would have
            return has_fractions(y) and np.isin(column[:_GLANCE], y[y % 1 > 0]).mean() > 0.5
        if not np.isin(column[:_GLANCE], (0, 1)).all() or np.mean(column != y) < 0.15:
            return False
        # In any order of the rows, a pair's ties and their lag have sums within one of each other.
        return bool(np.mean(np.abs(np.bincount(series, column - y)) <= 1) >= 0.98)

    for name, column in zip(design.layout.names, design.block.columns, strict=True):
        if 30 <= count <= len(y) / 4 and looks_like_one(column):
            raise InputError(
                f"{name} looks like a lag of the outcome, whose bias we can correct only in the "
                "order of time. Give the periods, as numbers or dates, in time= (--time). "
                "debias=False (--no-debias) gives the plain estimates, with their bias."
            )


def _ranks(design: Design) -> Codes | None:
    """Of each row's period. Without any, the order of the rows stands for that of time."""
    if design.periods is not None:
        with contextlib.suppress(InputError):
            ranks = ranks_in_time(design.periods, "").astype(np.int32)
            return design.held.column(lambda block, _: ranks.take(block.periods))  # type: ignore
    return None


def _orders_of_lag(design: Design, histories: Histories) -> tuple[Integers, bool]:
    """By column, how many rows earlier it was the outcome, or zero; and `Feedback.has_level`."""
    y, columns = design.block.y, design.block.columns
    rows: Integers = np.linspace(0, len(y) - 1, min(len(y), 4 * _GLANCE)).astype(np.int64)
    before, has_level = rows, False
    matches = np.zeros((len(columns), _LONGEST_LAG + 1))
    matches[:, 0] = _MATCHING
    for lag in range(1, _LONGEST_LAG + 1):
        before = histories.earlier[before]
        rows, before = rows[before >= 0], before[before >= 0]
        earlier = y[before]
        some = np.flatnonzero(earlier)
        some = some[:: len(some) // 200 + 1]
        for at, column in enumerate(columns):
            may_be_level = lag == 1 and design.family.linear
            if not may_be_level and 2 * (column[rows[some]] == earlier[some]).sum() < len(some):
                continue
            # Rare ties would match on their zeros alone.
            counted = ((own := column[rows]) != 0) | (earlier != 0)
            if counted.sum() >= 20 and np.ptp(own):
                matches[at, lag] = (own == earlier)[counted].mean()
                if may_be_level:
                    is_change = np.isclose(own - column[before], earlier, 1e-6, 0) & (earlier != 0)
                    if is_change.sum() > _MATCHING * max(int(np.count_nonzero(earlier)), 20):
                        matches[at, lag], has_level = 1, True
    return np.asarray(matches.argmax(axis=1)), has_level


def ranks_in_time(periods: Units, column: str) -> Integers:
    moments = _moments(periods.labels.tolist(), column)
    order = sorted(range(len(moments)), key=moments.__getitem__)
    return np.argsort(order)


def _moments(labels: list[Any], column: str) -> list[Any]:
    """Something to sort by: numbers, dates, or texts such as wave12 and 2020q3."""
    with contextlib.suppress(ValueError):
        return [float(label) if isinstance(label, str) else label for label in labels]
    import pandas as pd

    from dyadreg._read.dates import as_dates

    if (dates := as_dates(pd.Series(labels, dtype=object), column)) is not None:
        return list(dates)
    numbers = [tuple(map(int, _NUMBER.findall(label))) for label in labels]
    is_one_pattern = len({_NUMBER.sub("0", label.casefold()) for label in labels}) == 1
    if is_one_pattern and all(len(own) == 1 or own[0] >= 1000 for own in numbers):
        return numbers
    raise InputError(
        f"The order in time of {column} cannot be told from its values, {listing(labels, 3)}. "
        "Give the periods as numbers or as dates."
    )
