"""A formula call on batches. Ids and categories are settled over all of them before any sum."""

from __future__ import annotations

import contextlib
import operator
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from dyadreg._data.block import Block, Layout
from dyadreg._data.ids import Id
from dyadreg._data.units import Units
from dyadreg._errors import InputError, listing
from dyadreg._formula.expression import Expression
from dyadreg._formula.functions import Categories
from dyadreg._formula.recipe import Recipe, array_column
from dyadreg._formula.screen import BadRow, Screened, build_block, screen
from dyadreg._formula.table import Table
from dyadreg._formula.terms import Levels, TermEncoder
from dyadreg._inference.result import Result, sample_of
from dyadreg._models.design import Design, Separated
from dyadreg._models.estimate import estimate
from dyadreg._pipeline.call import Options, describe, na_is_missing, na_notes, require_some_rows
from dyadreg._pipeline.predict import Predictor
from dyadreg._sums.stream import Batches, StreamSource, require_known
from dyadreg._variance.kinds import Unsupported

# Categories can make a batch hundreds of times wider, so its columns are built in slices.
_BLOCK_CELLS = 2**23

_NO_REFITS = Unsupported(
    ("jackknife", "corrected"),
    "For Poisson, logit and instruments it needs real refits, which need the rows in memory. "
    'Use vcov="dyadic", or vcov="onestep" for an approximate jackknife, or load the data.',
)


class Stream(Protocol):
    from_files: bool
    source_class: type[StreamSource]

    @property
    def names(self) -> list[Any]: ...

    @property
    def notes(self) -> tuple[str, ...]: ...

    def batches(self, recipe: Recipe, columns: list[str], options: Options) -> Batches: ...

    def first_batch(self, recipe: Recipe) -> Any: ...

    def changed(self) -> list[Path]: ...


def unsupported_in_streams(recipe: Recipe) -> Unsupported | None:
    """Refuse at once what a stream cannot fit, and return the variances that it cannot give."""
    if recipe.formula.effects:
        raise InputError(
            "Fixed effects cannot be absorbed in batches. Write small ones as terms, such as "
            "C(year), or load the data into memory."
        )
    for name in ("weights", "offset"):
        if array_column(name) in recipe.columns:
            raise InputError(f"For data in batches, {name} must be a column or an expression.")
    for used in recipe.expressions:
        if not used.is_row_wise:
            raise InputError(
                f"{used.text} depends on the other rows, so each batch would get its own version. "
                "Compute it beforehand as a column, or load the data into memory."
            )
    return None if recipe.family == "ols" and not recipe.formula.instrumented else _NO_REFITS


def fit_streamed(recipe: Recipe, stream: Stream, options: Options) -> tuple[Result, Predictor]:
    try:
        return _fit(recipe, stream, options)
    except InputError as error:
        if changed := stream.changed():
            raise InputError(f"{listing(changed)} changed during the fit. {error}") from None
        raise


def _fit(recipe: Recipe, stream: Stream, options: Options) -> tuple[Result, Predictor]:
    first_batch = stream.first_batch(recipe)  # so that an unknown column costs no pass
    survey = _survey_ids(recipe, stream, options)
    if stream.from_files and na_is_missing(survey.first | survey.second):
        recipe = replace(recipe, missing_ids=recipe.missing_ids | {"NA"})
        survey = _Ids(survey.first - {"NA"}, survey.second - {"NA"}, survey.rows)
    recipe = recipe.knowing_ids(survey.first, survey.second)
    units = Units.of(survey.first, survey.second, recipe.bipartite)

    batches = stream.batches(recipe, recipe.columns, options)
    encoder, layout = _settle_terms(recipe, first_batch, batches, options.threads)
    prepare = _Prepare(recipe, encoder, units, layout)
    source = stream.source_class(batches, prepare, units, options.threads, survey.rows)
    model = estimate(Design(recipe.family, source, layout), options.request.needs)
    assert not isinstance(model, Separated)

    fitted = model.fitted
    sample = sample_of(source.rows, source.receipt.dropped, None)
    description = describe(recipe, sample, na_notes(fitted.units.labels.tolist(), stream.notes))
    predictor = Predictor(recipe, encoder, fitted.terms, fitted.coef, fitted.units)
    return Result(model, description, options.request, options.threads), predictor


@dataclass
class _Ids:
    first: set[Id | None]
    second: set[Id | None]
    rows: int


def _survey_ids(recipe: Recipe, stream: Stream, options: Options) -> _Ids:
    """Reads only the two id columns, so it also finds units whose rows will all be dropped."""

    def step(batch: Any, seen: _Ids | None, threads: int) -> _Ids:
        seen, table = seen or _Ids(set(), set(), 0), Table.of(batch)
        for ids, column in zip((seen.first, seen.second), recipe.read_ids(table), strict=True):
            ids.update(column.distinct(threads)[0])
        seen.rows += table.rows
        return seen

    survey = stream.batches(recipe, list(recipe.dyad), options).fold(
        step, lambda a, b: _Ids(a.first | b.first, a.second | b.second, a.rows + b.rows)
    )
    require_some_rows(survey.rows if survey else 0, {})
    assert survey is not None
    return survey


@dataclass(frozen=True)
class _Found:
    """What some batches show of the terms. One with no row left shows nothing, not even types."""

    levels: dict[Expression, Levels]
    example: dict[str, Any] | None  # one row that is used
    dropped: Counter[str]

    def __add__(self, other: _Found) -> _Found:
        a, b = self.levels, other.levels
        levels = a | b | {f: a[f].merge(b[f]).within_limit(f) for f in a.keys() & b.keys()}
        return _Found(levels, self.example or other.example, self.dropped + other.dropped)


def _settle_terms(
    recipe: Recipe, first_batch: Any, batches: Batches, threads: int
) -> tuple[TermEncoder, Layout]:
    """Categories take a pass of their own, because their levels are those of the rows used."""

    def look(batch: Any, before: _Found | None, threads: int) -> _Found:
        screened, encoder = screen(recipe, Table.of(batch), threads), TermEncoder(recipe.formula)
        table, found = screened.table, _Found({}, None, screened.dropped)
        if table.rows:
            values = {factor: encoder.value(factor, table) for factor in encoder.factors()}
            levels = {f: Levels.of(f, v) for f, v in values.items() if isinstance(v, Categories)}
            example = {name: table.series(name).take([0]) for name in recipe.columns}
            found = _Found(levels, example, screened.dropped)
        return before + found if before else found

    found = _Found({}, None, Counter())
    with contextlib.suppress(BadRow):  # a whole pass will meet it again, and say where it is
        found = look(first_batch, None, threads)
    if found.levels or found.example is None:
        found = batches.fold(look, operator.add) or found
    require_some_rows(found.example is not None, found.dropped)
    levels = {factor: one.intended(factor) for factor, one in found.levels.items()}
    encoder = TermEncoder(recipe.formula, levels, settled=True)
    return encoder, encoder.encode(Table.of(found.example), None)[0]


@dataclass(frozen=True)
class _Prepare:
    recipe: Recipe
    encoder: TermEncoder
    units: Units
    layout: Layout

    def __call__(self, batch: Any, threads: int) -> tuple[Iterable[Block], Counter[str]]:
        screened, width = screen(self.recipe, Table.of(batch), threads), len(self.layout.names)
        widens = width > len(self.recipe.columns) + 1
        parts = screened.slices(_BLOCK_CELLS // width) if widens else [screened]
        return (self._block(part, threads) for part in parts), screened.dropped

    def _block(self, screened: Screened, threads: int) -> Block:
        first = require_known(self.units.encode(screened.first, 0, threads))
        second = require_known(self.units.encode(screened.second, 1, threads))
        if not screened.table.rows:
            empty = np.empty((0, len(self.layout.names)))
            return Block(np.empty(0), [empty], first, second, len(self.units))
        return build_block(
            self.recipe, self.encoder, screened, first, second, len(self.units), threads
        )[1]
