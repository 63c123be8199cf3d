"""The JSON record of format 1, for reading. `_report/stored.py` writes it.

The keys that are `Added` came after 0.1.0.
"""

from __future__ import annotations

import math
from types import SimpleNamespace

from dyadreg._engine.design import EXACT
from dyadreg._report.stored import COUNTS, HEADLINE_FIGURES, RATIOS, TERM_DIAGNOSTICS
from dyadreg._store.codecs import (
    COUNT,
    FLAG,
    NUMBER,
    TEXT,
    Added,
    ByName,
    Codec,
    ListOf,
    Nullable,
    OneOf,
    Struct,
)
from dyadreg._store.schema import ANY_TEXT, DROPPED, KIND, STATISTICS, TEXTS, TWO_TEXTS

_FIGURE = Nullable(NUMBER, math.nan)


def _keys(**codecs: Codec) -> Struct:
    return Struct(SimpleNamespace, *((key, key, codec) for key, codec in codecs.items()))


_COEFFICIENTS = ListOf(
    _keys(
        term=TEXT,
        estimate=NUMBER,
        bias=Added(NUMBER),
        test=Added(OneOf(("t", "anderson_rubin", "none"), "test"), "t"),
        confidence_set=Added(ListOf(ListOf(_FIGURE, 2))),
        se=ByName(_FIGURE, KIND),
        **dict.fromkeys(HEADLINE_FIGURES + TERM_DIAGNOSTICS, _FIGURE),
    )
)
_TEST = {
    "hypothesis": TEXT,
    "kind": KIND,
    "statistic": _FIGURE,
    "df": COUNT,
    "df_denom": _FIGURE,
    "p_value": _FIGURE,
    "defined": FLAG,
}

RECORD = _keys(
    version=TEXT,
    model=TEXT,
    formula=ANY_TEXT,
    outcome=TEXT,
    dyad=TWO_TEXTS,
    bipartite=FLAG,
    cluster=Added(TWO_TEXTS),
    cluster_column=Added(TEXT),
    cluster_values=Added(COUNT),
    cluster_blocks=Added(COUNT),
    effective_f=Added(ByName(_FIGURE), {}),
    time=Added(TEXT),
    debias=Added(FLAG, False),
    where=ANY_TEXT,
    weights=ANY_TEXT,
    offset=ANY_TEXT,
    effects=ListOf(_keys(name=TEXT, levels=COUNT)),
    instruments=TEXTS,
    rows_in=COUNT,
    rows=COUNT,
    units=COUNT,
    clusters=Added(COUNT),
    periods=Added(COUNT),
    dropped=DROPPED,
    dropped_terms=TEXTS,
    headline=KIND,
    level=NUMBER,
    tolerance=Added(NUMBER, EXACT),
    coefficients=_COEFFICIENTS,
    estimates=Added(_COEFFICIENTS, ()),
    tests=ListOf(_keys(**_TEST)),
    first_stages=ListOf(_keys(term=TEXT, **_TEST)),
    diagnostics=_keys(
        **dict.fromkeys(COUNTS, COUNT),
        **dict.fromkeys(RATIOS, _FIGURE),
        jackknife_error=Added(NUMBER),
        refits=Added(COUNT),
    ),
    statistics=Added(STATISTICS),
    methods=Added(ByName(TEXT)),
    caveats=ByName(TEXT),
    notes=TEXTS,
    advice=TEXTS,
    warnings=TEXTS,
)
