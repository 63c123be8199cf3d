"""fixest's i(): a dummy for each level but the references, or its product with a column."""

from __future__ import annotations

import datetime
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dyadreg._data.block import TermColumns
from dyadreg._errors import InputError, listing
from dyadreg._formula.expression import Expression
from dyadreg._formula.functions import Categories, Indicators
from dyadreg._formula.levels import Levels
from dyadreg._types import Floats


def with_levels_meant(indicators: Indicators, levels: Levels, factor: Expression) -> Indicators:
    known = levels.sorted()

    def meant(named: Any) -> Any:
        if named is True and isinstance(known[0], bool):
            raise InputError(
                f"In {factor.text}, True is a level, but fixest reads ref=TRUE as the first level. "
                "Write ref='TRUE' or ref='FALSE'."
            )
        if named is True:
            return known[0]
        for level in known:
            same_sort = isinstance(level, bool) or not isinstance(named, bool)
            if same_sort and (level == levels.meant(named) or _spelt(level) == named):
                return level
        raise InputError(
            f"In {factor.text}, the reference {named!r} is not among the levels of the rows used, "
            f"which are {listing(map(_spelt, known))}."
        )

    return replace(indicators, references=tuple(map(meant, indicators.references)))


def columns(value: Categories, has_constant: bool) -> Iterator[tuple[str, Floats]]:
    """Plain dummies leave out the first level if they would add up to the constant."""
    assert value.indicators is not None
    own, levels = value.indicators, value.values.cat.categories.tolist()
    codes = value.values.cat.codes.to_numpy()
    left_out = own.references or (levels[:1] if has_constant and not own.by_name else ())
    for code, level in enumerate(levels):
        if level not in left_out:
            yield _name(own, level), np.where(codes == code, own.by if own.by_name else 1.0, 0.0)


def described(factor: Expression, value: Categories, names: list[str]) -> TermColumns:
    assert value.indicators is not None
    levels = []
    for level in value.values.cat.categories.tolist():
        name = _name(value.indicators, level)
        is_number = type(level) in (int, float) and abs(level) < 2**53
        if level not in (-math.inf, math.inf):  # the never treated have no place on an axis
            levels.append((level if is_number else _spelt(level), name if name in names else None))
    return TermColumns(factor.text, tuple(names), value.indicators.name, tuple(levels))


def _name(indicators: Indicators, level: Any) -> str:
    return f"{indicators.name}::{_spelt(level)}" + f":{indicators.by_name}" * bool(
        indicators.by_name
    )


def _spelt(level: Any) -> str:
    """As R would print it."""
    if isinstance(level, bool):
        return str(level).upper()
    if level in (-math.inf, math.inf):
        return "Inf" if level > 0 else "-Inf"
    if isinstance(level, float):
        return str(np.float32(level) if np.float32(level) == level < 2**24 else level).removesuffix(
            ".0"
        )
    return str(level).removesuffix(" 00:00:00" if isinstance(level, datetime.date) else "")
