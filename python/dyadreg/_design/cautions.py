"""Checks that a call's text has met the data as the user meant it to."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from dyadreg._design.spec import Spec
from dyadreg._engine.design import determines
from dyadreg._errors import InputError, listing
from dyadreg._formula.categories import lookalike_warning
from dyadreg._formula.expression import Expression
from dyadreg._formula.other_rows import RowPairs
from dyadreg._formula.parse import groups_of
from dyadreg._formula.table import Table
from dyadreg._native.records import Effect
from dyadreg._rows.sample import require_some_rows


@dataclass(frozen=True)
class Sought:
    """Each text that an expression looked for in its columns, and whether some row had it."""

    found: dict[tuple[Expression, str], bool] = field(default_factory=dict)
    alike: dict[tuple[Expression, str], str] = field(default_factory=dict)  # as in `Comparer`

    def __add__(self, other: Sought) -> Sought:
        both = self.found | other.found
        found = {key: is_met or self.found.get(key, False) for key, is_met in both.items()}
        return Sought(found, self.alike | other.alike)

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
        for (used, text), held in self.alike.items():
            if not self.found[used, text] and (used, held) not in self.found:
                raise InputError(
                    f"No row has {text!r}, which {used.text} looks for, but some have {held!r}. "
                    "Spell it as the data does, or leave it out if it is another value."
                )
        try:
            require_some_rows(rows, dropped)
        except InputError as error:
            raise InputError(" ".join([str(error), *self.warnings()])) from None


def sought_on(table: Table, expressions: Iterable[Expression]) -> Sought:
    met = [(used, used.memo(table).comparer) for used in expressions if not used.bare]
    return Sought(
        {(used, text): found for used, one in met for text, found in one.found.items()},
        {(used, text): held for used, one in met for text, held in one.alike.items()},
    )


def lookalike_warnings(spec: Spec, levels: Mapping[Expression, Iterable[Any]]) -> list[str]:
    """The ids have a warning of their own."""
    others = (factor for factor in levels if not (factor.bare and factor.text in spec.dyad.whole))
    found = (lookalike_warning(factor, levels[factor]) for factor in others)
    return list(dict.fromkeys(filter(None, found)))


def require_unpooled(spec: Spec, effects: Sequence[Effect], pairs: RowPairs) -> None:
    """If ids restart in each village, an effect for ego alone joins different people."""
    dyad = spec.dyad
    shared = [name for name in dyad.first if name in dyad.second]
    for term, effect in zip(spec.formula.effects, effects, strict=True) if shared else ():
        names = {factor.text for factor in groups_of(term)}
        for end, codes in ((dyad.first, pairs.first), (dyad.second, pairs.second)):
            if names >= set(end).difference(shared) and not determines(effect, codes):
                raise InputError(
                    f"Each effect of {effect.name} joins units from several values of "
                    f"{listing(shared)}. For the units' own effects, write "
                    f"{'^'.join([*shared, effect.name])}. To join them, put the id in I(...)."
                )
