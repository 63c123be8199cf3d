"""Checks a formula call's arguments, and sends it down the route that suits its data."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from dyadreg._errors import InputError
from dyadreg._formula import split
from dyadreg._formula.expression import expression
from dyadreg._formula.recipe import Recipe, array_column, dyad_columns, option
from dyadreg._formula.table import Table
from dyadreg._inference.result import Result
from dyadreg._limits import thread_count
from dyadreg._pipeline.call import Options, na_is_missing
from dyadreg._pipeline.in_memory import fit_in_memory
from dyadreg._pipeline.inputs import DaskStream, FileStream, as_files, is_dask, load
from dyadreg._pipeline.predict import Predictor
from dyadreg._pipeline.streamed import Stream, fit_streamed, unsupported_in_streams
from dyadreg._types import Floats
from dyadreg._variance.kinds import Vcov, request


def run(
    family: str,
    formula: str,
    data: Any,
    dyad: tuple[str, str],
    per_row: dict[str, Any],
    where: str | None,
    vcov: Vcov,
    bipartite: bool,
    threads: int | None,
    progress: bool | None,
) -> tuple[Result, Predictor]:
    """`per_row` holds the weights and the offset, as the user gave them."""
    recipe = Recipe(family, split.parse(formula), dyad_columns(dyad), bool(bipartite))
    if family != "ols" and recipe.formula.instrumented:
        raise InputError(f"Instruments are available for ols, but not for {family}.")
    options = Options(request(vcov), thread_count(threads), progress)
    condition = None if where is None else expression(where, "condition", "where condition")

    def complete(columns: list[Any]) -> Recipe:
        weights, offset = (
            option(per_row.get(name), name, columns) for name in ("weights", "offset")
        )
        return replace(recipe, weights=weights, offset=offset, where=condition)

    files = as_files(data)
    if is_dask(data) or (files and files.in_batches):
        # Dask runs a task on each core already.
        stream: Stream = (
            FileStream(files) if files else DaskStream(data, thread_count(threads or 1))
        )
        recipe = complete(stream.names)
        options = replace(options, request=request(vcov, unsupported_in_streams(recipe)))
        return fit_streamed(recipe, stream, options)

    arrays = {
        array_column(name): value
        for name, value in per_row.items()
        if value is not None and not isinstance(value, str)
    }
    notes: tuple[str, ...] = ()
    if files:
        opened = files.open()
        recipe = complete(opened.names)
        table = load(opened, recipe, [name for name in recipe.columns if name not in arrays])
        notes = opened.notes
        if na_is_missing(one for ids in recipe.read_ids(table) for one in ids.ids or ()):
            recipe = replace(recipe, missing_ids=recipe.missing_ids | {"NA"})
    else:
        table = Table.of(data)
        recipe = complete(table.names)
    return fit_in_memory(recipe, _with_arrays(table, arrays), options, notes)


def predict(predictor: Predictor, data: Any) -> Floats:
    predictor.require_possible()
    files = as_files(data)
    if is_dask(data) or (files and files.in_batches):
        raise InputError("predict needs its rows in memory. Call it on each part of the data.")
    if files:
        columns = predictor.columns or list(predictor.recipe.dyad)
        return predictor(load(files.open(), predictor.recipe, columns))
    return predictor(Table.of(data))


def _with_arrays(table: Table, arrays: dict[str, Any]) -> Table:
    for name, values in arrays.items():
        if len(values) != table.rows:
            raise InputError(f"The data has {table.rows:,} rows, but {name} has {len(values):,}.")
    return table.with_columns({name: partial(arrays.get, name) for name in arrays})
