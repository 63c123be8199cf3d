"""Random expressions, each with its text and its value in one row. None is a gap.

The values follow docs/formulas.md, and use nothing of dyadreg.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

OR, AND, NOT, COMPARISON, SUM, PRODUCT, SIGN, POWER, ATOM = range(9)
ARITHMETIC = {
    "+": operator.add, "-": operator.sub, "*": operator.mul,
    "/": operator.truediv, "//": operator.floordiv, "%": operator.mod,
}  # fmt: skip
COMPARISONS = {
    "==": operator.eq, "!=": operator.ne, "<": operator.lt,
    "<=": operator.le, ">": operator.gt, ">=": operator.ge,
}  # fmt: skip
METHODS = dict(zip(COMPARISONS, ["eq", "ne", "lt", "le", "gt", "ge"], strict=True))
FUNCTIONS = {"log": np.log, "sqrt": np.sqrt, "np.floor": np.floor, "np.sign": np.sign}

NUMBERS = ["real", "holed", "single", "small", "unsigned", "whole"]
FLAGS = ["flag", "maybe", "dummy"]
TEXTS = ["word", "kind"]
WORDS = ["ore", "food", "a & b", "wool|~"]
LITERALS = [0, 1, 2, 3, 100, 0.1, 0.5, 2.0, 1e-06]


@dataclass(frozen=True)
class Node:
    text: str
    binding: int = field(repr=False)
    at: Callable = field(repr=False)
    columns: frozenset = field(default=frozenset(), repr=False)
    tested: frozenset = field(default=frozenset(), repr=False)  # for gaps, which then drop no row
    single: bool = field(default=False, repr=False)  # holds the values of a float32 column

    def within(self, binding):
        """With brackets only where they are needed, so that precedence is tested."""
        return self.text if self.binding >= binding else f"({self.text})"

    def in_model(self, row):
        lacking = any(row[name] is None for name in self.columns - self.tested)
        return None if lacking else self.at(row)


def made(text, binding, at, *parts):
    columns = frozenset().union(*(part.columns for part in parts))
    return Node(text, binding, at, columns, frozenset().union(*(part.tested for part in parts)))


def strict(text, binding, function, *parts):
    """A gap in any part is a gap in the whole."""

    def at(row):
        values = [part.at(row) for part in parts]
        with np.errstate(all="ignore"):
            value = None if None in values else function(*values)
        return None if isinstance(value, float) and math.isnan(value) else value

    return made(text, binding, at, *parts)


def column(name):
    return Node(name, ATOM, lambda row: row[name], frozenset([name]), single=name == "single")


def literal(value):
    return Node(repr(value), ATOM, lambda _: value)


def arithmetic(symbol, a, b):
    def value(x, y):
        if symbol in ("//", "%") and y == 0:
            return None
        if symbol != "/" and isinstance(x, int) and isinstance(y, int):
            return ARITHMETIC[symbol](int(x), int(y))
        return float(ARITHMETIC[symbol](np.float64(x), np.float64(y)))

    binding = SUM if symbol in "+-" else PRODUCT
    return strict(f"{a.within(binding)} {symbol} {b.within(binding + 1)}", binding, value, a, b)


def power(a, exponent):
    return strict(f"{a.within(ATOM)}**{exponent}", POWER, lambda x: math.prod([x] * exponent), a)


def minus(a):
    return replace(strict(f"-{a.within(SIGN)}", SIGN, operator.neg, a), single=a.single)


def absolute(a):
    return replace(strict(f"abs({a.text})", ATOM, abs, a), single=a.single)


def function(name, a):
    return strict(f"{name}({a.text})", ATOM, lambda x: float(FUNCTIONS[name](float(x))), a)


def filled(name, value):
    def at(row):
        return value if row[name] is None else row[name]

    node = replace(column(name), tested=frozenset([name]))
    return replace(node, text=f"{name}.fillna({value})", at=at)


def chosen(condition, a, b):
    def at(row):
        met = condition.at(row)
        return None if met is None else a.at(row) if met else b.at(row)

    return made(f"np.where({condition.text}, {a.text}, {b.text})", ATOM, at, condition, a, b)


def compared(symbol, a, b, as_method=False):
    def seen(value, side, other):
        rounded = side.single or (other.single and not side.columns)
        return float(np.float32(value)) if rounded else value

    def value(x, y):
        return COMPARISONS[symbol](seen(x, a, b), seen(y, b, a))

    if as_method:
        return strict(f"{a.within(ATOM)}.{METHODS[symbol]}({b.text})", ATOM, value, a, b)
    return strict(f"{a.within(SUM)} {symbol} {b.within(SUM)}", COMPARISON, value, a, b)


def connected(symbol, a, b):
    decisive, binding = (True, OR) if symbol in ("|", "or") else (False, AND)

    def at(row):
        values = [a.at(row), b.at(row)]
        return decisive if decisive in values else None if None in values else not decisive

    return made(f"{a.within(binding)} {symbol} {b.within(binding)}", binding, at, a, b)


def chained(low, middle, high):
    both = connected("and", compared("<", low, middle), compared("<=", middle, high))
    text = f"{low.within(SUM)} < {middle.within(SUM)} <= {high.within(SUM)}"
    return replace(both, text=text, binding=COMPARISON)


def negated(symbol, a):
    plain = a.binding == COMPARISON and a.text.split()[0] in NUMBERS + TEXTS
    plain = plain and a.text.split()[1] not in ARITHMETIC
    inner = a.within(NOT if symbol == "not " or plain else ATOM)
    return strict(symbol + inner, NOT, operator.not_, a)


def among(a, values, form):
    def value(x):
        each = (compared("==", replace(a, at=lambda _: x), literal(one)) for one in values)
        return any(one.at(None) for one in each) != (form == "not in")

    if form == "isin":
        return strict(f"{a.within(ATOM)}.isin({values})", ATOM, value, a)
    return strict(f"{a.within(SUM)} {form} {values}", COMPARISON, value, a)


def is_gap(name):
    node = replace(column(name), tested=frozenset([name]), single=False)
    return replace(node, text=f"isna({name})", at=lambda row: row[name] is None)


def starts(name, start):
    text = f"{name}.str.startswith({start!r})"
    return strict(text, ATOM, lambda word: word.startswith(start), column(name))


@dataclass
class Grammar:
    """`pick` chooses one of a list. Every expression uses a column."""

    pick: Callable

    def constant(self):
        return literal(self.pick(LITERALS))

    def operand(self, depth):
        return self.number(depth) if self.pick([False, True, True]) else self.constant()

    def number(self, depth):
        pick, number, operand, below = self.pick, self.number, self.operand, max(depth - 1, 0)
        leaves = [
            lambda: column(pick(NUMBERS + FLAGS)),
            lambda: column(pick(NUMBERS)),
            lambda: filled(pick(NUMBERS), pick([0, 2, 0.1])),
        ]
        symbols = list(ARITHMETIC)
        branches = [
            lambda: arithmetic(pick(symbols), number(below), operand(below)),
            lambda: arithmetic(pick(symbols), operand(below), number(below)),
            lambda: arithmetic(pick(symbols), self.condition(below), self.condition(below)),
            lambda: power(number(below), pick([2, 0])),
            lambda: minus(number(below)),
            lambda: absolute(number(below)),
            lambda: function(pick(list(FUNCTIONS)), number(below)),
            lambda: chosen(self.condition(below), operand(below), operand(below)),
            lambda: self.condition(below),
        ]
        return pick(leaves[:1] + branches if depth else leaves)()

    def condition(self, depth):
        pick, number, operand, below = self.pick, self.number, self.operand, max(depth - 1, 0)
        symbols, forms = list(COMPARISONS), ["in", "not in", "isin"]

        def some(values):
            return [pick(values) for _ in range(pick([1, 2, 3, 0]))]

        def text():
            return column(pick(TEXTS))

        leaves = [
            lambda: column(pick(FLAGS)),
            lambda: compared(pick(symbols), number(below), operand(below), pick([False, True])),
            lambda: compared(pick(symbols), self.constant(), number(below)),
            lambda: compared(pick(symbols), text(), literal(pick(WORDS))),
            lambda: compared(pick(symbols), text(), text()),
            lambda: chained(self.constant(), number(below), operand(below)),
            lambda: among(number(below), some(LITERALS), pick(forms)),
            lambda: among(text(), some(WORDS), pick(forms)),
            lambda: starts(pick(TEXTS), pick(["o", "wo"])),
            lambda: is_gap(pick(NUMBERS + FLAGS + TEXTS)),
        ]
        branches = [
            lambda: connected(pick(["&", "and"]), self.condition(below), self.condition(below)),
            lambda: connected(pick(["|", "or"]), self.condition(below), self.condition(below)),
            lambda: negated(pick(["~", "not "]), self.condition(below)),
        ]
        return pick(leaves + 4 * branches if depth else leaves)()
