"""The regression on the instruments of any mix of the outcome and the instrumented terms.

Coefficients and shifts are linear in the mix, and meats are quadratic. So the regressions of each
variable, and of each sum of two, give all the others with no further pass over the rows.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, is_dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dyadreg._types import Floats

if TYPE_CHECKING:
    from dyadreg._engine.fitted import Fitted


@dataclass(frozen=True)
class ReducedForms:
    terms: tuple[str, ...]  # the instrumented ones
    instruments: tuple[str, ...]
    estimates: Floats  # of those terms
    own: tuple[Fitted, ...]  # of the residual at the estimates, and then of each term
    sums: tuple[Fitted, ...]  # of each two of those, scaled alike; without refits

    @property
    def excluded(self) -> Floats:
        """The rows of the identity that pick the instruments' coefficients."""
        names = self.own[0].terms
        return np.eye(len(names))[[name in self.instruments for name in names]]

    def mixed(self, mix: Floats) -> Fitted:
        scaled = mix / (scales := scales_of(self.own))
        of_own = scales**2 * scaled * (2 * scaled - scaled.sum())
        squares = [*of_own, *(a * b for a, b in itertools.combinations(scaled, 2))]
        linear = {
            name: _combined(mix, [getattr(one, name) for one in self.own])
            for name in ("coef", "refits", "block_refits")
        }
        quadratic = {
            name: _combined(squares, [getattr(one, name) for one in self.own + self.sums])
            for name in ("meats", "dispersion")
        }
        return replace(self.own[0], **linear, **quadratic)

    def first_stage(self, term: str) -> tuple[Fitted, Floats]:
        """Of what the other instrumented terms leave of it, as in Sanderson and Windmeijer.

        Also returns the combinations of its coefficients that those terms do not use up. Under iid
        errors they are uncorrelated, and of equal variance.
        """
        place, stage, excluded = self.terms.index(term), self.own[0], self.excluded
        assert stage.gram is not None
        bread = excluded @ stage.bread
        whitened = np.linalg.solve(np.linalg.cholesky(bread @ stage.gram @ bread.T), excluded)
        if len(self.terms) == 1:
            return self.own[1], whitened
        slopes = whitened @ np.column_stack([one.coef for one in self.own[1:]])
        others = np.delete(slopes, place, axis=1)
        axes, root = np.linalg.qr(others, mode="complete")
        used = len(self.terms) - 1
        explained = np.linalg.solve(root[:used], axes[:, :used].T @ slopes[:, place])
        mix = np.array([0, *np.insert(-explained, place, 1)])
        return self.mixed(mix), axes[:, used:].T @ whitened


def scales_of(own: Sequence[Fitted]) -> Floats:
    """So that in a sum of two variables, neither is lost in the other's rounding."""
    squares = np.array([one.meats.pairs.residual_squares / one.rows for one in own])
    return np.asarray(np.where(squares > 0, squares, 1) ** -0.5)


def _combined(weights: Any, parts: Sequence[Any]) -> Any:
    """The weighted sum of some records, field by field. Counts are the same in all."""
    first = parts[0]
    if is_dataclass(first) or isinstance(first, tuple):
        fields = (vars(part).values() if is_dataclass(part) else part for part in parts)
        make: Any = type(first)
        return make(*(_combined(weights, alike) for alike in zip(*fields, strict=True)))
    if np.asarray(first).dtype.kind != "f":
        return first
    return sum(weight * part for weight, part in zip(weights, parts, strict=True))
