"""The design of a table that no formula reads: only its ids and clusters."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from dyadreg import _native as native
from dyadreg._design.from_arrays import RawArrays, array_design
from dyadreg._design.inputs import LazyTable, in_batches
from dyadreg._design.spec import cluster_ends, dyad_ends
from dyadreg._engine import clusters
from dyadreg._engine.design import Description, Design
from dyadreg._errors import InputError
from dyadreg._formula.table import Table
from dyadreg._limits import thread_count
from dyadreg._read import read
from dyadreg._read.paths import as_files
from dyadreg._rows.block import Layout, ones
from dyadreg._rows.sample import why_no_rows


def in_memory(data: Any) -> Any:
    if in_batches(data) or LazyTable.accepts(data):
        raise InputError("This needs its rows in memory. Pass a table, or a file's path.")
    data = read(data) if as_files(data) else data
    if not hasattr(data, "keys") and not hasattr(data, "filter"):
        Table.of(data)  # which names the types that will do
        raise InputError(f"Make the {type(data).__name__} a pandas, polars or Arrow table first.")
    return data


def id_design(table: Table, dyad: Any, cluster: Any, bipartite: bool, call: Description) -> Design:
    """Without the rows that lack an id or a cluster, and with the clusters applied."""
    if not table.rows:
        raise InputError(why_no_rows({}))
    threads, ends = thread_count(None), dyad_ends(dyad, bipartite)
    groups, column = cluster_ends(cluster, ends, table.names), ones(table.rows)
    raw = RawArrays(
        column, [column], *ends.read(table, bipartite, threads), np.ones(table.rows, bool)
    )
    raw = replace(raw, clusters=groups.read(table, False, threads) if groups else ())
    for key in raw.ids:
        if (gaps := raw.ids[key].missing) is not None:
            raw = raw.without("missing_cluster" if "cluster" in key else "missing_id", gaps)
    family, layout = native.FAMILIES["ols"], Layout(("",))
    design = array_design(raw, family, bipartite, threads, layout=layout, description=call)
    call = replace(call, dyad=ends.names, cluster=groups.names if groups else None)
    return clusters.applied(replace(design, description=call), True)
