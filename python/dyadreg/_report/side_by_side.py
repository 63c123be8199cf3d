"""Several models side by side: the table of `etable`, and what maketables asks of a model."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Protocol

import pandas as pd

from dyadreg._errors import InputError, listing
from dyadreg._inference import cautions
from dyadreg._inference.inference import Inference
from dyadreg._inference.kinds import KindName
from dyadreg._postfit.hypothesis import without_spaces
from dyadreg._report.document import (
    STATISTICS,
    UNDEFINED,
    Cell,
    Document,
    Figure,
    Grid,
    Row,
    goodness,
    visible,
    wald_or_f,
)
from dyadreg._report.report import LEVEL, credits_of, keys_by_value, model_name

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
# Python would read these without complaint, but not as R does.
_ONLY_IN_R = re.compile(r"\[:\w+:\]|(?<!\\)\\[<>]")


class Result(Protocol):
    """All that the table asks of a fit."""

    @property
    def _inference(self) -> Inference: ...

    def _warn(self, check: Callable[..., list[str]], *arguments: Any) -> None: ...


@dataclass(frozen=True)
class _ModelColumn:
    """What is shown of one result. Only `_column` reads the result itself."""

    outcome: str
    terms: dict[str, Cell]
    effects: dict[str, Cell]
    call: dict[str, str | None]  # these three by the name of their row
    strengths: dict[str, str | None]
    statistics: dict[str, str | None]
    errors: list[str]  # the label of each kind shown
    starred: str  # the kind behind the stars
    caveats: list[str]
    credits: dict[str, str]


def compare(
    results: Mapping[str, Result],
    kinds: KindName | Sequence[KindName] | None,
    labels: Mapping[str, str] | None,
    keep: str | Sequence[str] | None,
    digits: int,
) -> Document:
    """A column for each result, under its key."""
    if isinstance(digits, bool) or not (
        isinstance(digits, int | Integral) and 0 <= digits <= _MOST_DIGITS
    ):
        raise InputError(f"digits must be a whole number from 0 to {_MOST_DIGITS}, not {digits!r}.")
    names, asked = _Labels(labels), _asked(kinds)
    columns = {}
    for head, result in results.items():
        try:
            columns[head] = _column(result, asked, names, int(digits))
        except InputError as error:
            raise InputError(f"In column {head}: {error}") from None

    terms = _spelled_alike({head: one.terms for head, one in columns.items()}, ":")
    term_labels = {term: names.of_term(term) for own in terms.values() for term in own}
    term_rows, merged_terms = _by_label(terms, _kept(term_labels, keep), ())
    effects = _spelled_alike({head: one.effects for head, one in columns.items()}, "^")
    effect_labels = {name: names.of_effect(name) for own in effects.values() for name in own}
    effect_rows, merged_effects = _by_label(effects, effect_labels, ("no",))
    blocks = (
        term_rows,
        _facts([one.call for one in columns.values()]) + effect_rows,
        _facts([one.strengths for one in columns.values()])
        + _facts([one.statistics for one in columns.values()]),
    )
    heads = _row("", ((head, one.outcome) for head, one in columns.items()))
    table = Grid(heads, tuple(tuple(block) for block in blocks if block), of_models=True)

    shown = {line.strip("()[]{}<>") for row in term_rows for cell in row[1:] for line in cell}
    notes = [
        _key(columns) if term_rows else "",
        *(meaning for word, meaning in _MEANINGS.items() if word in shown),
        *merged_terms,
        *merged_effects,
        *_caveats(columns),
        _methods(columns) if term_rows else "",
    ]
    return Document((table,), tuple(visible(note) for note in notes if note))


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


def _column(result: Result, asked: list[KindName], names: _Labels, digits: int) -> _ModelColumn:
    inference = result._inference.shown
    fitted, call = inference.fitted, inference.description
    kinds: list[Any] = [*asked] or [inference.headline]
    starred = next(
        kind for kind in (inference.headline, "calibrated", "jackknife", *kinds) if kind in kinds
    )
    for kind in kinds:
        result._warn(cautions.for_errors, inference, kind)
    errors = [inference.variance(kind).standard_errors().tolist() for kind in kinds]
    table = inference.table(starred)
    terms = {
        term: _estimate(estimate, p_value, own, digits)
        for term, estimate, p_value, *own in zip(
            fitted.terms, table.estimate, table.p_value, *errors, strict=True
        )
    }
    caveats = [
        *map(inference.caveat, kinds),
        fitted.bias.note if fitted.bias else None,
        _about_stars(inference, starred),
    ]
    return _ModelColumn(
        outcome=names.of(call.outcome),
        terms=terms | dict.fromkeys(fitted.dropped_terms, (_DROPPED,)),
        effects={name: ("yes",) for name, _ in inference.effects},
        call={
            "Model": model_name(inference),
            "Where": call.where and call.where.replace("\n", " "),
            "Weights": call.weights and names.of(call.weights),
            "Offset": call.offset and names.of(call.offset),
        },
        strengths={
            f"Effective F, {term}": Figure(wald_or_f(f))
            for term, f in inference.effective_f(starred).items()
        }
        | {"Hansen's test, p": _overid(inference, starred)},
        statistics=_statistics(inference),
        errors=list(map(inference.full_label, kinds)),
        starred=starred,
        caveats=list(filter(None, caveats)),
        credits=credits_of(inference, kinds),
    )


def _overid(inference: Inference, kind: str) -> str | None:
    if not inference.is_overidentified:
        return None
    test = inference.overid(kind)
    return Figure(f"{test.p_value:.3f}") if test.defined else UNDEFINED


def _about_stars(inference: Inference, kind: str) -> str | None:
    term = inference.anderson_rubin_term(kind)
    if term and inference.confidence_set(LEVEL, kind) is not None:
        return f"The stars of {term} are from Anderson and Rubin's test."
    if (inference.without_t_test(kind) | inference.untestable).any():
        return "A term has no test and no stars if its first stage is weak or few units carry it."
    return None


def _statistics(inference: Inference) -> dict[str, str | None]:
    found: dict[str, str | None] = {
        "Rows": Figure(f"{inference.fitted.rows:,}"),
        "Units": Figure(f"{len(inference.real_units):,}"),
    }
    for name in ("r2", "within_r2", "pseudo_r2"):  # the others are in the outcome's units, and wide
        label = Figure(STATISTICS[name][0].upper() + STATISTICS[name][1:])
        if (value := getattr(inference.fitted.statistics, name)) is None:
            found[label] = None
        else:
            found[label] = Figure(goodness(name, value)) if math.isfinite(value) else UNDEFINED
    return found


def _estimate(value: float, p_value: float, errors: list[float], digits: int) -> Cell:
    stars = "*" * sum(p_value < level for level in _STARS)
    bracketed = (
        Figure(marks[0] + _rounded(error, digits) + marks[1])
        for error, marks in zip(errors, _BRACKETS, strict=False)
    )
    return Figure(_rounded(value, digits, errors) + stars), *bracketed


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


def _row(name: str, cells: Iterable[Cell]) -> Row:
    return tuple(
        tuple(line if isinstance(line, Figure) else visible(line) for line in cell)
        for cell in [(name,), *cells]
    )


def _facts(columns: list[dict[str, str | None]]) -> list[Row]:
    """A row for each fact that some column has."""
    names = dict.fromkeys(name for facts in columns for name in facts)
    rows = (
        _row(name, ((fact,) if (fact := facts.get(name)) else () for facts in columns))
        for name in names
    )
    return [row for row in rows if any(row[1:])]


def _spelled_alike(
    columns: dict[str, dict[str, Cell]], separator: str
) -> dict[str, dict[str, Cell]]:
    """Each product under its first spelling, since x:z is z:x. A level's colons are left alone."""
    first: dict[tuple[str, ...], str] = {}

    def spelling(name: str) -> str:
        parts = [name] if "::" in name else sorted(_split(name, separator))
        return first.setdefault(tuple(parts), name)

    return {
        head: {spelling(name): cell for name, cell in cells.items()}
        for head, cells in columns.items()
    }


def _by_label(
    columns: dict[str, dict[str, Cell]], labels: dict[str, str], absent: Cell
) -> tuple[list[Row], list[str]]:
    """A row for each label. As in fixest, names from different fits may share one: with a note."""
    rows, notes = [], []
    for label, names in keys_by_value(labels.items()).items():
        found = {}
        for head, cells in columns.items():
            if len(own := [name for name in names if name in cells]) > 1:
                raise InputError(
                    f"In column {head}, {' and '.join(own)} would share the row {label!r}. "
                    "Give them different labels."
                )
            if own:
                found[head] = own[0]
        row = (cells[found[head]] if head in found else absent for head, cells in columns.items())
        rows.append(_row(label, row))
        if len(names) > 1:
            notes.append(f"The row {label} is {_which(found)}.")
    return rows, notes


def _which(by_head: dict[str, str]) -> str:
    """What all the columns have; or else each thing, with the columns that have it."""
    heads = keys_by_value(by_head.items())
    if len(heads) == 1:
        return next(iter(heads))
    return "; ".join(f"{text} in {', '.join(own)}" for text, own in heads.items())


def _key(columns: dict[str, _ModelColumn]) -> str:
    parts = ["Standard errors."]
    by_place = zip(*(one.errors for one in columns.values()), strict=True)
    for marks, labels in zip(_BRACKETS.values(), by_place, strict=False):
        parts.append(f"In {marks}: {_which(dict(zip(columns, labels, strict=True)))}.")
    levels = ", ".join(f"{'*' * count} p<{p}" for count, p in enumerate(_STARS, 1))
    starred = _which({head: one.starred for head, one in columns.items()})
    return " ".join([*parts, f"Stars ({levels}) use {starred}."])


def _caveats(columns: dict[str, _ModelColumn]) -> list[str]:
    heads = keys_by_value((head, text) for head, one in columns.items() for text in one.caveats)
    return [
        caveat if len(own) == len(columns) else f"In {', '.join(own)}: {caveat}"
        for caveat, own in heads.items()
    ]


def _methods(columns: dict[str, _ModelColumn]) -> str:
    credits: dict[str, dict[str, str]] = {}
    for head, one in columns.items():
        for method, credit in one.credits.items():
            credits.setdefault(method, {})[head] = credit
    return " ".join(["Methods.", *(f"{name}: {_which(own)}." for name, own in credits.items())])


# fixest's `dict` and `keep`: what the rows are called, and which are shown


class _Labels:
    """Keys that name nothing are passed over, since one dictionary serves many tables."""

    def __init__(self, given: Mapping[str, str] | None) -> None:
        given = {} if given is None else given
        if not isinstance(given, Mapping) or not all(
            isinstance(text, str) and text.strip() for pair in given.items() for text in pair
        ):
            raise InputError('labels must be a dict from names to text, such as {"x": "Distance"}.')
        self._given = given
        self._by_key = {_bare(name): label for name, label in given.items()}

    def of(self, name: str) -> str:
        return self._given.get(name) or self._by_key.get(_bare(name), name)

    def of_effect(self, name: str) -> str:
        groups, is_slopes, variable = name.removesuffix("]]").partition("[[")
        if is_slopes and self.of(name) == name:
            return f"{self._by_parts(groups, '^', '-')} slopes in {self.of(variable)}"
        return f"{self._by_parts(name, '^', '-')} {'slopes' if is_slopes else 'effects'}"

    def of_term(self, name: str) -> str:
        category, is_level, rest = name.partition("::")
        if not is_level or self.of(name) != name:
            return self._by_parts(name, ":", " × ")
        # A level may hold a colon, so what follows one is a variable only if it has a label.
        level, _, by = rest.rpartition(":")
        if level and self.of(by) != by:
            return f"{self._level(category, level)} × {self.of(by)}"
        return self._level(category, rest)

    def _level(self, category: str, level: str) -> str:
        name = f"{category}::{level}"
        if self.of(name) != name or self.of(category) == category:
            return self.of(name)
        return f"{self.of(category)} = {level}"

    def _by_parts(self, name: str, separator: str, joint: str) -> str:
        parts = _split(name, separator)
        labels = list(map(self.of, parts))
        return self.of(name) if self.of(name) != name or labels == parts else joint.join(labels)


def _kept(labels: dict[str, str], keep: str | Sequence[str] | None) -> dict[str, str]:
    """The terms, with their labels, that any pattern takes. They stay in the models' order."""
    if keep is None:
        return labels
    patterns: Sequence[Any] = keep if isinstance(keep, list | tuple) else [keep]
    if not patterns or not all(isinstance(pattern, str) for pattern in patterns):
        raise InputError(f"keep must be a regular expression or a list of them, not {keep!r}.")
    taken = {name for pattern in patterns for name in _taken(labels, pattern)}
    return {name: label for name, label in labels.items() if name in taken}


def _taken(labels: dict[str, str], pattern: str) -> list[str]:
    flags = next(one for one in ("!%", "%!", "!", "%", "") if pattern.startswith(one))
    body = pattern.removeprefix(flags)
    hint = " To match a name as it is written, pass it through re.escape."
    if found := _ONLY_IN_R.search(body):
        raise InputError(
            f"keep takes Python's regular expressions, which lack {found[0]}. "
            r"Write a class such as [0-9], or \b for the edge of a word."
        )
    try:
        search = re.compile(body).search
    except re.error as error:
        raise InputError(f"In keep, {pattern!r} is no regular expression: {error}.{hint}") from None
    texts = {name: name if "%" in flags else label for name, label in labels.items()}
    if taken := [name for name, text in texts.items() if bool(search(text)) != ("!" in flags)]:
        return taken
    if not flags and any(map(search, labels)):
        hint = f" It is sought in the labels. For the original names, write {'%' + pattern!r}."
    elif not any(body in text for text in texts.values()) or "!" in flags:
        hint = ""
    raise InputError(f"In keep, {pattern!r} takes none of: {listing(texts.values(), 12)}.{hint}")


def _bare(name: str) -> str:
    return "Intercept" if name == "(Intercept)" else without_spaces(name).replace("`", "")


def _split(name: str, separator: str) -> list[str]:
    """Only outside brackets and backticks."""
    parts, depth, is_quoted = [""], 0, False
    for char in name:
        is_quoted ^= char == "`"
        depth += 0 if is_quoted else (char in "([") - (char in ")]")
        if char == separator and not depth and not is_quoted:
            parts.append("")
        else:
            parts[-1] += char
    return parts


# What maketables asks of a model, for its own ETable

DEFAULT_STATISTICS = ("N", "units", "se_type")
STATISTIC_LABELS = {"units": "Units", "pairs": "Pairs", "model": "Model"}


def coefficient_table(inference: Inference) -> pd.DataFrame:
    table = inference.table(None, LEVEL)
    columns = {
        "b": table.estimate,
        "se": table.std_error,
        "t": table.statistic,
        "p": table.p_value,
        "ci95l": table.conf_low,
        "ci95u": table.conf_high,
    }
    return pd.DataFrame(columns, pd.Index(inference.fitted.terms, name="Coefficient"))


def statistic(inference: Inference, key: str) -> int | str | None:
    fitted = inference.fitted
    statistics: dict[str, int | str] = {
        "N": fitted.rows,
        "units": len(inference.real_units),
        "pairs": fitted.meats.pairs.pairs,
        "model": model_name(inference),
        "se_type": inference.full_label(inference.headline),
    }
    if inference.description.cluster:
        del statistics["pairs"]  # those counted are pairs of clusters
    return statistics.get(key)


def effects(inference: Inference) -> str | None:
    return "+".join(name for name, _ in inference.effects) or None
