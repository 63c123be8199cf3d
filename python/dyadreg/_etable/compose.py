"""From fits to the table's rows and notes."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

from dyadreg._errors import InputError
from dyadreg._etable.names import Labels, in_one_order, kept
from dyadreg._etable.table import Cell, Comparison, Figure, Line, Row
from dyadreg._fit import Fit
from dyadreg._inference.inference import Inference
from dyadreg._inference.kinds import KindName
from dyadreg._report import figures
from dyadreg._report.columns import visible
from dyadreg._report.figures import UNDEFINED
from dyadreg._report.report import credits_of, model_name

_BRACKETS = {"()": "parentheses", "[]": "brackets", "{}": "braces", "<>": "angle brackets"}
_STARS = (0.1, 0.05, 0.01)
_MOST_DIGITS = 12
_MOST_DECIMALS = 6  # unless more were asked for; a smaller number takes a power of ten
_DROPPED = "dropped"
_MEANINGS = {
    _DROPPED: "A dropped term was collinear, and has no estimate.",
    UNDEFINED: "An error is undefined where its variance is not positive, or where deleting some "
    "unit leaves no estimate. An undefined test gives no stars.",
}


@dataclass(frozen=True)
class _Column:
    head: str
    inference: Inference
    kinds: Sequence[str]
    starred: str  # the kind behind the stars
    cells: dict[str, Cell]  # by term
    effects: dict[str, Cell]


def compose(
    fits: dict[str, Fit],
    kinds: KindName | Sequence[KindName] | None,
    labels: Mapping[str, str] | None,
    keep: str | Sequence[str] | None,
    digits: int,
) -> Comparison:
    if isinstance(digits, bool) or not (
        isinstance(digits, int | Integral) and 0 <= digits <= _MOST_DIGITS
    ):
        raise InputError(f"digits must be a whole number from 0 to {_MOST_DIGITS}, not {digits!r}.")
    names, asked = Labels(labels), _asked(kinds)
    columns = [_column(head, fit, asked, int(digits)) for head, fit in fits.items()]
    columns = _spelled_alike(_spelled_alike(columns, "cells", ":"), "effects", "^")
    terms = kept({term: names.of_term(term) for one in columns for term in one.cells}, keep)
    term_rows, merged_terms = _by_label(columns, terms, lambda one: one.cells, ())
    effects = {name: names.of_effect(name) for one in columns for name in one.effects}
    effect_rows, merged_effects = _by_label(columns, effects, lambda one: one.effects, ("no",))
    shown = {
        line.number if isinstance(line, Figure) else line
        for row in term_rows
        for cell in row[1:]
        for line in cell
    }
    notes = [
        _key(columns) if term_rows else "",
        *(meaning for word, meaning in _MEANINGS.items() if word in shown),
        *merged_terms,
        *merged_effects,
        *_caveats(columns),
        _methods(columns) if term_rows else "",
    ]
    head = [(one.head, names.of(one.inference.description.outcome)) for one in columns]
    blocks = (term_rows, [*_calls(columns, names), *effect_rows], _statistics(columns))
    return Comparison(
        _row("", head),
        tuple(tuple(block) for block in blocks if block),
        tuple(visible(note) for note in notes if note),
    )


def _asked(kinds: KindName | Sequence[KindName] | None) -> list[KindName]:
    if kinds is None:
        return []
    listed = list(kinds) if isinstance(kinds, list | tuple) else [kinds]
    are_names = all(isinstance(kind, str) and kind != "all" for kind in listed)
    if not are_names or not 1 <= len(set(listed)) == len(listed) <= len(_BRACKETS):
        raise InputError(
            f"kinds must name 1 to {len(_BRACKETS)} different kinds of variance, not {kinds!r}."
        )
    return listed  # type: ignore[return-value]


def _column(head: str, fit: Fit, asked: list[KindName], digits: int) -> _Column:
    inference = fit._inference
    kinds: list[Any] = [*asked] or [inference.headline]
    starred = next(
        kind for kind in (inference.headline, "calibrated", "jackknife", *kinds) if kind in kinds
    )
    try:
        # Through `se`, for its warnings about errors that are not to be trusted.
        errors = [fit.se(kind).tolist() for kind in kinds]
        table = inference.table(starred)
    except InputError as error:
        raise InputError(f"In column {head}: {error}") from None
    cells: dict[str, Cell] = {}
    for term, estimate, p_value, *own in zip(
        inference.fitted.terms, table.estimate, table.p_value, *errors, strict=True
    ):
        cells[term] = (
            Figure(_rounded(estimate, digits, own), stars="*" * sum(p_value < p for p in _STARS)),
            *map(Figure, (_rounded(error, digits) for error in own), _BRACKETS),
        )
    cells |= dict.fromkeys(fit.dropped_terms, (_DROPPED,))
    effects: dict[str, Cell] = {name: ("yes",) for name, _ in inference.effects}
    return _Column(head, inference, kinds, starred, cells, effects)


def _spelled_alike(columns: list[_Column], field: str, separator: str) -> list[_Column]:
    names = in_one_order((name for one in columns for name in getattr(one, field)), separator)
    renamed: list[Any] = [{names[k]: v for k, v in getattr(one, field).items()} for one in columns]
    return [replace(one, **{field: own}) for one, own in zip(columns, renamed, strict=True)]


def _decimals(value: float, digits: int) -> int:
    """Enough for two significant digits."""
    is_sized = value and math.isfinite(value)
    return max(digits, 1 - math.floor(math.log10(abs(value)))) if is_sized else digits


def _rounded(value: float, digits: int, errors: Sequence[float] = ()) -> str:
    """An estimate is shown as finely as its errors, so that they can be compared."""
    if math.isnan(value):
        return UNDEFINED
    most = max(digits, _MOST_DECIMALS)
    if _decimals(value, digits) > most or abs(value) >= 1e7:
        return f"{value:.{max(digits, 1)}e}"
    decimals = max(_decimals(one, digits) for one in (value, *errors))
    return f"{value + 0.0:.{min(decimals, most)}f}"


def _row(name: str, cells: Iterable[Sequence[Line]]) -> Row:
    return tuple(
        tuple(visible(line) if isinstance(line, str) else line for line in cell)
        for cell in [(name,), *cells]
    )


def _by_label(
    columns: list[_Column],
    labels: dict[str, str],
    cells: Callable[[_Column], dict[str, Cell]],
    absent: Cell,
) -> tuple[list[Row], list[str]]:
    """A row for each label. As in fixest, names from different fits may share one: with a note."""
    sharing: dict[str, list[str]] = {}
    for name, label in labels.items():
        sharing.setdefault(label, []).append(name)
    rows, notes = [], []
    for label, names in sharing.items():
        found = [(one, [name for name in names if name in cells(one)]) for one in columns]
        for one, own in found:
            if len(own) > 1:
                raise InputError(
                    f"In column {one.head}, {' and '.join(own)} would share the row {label!r}. "
                    "Give them different labels."
                )
        rows.append(_row(label, (cells(one)[own[0]] if own else absent for one, own in found)))
        if len(names) > 1:
            notes.append(f"The row {label} is {_which({o.head: n[0] for o, n in found if n})}.")
    return rows, notes


def _facts(facts: Mapping[str, Sequence[Line | None]]) -> list[Row]:
    return [
        _row(name, ((value,) if value else () for value in values))
        for name, values in facts.items()
        if any(values)
    ]


def _calls(columns: list[_Column], names: Labels) -> list[Row]:
    calls = [one.inference.description for one in columns]
    return _facts(
        {
            "Model": [model_name(one.inference) for one in columns],
            "Where": [call.where and " ".join(call.where.split("\n")) for call in calls],
            "Weights": [call.weights and names.of(call.weights) for call in calls],
            "Offset": [call.offset and names.of(call.offset) for call in calls],
        }
    )


def _statistics(columns: list[_Column]) -> list[Row]:
    def goodness(name: str, column: _Column) -> Line | None:
        if (value := getattr(column.inference.fitted.statistics, name)) is None:
            return None
        return Figure(figures.goodness(name, value)) if math.isfinite(value) else UNDEFINED

    return _facts(
        {
            **_first_stages(columns),
            "Rows": [Figure(f"{one.inference.fitted.rows:,}") for one in columns],
            "Units": [Figure(f"{len(one.inference.real_units):,}") for one in columns],
            **{
                label[0].upper() + label[1:]: [goodness(name, one) for one in columns]
                for name, label in figures.STATISTICS.items()
                if name.endswith("r2")  # the others are in the outcome's units, and wide
            },
        }
    )


def _first_stages(columns: list[_Column]) -> dict[str, list[Line | None]]:
    found = [one.inference.effective_f(one.starred) for one in columns]
    return {
        f"Effective F, {term}": [
            Figure(figures.statistic(own[term])) if term in own else None for own in found
        ]
        for term in dict.fromkeys(term for own in found for term in own)
    }


def _which(by_head: dict[str, str]) -> str:
    """What all the columns have; or else each thing, with the columns that have it."""
    heads: dict[str, list[str]] = {}
    for head, text in by_head.items():
        heads.setdefault(text, []).append(head)
    if len(heads) == 1:
        return next(iter(heads))
    return "; ".join(f"{text} in {', '.join(own)}" for text, own in heads.items())


def _key(columns: list[_Column]) -> str:
    parts = ["Standard errors."]
    for place, marks in zip(range(len(columns[0].kinds)), _BRACKETS.values(), strict=False):
        labels = {one.head: one.inference.full_label(one.kinds[place]) for one in columns}
        parts.append(f"In {marks}: {_which(labels)}.")
    levels = ", ".join(f"{'*' * count} p<{p}" for count, p in enumerate(_STARS, 1))
    starred = _which({one.head: one.starred for one in columns})
    return " ".join([*parts, f"Stars ({levels}) use {starred}."])


def _caveats(columns: list[_Column]) -> list[str]:
    heads: dict[str, list[str]] = {}
    for one in columns:
        bias = one.inference.fitted.bias
        own = [*map(one.inference.caveat, one.kinds), *([bias.note] if bias else [])]
        term = one.inference.anderson_rubin_term(one.starred)
        if term and one.inference.confidence_set(0.95, one.starred) is not None:
            own.append(f"The stars of {term} are from Anderson and Rubin's test.")
        elif (one.inference.without_t_test(one.starred) | one.inference.untestable).any():
            own.append(
                "A term has no test and no stars if its first stage is weak or few units carry it."
            )
        for caveat in filter(None, own):
            heads.setdefault(caveat, []).append(one.head)
    return [
        caveat if len(own) == len(columns) else f"In {', '.join(own)}: {caveat}"
        for caveat, own in heads.items()
    ]


def _methods(columns: list[_Column]) -> str:
    credits: dict[str, dict[str, str]] = {}
    for one in columns:
        for method, credit in credits_of(one.inference, one.kinds).items():
            credits.setdefault(method, {})[one.head] = credit
    return " ".join(["Methods.", *(f"{name}: {_which(own)}." for name, own in credits.items())])
