"""Where a stream's rows are kept: nowhere, in parts, in one copy on disk, or in memory."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from dyadreg._design import in_parts
from dyadreg._design.build import FormulaDesign, build, table_design
from dyadreg._design.copied import CopiedRows
from dyadreg._design.inputs import load
from dyadreg._design.spec import Spec
from dyadreg._design.streamed import Stream, StreamRows
from dyadreg._engine.design import NeedsCopy
from dyadreg._errors import warn
from dyadreg._formula.table import Table
from dyadreg._limits import require_memory
from dyadreg._progress import progress_bar
from dyadreg._rows.block import Block
from dyadreg._stream.batches import StreamSource
from dyadreg._stream.dask import DaskSource
from dyadreg._stream.dask_tasks import current_client
from dyadreg._stream.disk_parts import DiskParts
from dyadreg._stream.parts import concatenated
from dyadreg._stream.temporary_files import temporary_disk, temporary_folder
from dyadreg._stream.workers import workers_of

Result = TypeVar("Result")
Work = Callable[[FormulaDesign], Result]

LEAST_ROWS = 1_000_000  # fewer are done sooner in one piece


def on_stream(spec: Spec, data: Any, work: Work[Result]) -> Result:
    """By passes over the batches if those are enough; else on workers, or on a copy of the rows."""
    if spec.needs_whole_rows:
        temporary_folder()  # so that a bad one costs no pass
    stream = Stream(spec, data)
    if not spec.needs_whole_rows:
        with contextlib.suppress(NeedsCopy):
            return work(build(StreamRows(stream)))
    if stream.rows >= LEAST_ROWS and _client_for(data):
        try:
            return _in_parts(stream, work, False)
        except NeedsCopy as cause:
            warn(f"This fit cannot stay on the workers, since {cause}. Its rows are copied here.")
    with temporary_disk() as disk:
        return work(build(CopiedRows(stream, disk)))


def with_tables(spec: Spec, data: Any, work: Work[Result]) -> Result:
    """For work that also needs the rows as they were read. The data may have any form."""
    if not isinstance(data, StreamSource):
        return _on_table(spec, load(data, spec.columns, spec.uses, spec.bipartite)[0], work)
    stream, batches = Stream(spec, data), list[Any]()  # type: ignore[arg-type]
    if stream.rows >= LEAST_ROWS:
        try:
            return _in_parts(stream, work, True)
        except NeedsCopy as cause:
            why = f"These averages cannot be taken in parts, since {cause}."
        size = stream.rows * (200.0 + 32 * len(spec.columns))
        require_memory(size, f"{why} Loading {stream.rows:,} rows", "Use a simpler model.")
        warn(f"{why} Their rows are loaded into this process's memory.")
    stream.source.collect(lambda batch, _: batch, batches.append)
    return _on_table(spec, Table.of(concatenated(batches)), work)


def _on_table(spec: Spec, table: Table, work: Work[Result]) -> Result:
    design = table_design(spec, table)
    if design.block.places is not None:  # its columns have the dropped rows too
        design = replace(design, source=design.source.mapped(Block.packed))
    return work(design)


def _client_for(data: Any) -> Any:
    return isinstance(data, DaskSource) and current_client()


def _in_parts(stream: Stream, work: Work[Result], keeps_tables: bool) -> Result:
    spec, client = stream.coder.spec, _client_for(stream.source)
    in_parts.require_suitable(spec)
    if client:
        with workers_of(client, spec.request.progress) as workers:
            return work(build(in_parts.PartRows(stream, workers, keeps_tables)))
    with temporary_disk() as disk, progress_bar(spec.request.progress, "Fitting", "passes") as show:
        keeper = DiskParts(disk, spec.threads, show)
        return work(build(in_parts.PartRows(stream, keeper, keeps_tables)))
