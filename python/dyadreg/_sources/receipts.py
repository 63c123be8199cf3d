"""What one pass saw of the rows, to be held against the next."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from dyadreg import _native as native
from dyadreg._data.block import Block, ones
from dyadreg._types import Floats

_ROUNDING = 1e-11  # of a column's total size


@dataclass(frozen=True, eq=False)
class Receipt:
    rows: int = 0
    fingerprint: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    sums: Floats | float = 0.0  # of values that may differ in their last bits
    sizes: Floats | float = 0.0

    def __add__(self, other: Receipt) -> Receipt:
        fingerprint = (self.fingerprint + other.fingerprint) % 2**64
        counts = self.rows + other.rows, fingerprint, self.dropped + other.dropped
        return Receipt(*counts, self.sums + other.sums, self.sizes + other.sizes)

    def matches(self, other: Receipt) -> bool:
        exact = [(one.rows, one.fingerprint, one.dropped) for one in (self, other)]
        with np.errstate(invalid="ignore"):  # a column too large to sum has an error of its own
            differs = np.abs(self.sums - other.sums) > _ROUNDING * self.sizes
        return exact[0] == exact[1] and not np.any(differs)


def count_receipt(block: Block, threads: int) -> Receipt:
    """For a source that has another way to notice a change."""
    return Receipt(len(block))


def exact_receipt(block: Block, threads: int) -> Receipt:
    rows = native.Rows([*block.x, *_extras(block)], block.y, block.weights)
    return Receipt(len(block), native.fingerprint(rows, block.dyads(), threads))


def rough_receipt(block: Block, threads: int) -> Receipt:
    """For passes on different CPUs, whose logarithms need not agree in the last bit."""
    if not len(block):  # it may lack the offset, and so have fewer sums
        return Receipt()
    of_ids = native.fingerprint(native.Rows([ones(len(block))]), block.dyads(), threads)
    # So that values cannot move unseen between pairs, or within one, away from their outcome.
    by_pair = 1.0 + ((block.first * 40503 + block.second * 30011) & 1023) / 1024
    sums, sizes = [], []
    with np.errstate(all="ignore"):
        factors = np.stack([by_pair, by_pair * block.y])
        reach = np.abs(factors)
        for column in (block.y, block.prior_weights, *block.columns, *_extras(block)):
            sums.append(np.einsum("kn,n->k", factors, column))
            sizes.append(np.einsum("kn,n->k", reach, np.abs(column)))
    return Receipt(len(block), of_ids, Counter(), np.array(sums), np.array(sizes))


def _extras(block: Block) -> list[Floats]:
    extras = (block.offset, block.first_cluster, block.second_cluster)
    return [extra.astype(float, copy=False) for extra in extras if extra is not None]
