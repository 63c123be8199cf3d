"""Functions of the coefficients, as the parser builds them. Linear ones are kept as such."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dyadreg._types import Floats

FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "ln": np.log,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "abs": lambda x: x * np.sign(x.real),  # as the gradient's complex step needs it
}
_STEP = 1e-100


@dataclass(frozen=True)
class Quantity:
    form: Floats | None = None  # if it is linear: a factor for each term, and then a constant
    operation: Callable[..., Any] | None = None
    operands: Sequence[Quantity] = ()

    @property
    def constant(self) -> float | None:
        return None if self.form is None or self.form[:-1].any() else float(self.form[-1])

    def __call__(self, coef: Any) -> Any:
        """For each row of coefficients. A NaN in a term that it does not use does no harm."""
        if self.form is not None:
            used = np.flatnonzero(self.form[:-1])
            return coef[:, used] @ self.form[used] + self.form[-1]
        assert self.operation is not None
        values = [operand(coef) for operand in self.operands]
        return np.where(np.isnan(values).any(axis=0), np.nan, self.operation(*values))

    def gradient(self, coef: Floats) -> Floats:
        """An imaginary step gives the derivative with no subtraction, and so exactly."""
        if self.form is not None:
            return self.form[:-1]
        return np.asarray(self(coef + 1j * _STEP * np.eye(len(coef))).imag / _STEP)


def applied(operation: Callable[..., Any], *operands: Quantity) -> Quantity:
    constants = [operand.constant for operand in operands]
    if None in constants:
        return Quantity(None, operation, operands)
    form = np.zeros_like(operands[0].form)
    form[-1] = operation(*map(np.float64, constants))
    return Quantity(form)


def total(parts: Sequence[Quantity]) -> Quantity:
    forms = [part.form for part in parts if part.form is not None]
    if len(forms) == len(parts):
        return Quantity(sum(forms[1:], forms[0]))
    return parts[0] if len(parts) == 1 else Quantity(None, lambda *values: sum(values), parts)


def negated(part: Quantity) -> Quantity:
    return Quantity(None, np.negative, [part]) if part.form is None else Quantity(-part.form)


def product(first: Quantity, rest: Sequence[tuple[bool, Quantity]]) -> Quantity:
    """Each of the rest says whether it divides."""
    for at, (divides, other) in enumerate(rest):
        if first.form is not None and other.constant is not None:
            first = Quantity(
                first.form / other.constant if divides else first.form * other.constant
            )
        elif first.constant is not None and other.form is not None and not divides:
            first = Quantity(first.constant * other.form)
        else:
            return _chain(first, rest[at:])
    return first


def _chain(first: Quantity, rest: Sequence[tuple[bool, Quantity]]) -> Quantity:
    def multiply(value: Any, *others: Any) -> Any:
        for (divides, _), other in zip(rest, others, strict=True):
            value = value / other if divides else value * other
        return value

    return Quantity(None, multiply, [first, *(other for _, other in rest)])
