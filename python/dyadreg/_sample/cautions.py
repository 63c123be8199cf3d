"""Warnings that a call's text may not have met the data as the user meant it to."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from dyadreg._data.sample import require_some_rows
from dyadreg._engine.effects import determines
from dyadreg._errors import InputError, listing, warn
from dyadreg._formula.effect_syntax import groups_of
from dyadreg._formula.expression import Expression
from dyadreg._formula.levels import lookalike_warning
from dyadreg._formula.pair_means import RowPairs
from dyadreg._formula.table import Table, as_floats
from dyadreg._native.records import Effect
from dyadreg._sample.inputs import load
from dyadreg._sample.spec import Spec

MADE_BY_PAIRS = "dyadreg.pairs"  # a key of a frame's attrs


@dataclass(frozen=True)
class Sought:
    """Each text that an expression looked for in its columns, and whether some row had it."""

    found: dict[tuple[Expression, str], bool] = field(default_factory=dict)

    def __add__(self, other: Sought) -> Sought:
        both = self.found | other.found
        return Sought({key: found or self.found.get(key, False) for key, found in both.items()})

    def warnings(self) -> list[str]:
        absent: dict[Expression, list[str]] = {}
        for (used, text), found in self.found.items():
            if not found:
                absent.setdefault(used, []).append(repr(text))
        return [
            f"No row{'' if used.role == 'condition' else ' that is used'} has {listing(texts)}, "
            f"which {used.text} looks for. Check the spelling, the case and any spaces."
            for used, texts in absent.items()
        ]

    def require_rows(self, rows: int, dropped: Mapping[str, int]) -> None:
        """A misspelt text is the likely cause if no row is left."""
        try:
            require_some_rows(rows, dropped)
        except InputError as error:
            raise InputError(" ".join([str(error), *self.warnings()])) from None


def sought_on(table: Table, expressions: Iterable[Expression]) -> Sought:
    memos = ((used, used.memo(table)) for used in expressions if not used.bare)
    return Sought(
        {(used, text): found for used, m in memos for text, found in m.comparer.found.items()}
    )


def lookalike_warnings(spec: Spec, levels: Mapping[Expression, Iterable[Any]]) -> list[str]:
    """The ids have a warning of their own."""
    others = (factor for factor in levels if not (factor.bare and factor.text in spec.dyad.whole))
    found = (lookalike_warning(factor, levels[factor]) for factor in others)
    return list(dict.fromkeys(filter(None, found)))


def order_warnings(spec: Spec) -> list[str]:
    """For a call that dropped rows before these were computed. A condition sees all the rows."""
    return [
        f"In {used.text}, {listing(used.order_methods)} saw only the rows that were left after "
        "others were dropped, and so took rows for neighbours that are not. To use all the rows, "
        "compute it beforehand as a column."
        for used in spec.values
        if used.order_methods
    ]


def check_use_of_pairs(data: Any, opened: Any, spec: Spec) -> None:
    """`pairs` marks a frame that needs an option, without which the fit would look healthy."""
    marks = data.attrs.get(MADE_BY_PAIRS, ()) if isinstance(data, pd.DataFrame) else ()
    is_sampled = "sampled" in marks or (
        (spec.weights is None or bool(spec.lags)) and _looks_sampled(opened)
    )
    if is_sampled and spec.lags:
        raise InputError(
            f"{spec.lags[0].text} would drop most sampled pairs, since each period has its own "
            "sample. Make the pairs without non_ties."
        )
    if is_sampled and spec.weights is None:
        warn('The pairs without a tie were sampled, so the fit needs weights="weight".')
    if "bipartite" in marks and not spec.bipartite and set(spec.dyad.columns) >= {"i", "j"}:
        warn("These pairs are bipartite, and the sides share some ids. Pass bipartite=True.")


def _looks_sampled(opened: Any) -> bool:
    """A file or a merge loses the mark, but not the weights: 1 for ties, and one larger value."""
    if not {"i", "j", "tie", "weight"}.issubset(opened.names):
        return False
    try:
        table, _ = load(opened, ["tie", "weight"], {})
        ties, weights = (as_floats(table.series(name)) for name in ("tie", "weight"))
    except (InputError, ValueError, TypeError):  # the fit does not use them
        return False
    most = weights.max(initial=1)
    return bool(most > 1 and ((weights == 1) | ((weights == most) & (ties == 0))).all())


def pooling_warnings(spec: Spec, effects: Sequence[Effect], pairs: RowPairs) -> list[str]:
    """If ids restart in each village, an effect for ego alone joins different people."""
    dyad, found = spec.dyad, []
    shared = [name for name in dyad.first if name in dyad.second]
    for term, effect in zip(spec.formula.effects, effects, strict=True) if shared else ():
        names = {factor.text for factor in groups_of(term)}
        for end, codes in ((dyad.first, pairs.first), (dyad.second, pairs.second)):
            if names >= set(end).difference(shared) and not determines(effect, codes):
                found.append(
                    f"Each effect of {effect.name} joins units from several values of "
                    f"{listing(shared)}. For the units' own effects, write "
                    f"{'^'.join([*shared, effect.name])}."
                )
    return list(dict.fromkeys(found))
