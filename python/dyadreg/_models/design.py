"""What a model is asked to fit, and what it gives back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dyadreg._data.block import Block, Layout
from dyadreg._errors import InputError
from dyadreg._models.fitted import Fitted
from dyadreg._native import core
from dyadreg._sums.memory import MemorySource
from dyadreg._sums.source import Source
from dyadreg._types import Codes, Floats, Mask


@dataclass(frozen=True)
class Design:
    family: str  # "ols", "poisson" or "logit"
    source: Source
    layout: Layout
    # For each set of fixed effects: its codes, as one row or as two for α_i + α_j, and its levels.
    effects: Sequence[tuple[Codes, int]] = ()
    progress: bool | None = False

    @property
    def block(self) -> Block:
        assert isinstance(self.source, MemorySource)  # streams are refused what needs this
        return self.source.block

    @property
    def downdates_are_exact(self) -> bool:
        return self.family == "ols" and not self.effects and not self.layout.instrumented

    def only(self, places: Sequence[int]) -> Design:
        source = self.source.mapped(lambda block, _: block.select(places))
        return replace(self, source=source, layout=self.layout.only(places))

    def absorbed(self) -> tuple[Source, Floats | None]:
        """The rows with the effects partialled out, and the columns' norms from before."""
        if not self.effects:
            return self.source, None
        rows, threads = self.block.rows(), self.source.threads
        norms = np.sqrt(core.normal_equations(rows, threads)[0].diagonal())
        if not np.isfinite(norms).all():
            raise InputError("A column is too large to square safely. Rescale it.")
        rest = core.partial_out(rows, self.effects, threads)
        return self.source.mapped(lambda b, _: replace(b, x=[rest[:, :-1]], y=rest[:, -1])), norms


@dataclass(frozen=True)
class Separated:
    """Rows with no finite fit. They must be dropped, and the design built again."""

    rows: Mask


@dataclass(frozen=True)
class ModelFit:
    fitted: Fitted
    dropped_terms: tuple[str, ...] = ()
    index: Floats | None = None  # with effects: each row's fitted linear index
    first_stages: dict[str, Fitted] = field(default_factory=dict)  # by instrumented term
    instruments: tuple[str, ...] = ()  # the excluded ones that were kept
