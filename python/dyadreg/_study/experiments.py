"""The paper's experiments: what is measured on each draw, and their runs on several processes."""

from __future__ import annotations

import contextlib
import itertools
import math
import multiprocessing
import os
import signal
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from dyadreg import arrays
from dyadreg._inference.kinds import KindName
from dyadreg._inference.variances import Variance
from dyadreg._limits import thread_count
from dyadreg._progress import progress_bar
from dyadreg._study.designs import Directed, Draw, Multilayer
from dyadreg._types import Floats

LEVEL = 0.05

# Makes and measures one draw. It must pickle, to reach a worker.
Experiment: TypeAlias = Callable[[np.random.Generator], Mapping[str, ArrayLike]]
# Each measurement, with one entry along the first axis for each draw.
Results: TypeAlias = dict[str, Floats]
_Task: TypeAlias = tuple[str, Experiment, int, range]

_DRAWS_PER_TASK = 100
_THREAD_SETTINGS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def generator(seed: int, name: str, draw: int) -> np.random.Generator:
    """A draw's own stream, which does not depend on what else is run."""
    key = (zlib.crc32(name.encode()), draw)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def run(
    experiments: Mapping[str, Experiment], *, reps: int, seed: int, workers: int | None = None
) -> dict[str, Results]:
    """The numbers are the same for any count of workers."""
    tasks = [
        (name, experiment, seed, range(start, min(start + _DRAWS_PER_TASK, reps)))
        for start in range(0, reps, _DRAWS_PER_TASK)
        for name, experiment in experiments.items()
    ]
    parts: dict[str, list[Results]] = {name: [] for name in experiments}
    done = 0
    with (
        _performed(tasks, min(thread_count(workers), len(tasks))) as finished,
        progress_bar(None, "Simulating", "draws", reps * len(experiments)) as advance,
    ):
        for (name, _, _, draws), part in zip(tasks, finished, strict=True):
            parts[name].append(part)
            done += len(draws)
            advance(done)
    return {
        name: {key: np.concatenate([part[key] for part in own]) for key in own[0]}
        for name, own in parts.items()
    }


def _perform(task: _Task) -> Results:
    name, experiment, seed, draws = task
    records = [experiment(generator(seed, name, draw)) for draw in draws]
    return {key: np.array([record[key] for record in records], dtype=float) for key in records[0]}


@contextlib.contextmanager
def _performed(tasks: Sequence[_Task], workers: int) -> Iterator[Iterator[Results]]:
    if workers <= 1:
        yield map(_perform, tasks)
        return
    # Spawned, since a fork would inherit a BLAS that has already started its threads.
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _ignore_interrupts)
    try:
        with _single_threaded_children():
            finished = pool.map(_perform, tasks)  # this starts the workers
        yield finished
    finally:
        pool.shutdown(cancel_futures=True)


def _ignore_interrupts() -> None:
    """Ctrl-C is for the parent, which then cancels what is left."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextlib.contextmanager
def _single_threaded_children() -> Iterator[None]:
    before = {name: os.environ[name] for name in _THREAD_SETTINGS if name in os.environ}
    os.environ.update(dict.fromkeys(_THREAD_SETTINGS, "1"))
    try:
        yield
    finally:
        for name in _THREAD_SETTINGS:
            del os.environ[name]
        os.environ.update(before)


@dataclass(frozen=True)
class LinearExperiment:
    """Least squares on a design, with hypotheses Rβ = r that are true in it."""

    design: Callable[[np.random.Generator], Draw]
    hypotheses: Mapping[str, Floats]
    kinds: tuple[KindName, ...]

    def __call__(self, rng: np.random.Generator) -> dict[str, ArrayLike]:
        draw = self.design(rng)
        estimate = arrays.ols(draw.y, draw.X, draw.i, draw.j, vcov=self.kinds, threads=1)
        # The same numbers as the public methods give, without a warning for each undefined one.
        inference = estimate._inference
        pairs, rows = inference.fitted.meats.pairs, len(draw.y)
        omega, bread = draw.omega(), np.linalg.inv(draw.X.T @ draw.X)
        smallest, *_, largest = np.linalg.eigvalsh(omega)
        error = inference.fitted.coef - draw.coef
        record: dict[str, ArrayLike] = {
            "N": rows,
            "delta": rows * float(pairs.degrees.sum(axis=1).max()) ** 3 / smallest**2,
            "multiplicity_ratio": pairs.squares / smallest,
            "kappa": largest / smallest,
            "error": error,
        }
        for kind in self.kinds:
            errors = inference.variance(kind).standard_errors()
            record[f"se {kind}"] = np.where(np.isnan(errors), 0, errors)
        for name, matrix in self.hypotheses.items():
            record[f"{name} gap"] = matrix @ error
            record[f"{name} variance"] = matrix @ bread @ omega @ bread @ matrix.T
            for kind in self.kinds:
                form, df_denom = _quadratic_form(inference.variance(kind), matrix)
                record[f"{name} {kind} form"], record[f"{name} {kind} df"] = form, df_denom
        return record


def _quadratic_form(variance: Variance, matrix: Floats) -> tuple[Floats, float]:
    """M with W = gap' M gap, read off the test itself, and zero where that is undefined.

    An alternative moves only the gap, so M gives the statistic under any of them with no refit.
    """
    axes = np.eye(len(matrix))
    form, df_denom = np.zeros_like(axes), math.inf
    for place, axis in enumerate(axes):
        result = variance.test(matrix, axis)
        if result is None:
            return form, df_denom
        form[place, place], df_denom = result
    for row, column in itertools.combinations(range(len(axes)), 2):
        result = variance.test(matrix, axes[row] + axes[column])
        assert result is not None  # whether a test is defined does not depend on the gap
        form[row, column] = (result[0] - form[row, row] - form[column, column]) / 2
        form[column, row] = form[row, column]
    return form, df_denom


def alternative(results: Results, hypothesis: str, noncentrality: float) -> Floats:
    """The paper's local alternative: equal steps along the root of the mean true variance."""
    values, axes = np.linalg.eigh(results[f"{hypothesis} variance"].mean(axis=0))
    root = axes * np.sqrt(values) @ axes.T
    return np.asarray(root.sum(axis=1) * math.sqrt(noncentrality / len(values)))


def p_values(results: Results, hypothesis: str, kind: str, noncentrality: float = 0) -> Floats:
    """One for each draw. An undefined test has W = 0, and so never rejects."""
    gap = results[f"{hypothesis} gap"] + alternative(results, hypothesis, noncentrality)
    statistic = np.einsum("nk,nkl,nl->n", gap, results[f"{hypothesis} {kind} form"], gap)
    count, df_denom = gap.shape[1], results[f"{hypothesis} {kind} df"]
    p = np.asarray(special.chdtrc(count, statistic))
    finite = np.isfinite(df_denom)
    df = df_denom[finite]
    p[finite] = special.fdtrc(count, df, statistic[finite] * df / (count * (df + count - 1)))
    return p


def undefined(results: Results, hypothesis: str, kind: str) -> int:
    return int((results[f"{hypothesis} {kind} form"][:, 0, 0] == 0).sum())


def adjusted_power(null: Floats, shifted: Floats) -> Floats:
    """From p-values along the last axis, at the cut-off that gives the test its nominal size."""
    return np.asarray((shifted < np.quantile(null, LEVEL, axis=-1, keepdims=True)).mean(axis=-1))


_UNITS = (40, 80, 160)
HEADLINE_KINDS: tuple[KindName, ...] = ("dyadic", "jackknife", "calibrated")

_PUSH_IS_PULL = np.array([[0.0, 1, 0, -1, 0, 0], [0, 0, 1, 0, -1, 0]])
_EQUAL_SLOPES = np.array([[0.0, 0, 0, 1, -1, 0], [0, 0, 0, 0, 1, -1]])
DIRECTED_HYPOTHESES = {"joint": _PUSH_IS_PULL, "single": _PUSH_IS_PULL[:1]}
MULTILAYER_HYPOTHESES = {"joint": _EQUAL_SLOPES, "single": _EQUAL_SLOPES[:1]}

# The paper's eighteen configurations, in the order of its tables.
# A name also seeds its draws, so changing one changes its numbers.
DIRECTED = {
    f"G={units} p={density:.3f}": LinearExperiment(
        Directed(units=units, density=density),
        DIRECTED_HYPOTHESES,
        ("iid", "oneway", "twoway", *HEADLINE_KINDS),
    )
    for units in _UNITS
    for density in (math.log(units) / units, 2 / math.sqrt(units), 0.52)
}
MULTILAYER = {
    f"G={units} s={spread:.2f}": LinearExperiment(
        Multilayer(units=units, spread=spread),
        MULTILAYER_HYPOTHESES,
        ("iid", "pair", *HEADLINE_KINDS),
    )
    for units in _UNITS
    for spread in (0.0, 0.25, 0.45)
}
