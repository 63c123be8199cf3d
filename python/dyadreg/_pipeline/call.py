"""What the two routes share: the call's options, and the record of what was done."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from dyadreg._data.ids import Id
from dyadreg._errors import InputError
from dyadreg._formula.recipe import Recipe
from dyadreg._inference.result import Description, Sample, describe_dropped
from dyadreg._variance.kinds import Request


@dataclass(frozen=True)
class Options:
    request: Request
    threads: int
    progress: bool | None


def describe(
    recipe: Recipe,
    sample: Sample,
    notes: Iterable[str],
    effects: tuple[tuple[str, int], ...] = (),
    warnings: Iterable[str | None] = (),
) -> Description:
    return Description(
        model=recipe.family,
        formula=recipe.formula.text,
        outcome=recipe.formula.outcome.text,
        dyad=recipe.dyad,
        sample=sample,
        effects=effects,
        weights=recipe.weights.text if recipe.weights else None,
        offset=recipe.offset.text if recipe.offset else None,
        where=recipe.where.text if recipe.where else None,
        notes=tuple(notes),
        warnings=tuple(message for message in warnings if message),
    )


def require_some_rows(rows: int, dropped: Mapping[str, int]) -> None:
    if not rows:
        why = f"All were dropped: {describe_dropped(dropped)}." if dropped else "The data is empty."
        raise InputError(f"No rows are left to fit. {why}")


def na_is_missing(ids: Iterable[Id | None]) -> bool:
    """In a file, the id NA is R's gap, unless other ids have two letters: then it is Namibia."""
    texts = {one for one in ids if isinstance(one, str)}
    return "NA" in texts and not any(len(one) == 2 and one.isalpha() for one in texts - {"NA"})


def na_notes(ids: Iterable[Id], notes: tuple[str, ...]) -> tuple[str, ...]:
    """Say that NA is a unit, unless the file's reader has said so."""
    if "NA" not in ids or any("Namibia" in note for note in notes):
        return notes
    return (*notes, "The id NA was taken as a unit (Namibia), not as missing.")
