"""One formula for several models: c(y1, y2) ~ sw(a, b) | csw0(f, g), as in fixest."""

from __future__ import annotations

import itertools
import re
from typing import NamedTuple

from dyadreg._formula.parse import STEPWISE, outline, split, unreadable


class Models(NamedTuple):
    outcomes: list[str]
    # Each model's effects and terms: what is particular to it, and the formula after its first ~.
    right_sides: list[tuple[tuple[str, ...], str]]


def expanded(text: str) -> Models:
    first, *later = split(text, "|")
    if len(sides := split(first, "~")) != 2:
        raise unreadable(text, "it must begin with the outcomes, one ~, and terms, as in y ~ x")
    left, terms = (side.strip() for side in sides)
    listed = re.fullmatch(r"(?:c|sw)\s*(\(_*\))", outline(left))
    outcomes = _arguments(left[listed.start(1) :]) if listed else _summands(left)
    has_effects = bool(later) and len(split(later[0], "~")) == 1
    effects = _steps(later.pop(0), "no effects") if has_effects else [((), "")]
    right_sides = [
        ((*step, *own), " | ".join(filter(None, [sum_ or "1", sets, *map(str.strip, later)])))
        for (own, sets), (step, sum_) in itertools.product(effects, _steps(terms, "base"))
    ]
    if not all(outcomes):
        raise unreadable(text, "an outcome is empty")
    if len(set(outcomes)) < len(outcomes) or len(dict(right_sides)) < len(right_sides):
        raise unreadable(text, "it names one model twice")
    return Models(outcomes, right_sides)


def _steps(part: str, nothing: str) -> list[tuple[tuple[str, ...], str]]:
    """The name of each step, if there are steps; and the part at that step."""
    summands = _summands(part)
    calls = [re.fullmatch(rf"({STEPWISE})\s*(\(_*\))(\s*-.*)?", outline(one)) for one in summands]
    if not (found := [(at, call) for at, call in enumerate(calls) if call]):
        return [((), part.strip())]
    if len(found) > 1:
        raise unreadable(part, "the terms can have one sw() or csw(), and the effects another")
    ((at, call),) = found
    steps = _arguments(summands[at][slice(*call.span(2))])
    if not all(steps):
        raise unreadable(part, f"a step of {call[1]}() is empty")
    if call[1].startswith("c"):
        steps = list(itertools.accumulate(steps, "{} + {}".format))
    removed = summands[at][call.end(2) :]

    def with_step(step: str) -> str:
        return " + ".join(filter(None, [*summands[:at], step + removed, *summands[at + 1 :]]))

    return [((one or nothing,), with_step(one)) for one in [""] * call[1].endswith("0") + steps]


def _summands(text: str) -> list[str]:
    return [part.strip() for part in split(text, "+")]


def _arguments(brackets: str) -> list[str]:
    return [part.strip() for part in split(brackets[1:-1], ",")]
