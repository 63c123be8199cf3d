"""What the core returns, and takes. The bindings fill in these fields by name.

The symbols are those of docs/methods.md. `dyadreg --help` loads this module, so it needs no numpy.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

if TYPE_CHECKING:
    from dyadreg._types import Codes, Floats, Integers, Mask


class Family(NamedTuple):
    """A copy of the record in cpp/core/models/family.hpp, which explains it."""

    name: str
    title: str
    outcomes: str
    linear: bool
    has_dispersion: bool
    biased_by_effects: bool
    lower_bound: float
    upper_bound: float
    bend: float


class Effect(NamedTuple):
    """One set of fixed effects."""

    name: str
    codes: Codes  # one row, or two for α_i + α_j
    levels: int
    # For a set of slopes, as in cpp/core/models/effects.hpp.
    values: Floats | None = None
    uncentred: Floats | None = None
    is_signed: bool = False


class Coding(NamedTuple):
    values: Integers  # the distinct ones, ascending
    codes: Codes  # one row for each column


class PairList(NamedTuple):
    first: Codes
    second: Codes
    ties: Codes  # each pair's place among them, or -1


class TextBuffers(NamedTuple):
    """One of Arrow's arrays of text."""

    entry_size: int  # 4 or 8 for offsets, and 16 for views
    first: int
    rows: int
    validity: Any
    entries: Any
    data: list[Any]


class TextCoding(NamedTuple):
    """As in cpp/core/base/text_codes.hpp."""

    codes: list[Codes]
    starts: Integers
    bytes: Any
    integers: Integers | None
    irregular: Codes


class NormalEquations(NamedTuple):
    gram: Floats
    moment: Floats


class Inverse(NamedTuple):
    inverse: Floats | None  # None unless the matrix is positive definite
    condition: float


class ColumnFactor(NamedTuple):
    coordinates: Floats  # columns = Q @ coordinates
    basis: Floats  # Q = columns @ basis
    solution: Floats  # least squares for the response; zero where collinear, or if there is none
    collinear: Mask
    unidentified: Mask  # collinear, or needed to span a collinear column
    blur: Floats  # what rounding does to a faint column's coefficient, if residuals are about one


class PairTotals(NamedTuple):
    pair_meat: Floats  # Σ D_d D_d' over pairs of two different units
    self_meat: Floats
    ordered_meat: Floats
    gradient: Floats
    residual_squares: float
    degrees: Integers  # for each unit, its rows as first only, as second only, and as both
    pairs: int
    both_directions: int
    self_pairs: int
    max_multiplicity: int
    squares: int  # Σ L_d²
    self_squares: int

    def merge(self, other: PairTotals) -> PairTotals:
        """Only for totals over disjoint sets of pairs."""
        added = PairTotals(*(a + b for a, b in zip(self, other, strict=True)))  # type: ignore[operator]
        return added._replace(max_multiplicity=max(self.max_multiplicity, other.max_multiplicity))


class TableTotals(NamedTuple):
    pairs: PairTotals
    unit_sums: Floats  # T_g; if directed, then also the sums as first unit and as second unit

    def merge(self, other: TableTotals) -> TableTotals:
        return TableTotals(self.pairs.merge(other.pairs), self.unit_sums + other.unit_sums)


class PairRecords(NamedTuple):
    """Unfinished pairs, on their way from one table to another."""

    counts: Integers  # lower unit, higher unit, rows upward, rows downward
    sums: Floats


class Downdates(NamedTuple):
    shifts: Floats
    fragile: list[int]  # units whose shifts are unset, because the subtraction would cancel


class UnitPass(NamedTuple):
    pairs: PairTotals
    unit_meat: Floats
    first_meat: Floats
    second_meat: Floats
    downdates: Downdates | None


class PairDeletions(NamedTuple):
    """As in cpp/core/jackknife/pair_deletions.hpp."""

    deleted: Floats
    midpoint: Floats


class CondensedPairs(NamedTuple):
    """As in cpp/core/sums/root.hpp."""

    rows: Floats
    ends: Codes


class Histories(NamedTuple):
    """This and the next are as in cpp/core/models/bias.hpp."""

    earlier: Integers
    lengths: Codes


class BiasRows(NamedTuple):
    weights: Floats
    response: Floats
    variance: Floats | None
    feedback: Floats | None


class JackknifeOptions(NamedTuple):
    """As in cpp/core/jackknife/jackknife.hpp."""

    tolerance: float
    closed_forms: bool
    exact_if_closed: bool
    local: bool


class WorkingValues(NamedTuple):
    weights: Floats
    response: Floats


class StepSize(NamedTuple):
    """This and the next are as in cpp/core/models/newton_loop.hpp."""

    largest: float
    outward: float
    other: float
    escape: float

    def merge(self, other: StepSize) -> StepSize:
        return StepSize(*map(max, self, other))


class NewtonPasses(Protocol):
    def propose_step(self) -> StepSize | None: ...
    def loss_at(self, scale: float) -> float: ...
    def take_step(self, scale: float) -> None: ...


class Goodness(NamedTuple):
    """As in cpp/core/models/family.hpp."""

    weight: float
    outcome: float
    squared_error: float
    deviance: float
    least_loss: float
    log_base: float


class LinearForm(NamedTuple):
    """This and the next two are as in cpp/core/jackknife/averages.hpp."""

    at_estimate: Floats
    columns: dict[int, Floats]  # by the place of their coefficient


class AveragePart(NamedTuple):
    average: int
    order: int  # -1 for the factor alone
    move: LinearForm
    factor: LinearForm


class Averages(NamedTuple):
    parts: list[AveragePart]
    values: Floats
    gradients: Floats
    influences: Floats
    reaches: Floats


class DummyRun(NamedTuple):
    first: int
    length: int
    has_constant: bool
    codes: Codes


class Dummies(NamedTuple):
    """As in cpp/core/jackknife/jackknife.hpp."""

    first: int
    length: int
    cells: Codes
    effects: list[Floats]


class Absorbed(NamedTuple):
    rest: Floats
    removed: list[Floats]  # as `RemovedEffects` in cpp/core/models/model.hpp


class LikelihoodFit(NamedTuple):
    separated: Mask  # if any row is, nothing else is set
    converged: bool
    stiff: bool  # the working weights are too uneven for double precision
    coef: Floats
    collinear: Mask
    linear_index: Floats


class Refits(NamedTuple):
    shifts: Floats  # β_(g) - β, exogenous terms first, then any averages; NaN if unidentified
    failed: list[int]  # units whose refit did not converge
    tolerance: float  # that was kept to
    error: float  # relative, of the worst standard error, as bounded or measured
    refitted: int  # the number of units that had a real refit
    blur: Floats  # of least squares: for each term, the most of any refit's `ColumnFactor`
