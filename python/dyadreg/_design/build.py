"""The one way from a formula's rows to its design. A table in memory is a stream of one batch.

Each batch is screened, and gives its `outcome_block`, its `term_values` and its `Findings`. `build`
settles the model on the sum of those. The routes differ only in where they keep the rows.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from dyadreg._design.references import with_references
from dyadreg._design.screen import Screened, Sought, TextIds, numbers, screen
from dyadreg._design.spec import Spec
from dyadreg._engine.design import NO_EFFECTS, Design, Effects, determines
from dyadreg._errors import InputError, listing
from dyadreg._formula.categories import (
    Levels,
    absorbing_advice,
    lookalike_warning,
    lost_level_warnings,
)
from dyadreg._formula.effects import CodedLabels, EffectCoder, effect_coders
from dyadreg._formula.expression import Expression
from dyadreg._formula.functions import Categories
from dyadreg._formula.other_rows import RowPairs
from dyadreg._formula.parse import groups_of
from dyadreg._formula.table import Made, Table, as_floats
from dyadreg._formula.terms import Margins, TermEncoder, absent_margins, single_columns
from dyadreg._rows.block import MOST_PLACES, Block, Layout, ones
from dyadreg._rows.ids import KnownIds, code_ids
from dyadreg._rows.sample import require_outcomes
from dyadreg._rows.source import HeldSource, KeptSource, MemorySource, Source
from dyadreg._types import Floats, Mask

Values = dict[Expression, Any]  # of the terms' factors


@dataclass(frozen=True, kw_only=True)
class FormulaDesign(Design):
    """With what was learnt from the rows, which a prediction must repeat."""

    spec: Spec
    text_ids: TextIds
    encoder: TermEncoder
    coders: tuple[EffectCoder, ...]
    rows: FormulaRows

    @property
    def screened(self) -> Screened | None:
        return self.rows.screened

    def without_separated(self, rows: Mask) -> FormulaDesign:
        try:
            left = build(self.rows.without("separated", rows))
        except InputError as error:
            if "separated" in str(error):
                raise
            raise InputError(f"{error} Note that some rows were separated.") from None
        lost = lost_level_warnings(self.encoder.levels, left.encoder.levels)
        warnings = dict.fromkeys([*left.description.warnings, *self.description.warnings, *lost])
        return replace(left, description=replace(left.description, warnings=tuple(warnings)))


def table_design(spec: Spec, table: Table, notes: tuple[str, ...] = ()) -> FormulaDesign:
    return build(TableRows(spec, screen(spec, table, spec.threads), notes))


def build(rows: FormulaRows) -> FormulaDesign:
    spec, found = rows.spec, rows.found
    found.sought.require_rows(found.rows, found.dropped)
    if spec.formula.cohorts:
        from dyadreg._design.treatment import always_treated_rows

        if (lost := always_treated_rows(rows, spec.formula.cohorts)).any():
            return build(rows.without("always_treated", lost))
    levels = {factor: one.intended(factor) for factor, one in found.levels.items()}
    encoder = TermEncoder(spec.formula, levels, rows.states, found.single, found.margins)
    layout, source = rows.with_terms(encoder)
    coders, effects = rows.effects() if spec.formula.effects else ((), NO_EFFECTS)
    if effects:
        held = rows.skeleton.source if rows.skeleton else source
        assert isinstance(held, HeldSource)
        _require_unpooled(spec, effects, held.block)
    warnings = (*found.sought.warnings(), *_lookalike_warnings(spec, levels, coders))
    design = FormulaDesign(
        family=spec.family,
        source=source,
        layout=layout,
        description=spec.describe(rows.notes, warnings),
        effects=effects,
        dropped=found.dropped if isinstance(source, KeptSource) else {},
        used=rows.screened.used if rows.screened else None,
        clusters=rows.ids.clusters,
        periods=rows.ids.periods,
        lags_outcome=spec.lags_outcome,
        spec=spec,
        text_ids=rows.text_ids,
        encoder=encoder,
        coders=coders,
        rows=rows,
        skeleton=rows.skeleton,
    )

    def rebuilt(other: TermEncoder) -> FormulaDesign:
        layout, source = rows.with_terms(other)
        return replace(design, encoder=other, layout=layout, source=source)

    if encoder.margins or encoder.exposed_references or encoder.reference_columns:
        design = with_references(design, encoder, rebuilt)
    rows.release()
    return design


def outcome_block(spec: Spec, screened: Screened, codes: Mapping[str, Any], units: int) -> Block:
    """All but the terms."""
    table = screened.table
    weights = numbers(spec.weights, table, "weight") if spec.weights else None
    pairs = RowPairs(codes["first"], codes["second"], units, weights)
    y = numbers(spec.formula.outcome, table, "outcome", pairs)
    offset = numbers(spec.offset, table, "offset", pairs) if spec.offset else None
    if not spec.family.linear:
        require_outcomes(spec.family, y, screened.used)
    return Block(y, [], units=units, weights=weights, offset=offset, **codes)


def pairs_of(block: Block) -> RowPairs:
    return RowPairs(block.first, block.second, block.units, block.weights)


def term_values(encoder: TermEncoder, table: Table, pairs: RowPairs | None = None) -> Values:
    return {factor: encoder.value(factor, table, pairs) for factor in encoder.factors()}


def term_columns(encoder: TermEncoder, values: Values, rows: int) -> tuple[Layout, list[Floats]]:
    layout, columns, unseen = encoder.expand(values, rows)
    if unseen is not None:
        raise InputError("A category is missing, or was not there when the levels were settled.")
    return layout, columns


@dataclass(frozen=True)
class Findings:
    """What some batches show of the terms. One with no row left shows nothing, not even types."""

    rows: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    sought: Sought = field(default_factory=Sought)
    levels: dict[Expression, Levels] = field(default_factory=dict)
    single: dict[str, bool] = field(default_factory=dict)
    margins: Margins = field(default_factory=dict)
    # Only of a stream: each factor in one row that is used, and the periods that have such a row.
    example: Values = field(default_factory=dict)
    has_period: Mask = np.False_  # type: ignore[assignment]

    @classmethod
    def of(cls, spec: Spec, screened: Screened, values: Values) -> Findings:
        table, formula = screened.table, spec.formula
        if not table.rows:
            return cls(0, screened.dropped, screened.sought)
        levels = {
            factor: Levels.of(factor, value, absorbing_advice(factor, formula, values))
            for factor, value in values.items()
            if isinstance(value, Categories)
        }
        single, margins = single_columns(values, table), absent_margins(formula, table)
        return cls(table.rows, screened.dropped, screened.sought, levels, single, margins)

    def __add__(self, other: Findings) -> Findings:
        a, b = self.levels, other.levels
        return Findings(
            self.rows + other.rows,
            self.dropped + other.dropped,
            self.sought + other.sought,
            a | b | {f: a[f].merge(b[f]).within_limit(f) for f in a.keys() & b.keys()},
            self.single
            | {name: has or self.single.get(name, False) for name, has in other.single.items()},
            self.margins | other.margins,
            self.example or other.example,
            self.has_period | other.has_period,
        )


class FormulaRows(ABC):
    """The rows that a formula uses, wherever they are kept."""

    screened: Screened | None = None  # if they are in memory
    skeleton: Design | None = None  # if they are on workers
    found: Findings
    ids: KnownIds

    def __init__(self, spec: Spec, text_ids: TextIds, notes: tuple[str, ...]) -> None:
        self.spec, self.text_ids, self.notes = spec, text_ids, notes
        self.states: dict[Expression, dict[int, Any]] = {}  # as transforms have learnt them

    @abstractmethod
    def with_terms(self, encoder: TermEncoder) -> tuple[Layout, Source]: ...

    def effects(self) -> tuple[tuple[EffectCoder, ...], Effects]:
        """This and the next three need rows that are held."""
        raise NotImplementedError

    def labels(self, factor: Expression) -> CodedLabels:
        raise NotImplementedError

    def pairs(self) -> RowPairs:
        raise NotImplementedError

    def without(self, reason: str, rows: Mask) -> Self:
        raise NotImplementedError

    def release(self) -> None:  # noqa: B027
        """Free what only `build` needed."""


class TableRows(FormulaRows):
    """One batch, whose columns are used where they are."""

    screened: Screened

    def __init__(self, spec: Spec, screened: Screened, notes: tuple[str, ...]) -> None:
        super().__init__(spec, screened.text_ids, notes)
        self.screened, self._values = screened, Values()
        if screened.table.rows:
            self.ids, codes = self._once(
                "codes", code_ids, screened.ids, spec.bipartite, spec.threads
            )
            self.block = outcome_block(spec, screened, codes, len(self.ids.units))
            encoder, pairs = TermEncoder(spec.formula, states=self.states), pairs_of(self.block)
            self._values = {
                factor: encoder.value(factor, screened.table, pairs)
                for factor in encoder.factors()
                if factor not in self._whole_columns
            }
        self.found = Findings.of(spec, screened, self._values)

    def with_terms(self, encoder: TermEncoder) -> tuple[Layout, Source]:
        spec, rows = self.spec, self.screened.table.rows
        stand_ins = dict.fromkeys(self._whole_columns, ones(rows))
        layout, columns = term_columns(encoder, self._values | stand_ins, rows)
        block = replace(self.block, x=columns)
        by_name = dict(zip(layout.names, columns, strict=True))
        if not all(used.is_row_wise for used in spec.values):
            self._require_finite(block, by_name)
        if stand_ins:
            block = self._with_whole_columns(block, by_name)
        return layout, MemorySource(block, self.ids.units, spec.threads)

    def effects(self) -> tuple[tuple[EffectCoder, ...], Effects]:
        def coded() -> tuple[tuple[EffectCoder, ...], Effects]:
            spec, table, pairs = self.spec, self.screened.table, self.pairs()
            coders = effect_coders(spec.formula, spec.dyad.whole)
            sets = tuple(coder.effect(table, pairs, spec.threads) for coder in coders)
            return coders, Effects(sets, spec.threads)

        return self._once(self.spec.formula.effects, coded)

    def _once(self, name: object, make: Callable[..., Made], *arguments: Any) -> Made:
        """For all the models of a call that use these rows."""
        given = self.screened.given
        rows = given.shared is not None and np.packbits(self.screened.used).tobytes()
        return given.once((name, rows), lambda: make(*arguments))

    def labels(self, factor: Expression) -> CodedLabels:
        coded = self._values[factor].values.array
        return CodedLabels(coded.categories, coded.codes)

    def pairs(self) -> RowPairs:
        return pairs_of(self.block)

    def without(self, reason: str, rows: Mask) -> Self:
        return type(self)(self.spec, self.screened.without({reason: rows}), self.notes)

    def release(self) -> None:
        self._values.clear()
        if not self.screened.pinned:  # the terms' own values would stay beside their columns
            self.screened.table.evaluated.clear()

    def _require_finite(self, block: Block, terms: dict[str, Floats]) -> None:
        """These rows passed, so a gap can only come from what is learnt on them, as by scale()."""
        named = {"response": block.y, "weight": block.weights, "value of the offset": block.offset}
        for name, column in (named | terms).items():
            if column is not None and not np.isfinite(column).all():
                fault = f"a {name} that is not finite (make it a column to drop such rows)"
                self.screened.refuse(~np.isfinite(column), column, fault)

    @cached_property
    def _whole_columns(self) -> dict[Expression, Floats]:
        """The data's own columns that are terms as they stand, and that nothing else reads.

        They are not copied when rows are dropped, since plain sums can pass over those rows.
        """
        spec, formula, given = self.spec, self.spec.formula, self.screened.given
        rows = self.screened.table.rows
        is_plain = spec.family.linear and not formula.effects and not formula.instrumented
        if not (is_plain and rows < given.rows <= min(4 * rows, MOST_PLACES)):
            return {}
        alone = [term for term in formula.exogenous if len(term) == 1 and term[0].bare]
        others = [factor for term in formula.exogenous if term not in alone for factor in term]
        others += filter(None, [formula.outcome, spec.weights])
        read = {name for used in others for name in used.columns}
        columns = {one: given.series(one.text) for (one,) in alone if one.text not in read}
        return {one: as_floats(own) for one, own in columns.items() if own.dtype == np.float64}

    def _with_whole_columns(self, block: Block, built: dict[str, Floats]) -> Block:
        whole = {factor.text: column for factor, column in self._whole_columns.items()}
        used = self.screened.among_given
        if 2 * len(whole) < len(built) - 1:  # spreading out the others would cost more
            columns = built | {name: used.of(column) for name, column in whole.items()}
            return replace(block, x=list(columns.values()))

        def spread(column: Floats) -> Floats:
            if not column.strides[0]:
                return np.broadcast_to(column[0], len(used.kept))
            longer = np.empty(len(used.kept))
            longer[used.kept] = column
            return longer

        x = [whole[name] if name in whole else spread(column) for name, column in built.items()]
        return replace(block, x=x, places=used.places)


def _lookalike_warnings(
    spec: Spec, levels: Mapping[Expression, Levels], coders: Iterable[EffectCoder]
) -> list[str]:
    """Ids that look alike have been refused already."""
    labels: dict[Expression, Any] = {factor: one.seen for factor, one in levels.items()}
    for coder in coders:
        labels |= coder.text_labels
    others = (factor for factor in labels if not (factor.bare and factor.text in spec.dyad.whole))
    found = (lookalike_warning(factor, labels[factor]) for factor in others)
    return list(dict.fromkeys(filter(None, found)))


def _require_unpooled(spec: Spec, effects: Effects, block: Block) -> None:
    """If ids restart in each village, an effect for ego alone joins different people."""
    dyad = spec.dyad
    shared = [name for name in dyad.first if name in dyad.second]
    for term, effect in zip(spec.formula.effects, effects, strict=True) if shared else ():
        names = {factor.text for factor in groups_of(term)}
        for end, codes in ((dyad.first, block.first), (dyad.second, block.second)):
            if names >= set(end).difference(shared) and not determines(effect, codes):
                raise InputError(
                    f"Each effect of {effect.name} joins units from several values of "
                    f"{listing(shared)}. For the units' own effects, write "
                    f"{'^'.join([*shared, effect.name])}. To join them, put the id in I(...)."
                )
