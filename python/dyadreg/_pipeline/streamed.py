"""A formula call on batches. Ids and categories are settled over all of them before any sum."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from dyadreg._data.block import Block, Layout
from dyadreg._data.ids import Id
from dyadreg._data.units import Units
from dyadreg._errors import InputError
from dyadreg._formula.expression import Expression
from dyadreg._formula.functions import Categories
from dyadreg._formula.recipe import Recipe, array_column
from dyadreg._formula.screen import build_block, screen
from dyadreg._formula.table import Table
from dyadreg._formula.terms import Levels, TermEncoder
from dyadreg._inference.result import Result, sample_of
from dyadreg._models.design import Design, Separated
from dyadreg._models.estimate import estimate
from dyadreg._pipeline.call import Options, describe, na_is_missing, na_notes, require_some_rows
from dyadreg._pipeline.predict import Predictor
from dyadreg._sums.stream import Batches, StreamSource, require_known
from dyadreg._variance.kinds import Unsupported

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
    survey = _survey_ids(recipe, stream, options)
    if stream.from_files and na_is_missing(survey.first | survey.second):
        recipe = replace(recipe, missing_ids=recipe.missing_ids | {"NA"})
        survey = _Ids(survey.first - {"NA"}, survey.second - {"NA"}, survey.rows)
    text = [any(isinstance(one, str) for one in ids) for ids in (survey.first, survey.second)]
    recipe = replace(recipe, text_ids=(text[0], text[1]))
    units = Units.of(survey.first, survey.second, recipe.bipartite)

    batches = stream.batches(recipe, recipe.columns, options)
    encoder, layout = _settle_terms(recipe, stream, batches, options.threads)
    prepare = _Prepare(recipe, encoder, units, layout)
    source = stream.source_class(batches, prepare, units, options.threads, survey.rows)
    try:
        model = estimate(Design(recipe.family, source, layout), options.request.needs)
    except InputError:
        if source.receipts:
            require_some_rows(source.rows, source.receipt.dropped)
        raise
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


def _settle_terms(
    recipe: Recipe, stream: Stream, batches: Batches, threads: int
) -> tuple[TermEncoder, Layout]:
    """Categories take a pass of their own, because their levels are those of the rows used."""
    encoder = TermEncoder(recipe.formula)

    def levels_in(batch: Any, threads: int) -> tuple[dict[Expression, Levels], Table]:
        table = screen(recipe, Table.of(batch), threads).table
        values = {factor: encoder.value(factor, table) for factor in encoder.factors()}
        found = {f: Levels.of(f, v) for f, v in values.items() if isinstance(v, Categories)}
        return found, table

    def merge(a: dict[Expression, Levels], b: dict[Expression, Levels]) -> dict[Expression, Levels]:
        return a | b | {f: a[f].merge(b[f]).within_limit(f) for f in a.keys() & b.keys()}

    found, sample = levels_in(stream.first_batch(recipe), threads)
    if found:
        encoder.levels = (
            batches.fold(lambda batch, seen, n: merge(seen or {}, levels_in(batch, n)[0]), merge)
            or {}
        )
        if not all(levels.seen for levels in encoder.levels.values()):
            raise InputError(
                "No rows are left to fit: all are filtered out or have missing values."
            )
    return encoder, encoder.encode(sample.take(np.zeros(sample.rows, dtype=bool)), None)[0]


@dataclass(frozen=True)
class _Prepare:
    recipe: Recipe
    encoder: TermEncoder
    units: Units
    layout: Layout

    def __call__(self, batch: Any, threads: int) -> tuple[Block, Counter[str]]:
        screened = screen(self.recipe, Table.of(batch), threads)
        first = require_known(self.units.encode(screened.first, 0, threads))
        second = require_known(self.units.encode(screened.second, 1, threads))
        if not screened.table.rows:
            empty = np.empty((0, len(self.layout.names)))
            return Block(np.empty(0), [empty], first, second, len(self.units)), screened.dropped
        layout, block = build_block(
            self.recipe, self.encoder, screened, first, second, len(self.units), threads
        )
        if layout != self.layout:
            raise InputError("A column is numbers in some batches and categories in others.")
        return block, screened.dropped
