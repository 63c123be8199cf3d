"""The result of the formula layer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dyadreg._data.sample import Sample
from dyadreg._errors import InputError, unknown, warn
from dyadreg._inference import cautions
from dyadreg._inference import hypothesis as hypothesis_text
from dyadreg._inference.diagnostics import Diagnostics
from dyadreg._inference.inference import Inference
from dyadreg._inference.kinds import KindName
from dyadreg._inference.wald import Restrictions, WaldTest, from_matrices
from dyadreg._report import plots, side_by_side
from dyadreg._report.formats import Format, render
from dyadreg._report.report import Report, gather
from dyadreg._report.stored import as_json
from dyadreg._sample.predict import Predictor
from dyadreg._types import Floats
from dyadreg._version import Frozen

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fit(Frozen):
    """A fitted model with its variances. `ols`, the other models and `from_model` make it.

    It cannot be changed, and keeps no reference to the data. Wherever `kind` is None, the first
    kind in the call's `vcov` is used.
    """

    _inference: Inference
    _predictor: Predictor | None

    def __init__(self, inference: Inference, predictor: Predictor | None = None) -> None:
        vars(self).update(_inference=inference, _predictor=predictor)
        warn(*cautions.for_fit(inference))

    @property
    def coef(self) -> pd.Series:
        """The coefficients, by term."""
        return self._by_term(self._inference.fitted.coef.copy(), "estimate")

    @property
    def bias(self) -> pd.Series | None:
        """What `debias=True` subtracted from each coefficient, or None without it."""
        bias = self._inference.fitted.bias
        return None if bias is None else self._by_term(bias.values.copy(), "bias")

    @property
    def dropped_terms(self) -> list[str]:
        """The columns that were dropped as collinear."""
        return list(self._inference.fitted.dropped_terms)

    @property
    def sample(self) -> Sample:
        """Which rows were used, and why the others were not."""
        return self._inference.sample

    @property
    def diagnostics(self) -> Diagnostics:
        """The network's counts, and figures by term that qualify the variances."""
        record = self._inference.diagnostics()
        arrays = {k: v for k, v in vars(record).items() if isinstance(v, np.ndarray)}
        return replace(record, **{name: self._by_term(v, name) for name, v in arrays.items()})

    @property
    def leave_one_out(self) -> pd.DataFrame:
        """The coefficients from deleting each unit, or each cluster, in turn: unit by term."""
        values = self._inference.leave_one_out()
        return self._labelled(pd.DataFrame(values, self._units(), self._terms()), "jackknife")

    def se(self, kind: KindName | None = None) -> pd.Series:
        """The standard errors; NaN, with a warning, where a variance is not positive."""
        warn(*cautions.for_errors(self._inference, kind))
        errors = self._inference.variance(kind).standard_errors()
        return self._labelled(self._by_term(errors, "std_error"), kind)

    def vcov(self, kind: KindName | None = None) -> pd.DataFrame:
        """The variance matrix, as it is, even if it is indefinite."""
        matrix = self._inference.variance(kind).matrix()
        return self._labelled(pd.DataFrame(matrix, self._terms(), self._terms()), kind)

    def confint(
        self, *, level: float = 0.95, kind: KindName | None = None, simultaneous: bool = False
    ) -> pd.DataFrame:
        """The confidence limits `conf_low` and `conf_high`, by term.

        If `simultaneous`, they are a band that covers all the terms at once with that probability.
        """
        return self._table(level, kind, simultaneous)[["conf_low", "conf_high"]]

    def tidy(self, *, level: float = 0.95, kind: KindName | None = None) -> pd.DataFrame:
        """By term: the estimate, its standard error, their ratio, and the test and interval."""
        return self._table(level, kind, False)

    def wald(self, hypothesis: Any, *, kind: KindName | None = None) -> WaldTest:
        """Test linear restrictions on the coefficients.

        Parameters
        ----------
        hypothesis : str, list of str, matrix R, or tuple (R, r)
            Text such as "a = b = c" or "2*a - b = 1, log(dist) = -1". A list is one joint test.
            R has a column for each coefficient.
        kind : str, optional

        Examples
        --------
        >>> import dyadreg
        >>> flows = dyadreg.simulate.directed(seed=4)
        >>> dyadreg.ols("y ~ s", flows, dyad=("origin", "destination")).wald("s = 1").reject()
        False
        """
        return cautions.checked_test(self._inference, self._restrictions(hypothesis), kind)

    def first_stage(self, *, kind: KindName | None = None) -> dict[str, WaldTest]:
        """For each instrumented term, the test that the excluded instruments do not explain it."""
        inference = self._inference
        if not inference.first_stages:
            raise InputError("This fit has no first stage. Write y ~ x | endogenous ~ instruments.")
        return {
            term: cautions.checked_test(stage, inference.first_stage_restrictions(term), kind)
            for term, stage in inference.first_stages.items()
        }

    def influence(self, term: str) -> pd.DataFrame:
        """The units, ranked by their `share` of this term's jackknife variance.

        `estimate` is the coefficient without the unit, and `change` is that less the full fit's.
        """
        terms = self._inference.fitted.terms
        if term not in terms:
            raise unknown("term", str(term), terms)
        place = terms.index(term)
        without = self._inference.leave_one_out()[:, place]
        jackknife = self._inference.jackknife
        table = {
            "share": jackknife.shares(place),
            "estimate": without,
            "change": jackknife.shifts[:, place],
        }
        frame = self._labelled(pd.DataFrame(table, self._units()), "jackknife")
        return frame.sort_values("share", ascending=False, kind="stable")

    def predict(self, data: Any) -> Floats:
        """Fitted values on the scale of the outcome, one for each row of `data`, in its order.

        A row with a missing value gets NaN. So, with a warning, does a row with a category or a
        combination of fixed effects that the fit did not estimate. The effects are held fixed, so
        the prediction for a changed regressor is no equilibrium.
        """
        if self._predictor is None:
            raise InputError("This fit came from another library. Use that library's predict.")
        return self._predictor.predict(data)

    def summary(self, format: Format = "text", *, tests: Any = None) -> str:
        """The estimates with their standard errors side by side, the sample, and advice.

        Parameters
        ----------
        format : {"text", "markdown", "csv", "latex", "html"}
        tests : hypothesis or list of hypotheses, optional
            Each is as for `wald`, and is tested on its own under every variance shown.

        Examples
        --------
        >>> import dyadreg
        >>> flows = dyadreg.simulate.directed(units=20, seed=0)
        >>> fit = dyadreg.ols("y ~ s", flows, dyad=("origin", "destination"))
        >>> fit.summary(tests=["s = 1"]).splitlines()[0]
        'Least squares: y ~ s'
        """
        return render(self._report(tests), format)

    def to_json(self, *, tests: Any = None) -> str:
        """The stored format: strict JSON in full precision. `tests` is as for `summary`.

        Examples
        --------
        >>> import dyadreg
        >>> flows = dyadreg.simulate.directed(units=20, seed=0)
        >>> fit = dyadreg.ols("y ~ s", flows, dyad=("origin", "destination"))
        >>> import json
        >>> json.loads(fit.to_json())["units"]
        20
        """
        return as_json(self._report(tests))

    def plot_coefficients(
        self,
        *,
        terms: Sequence[str] | None = None,
        kinds: Sequence[KindName] | None = None,
        level: float = 0.95,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the coefficients with their intervals under several variances.

        By default, `terms` are all but the intercept, and `kinds` are those of the summary.

        Examples
        --------
        >>> import dyadreg
        >>> flows = dyadreg.simulate.directed(units=20, seed=0)
        >>> fit = dyadreg.ols("y ~ s", flows, dyad=("origin", "destination"))
        >>> ax = fit.plot_coefficients(kinds=["iid", "jackknife"])
        """
        return plots.coefficients(self._inference, terms, kinds, level, ax)

    def plot_influence(self, term: str, *, largest: int = 10, ax: Axes | None = None) -> Axes:
        """Draw a coefficient without each unit in turn, and label the `largest` influences.

        Examples
        --------
        >>> import dyadreg
        >>> flows = dyadreg.simulate.directed(units=20, seed=0)
        >>> fit = dyadreg.ols("y ~ s", flows, dyad=("origin", "destination"))
        >>> ax = fit.plot_influence("s", largest=5)
        """
        return plots.influence(self._inference, term, largest, ax)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary("html")

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return side_by_side.coefficient_table(self._inference)

    @property
    def __maketables_depvar__(self) -> str:
        return self._inference.description.outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return side_by_side.effects(self._inference)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return list(side_by_side.DEFAULT_STATISTICS)

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return dict(side_by_side.STATISTIC_LABELS)

    def __maketables_stat__(self, key: str) -> int | str | None:
        return side_by_side.statistic(self._inference, key)

    def _table(self, level: float, kind: str | None, simultaneous: bool) -> pd.DataFrame:
        table = self._inference.table(kind, level, simultaneous)
        warn(*cautions.for_intervals(self._inference, kind, simultaneous))
        return self._labelled(pd.DataFrame(asdict(table), self._terms()), kind)

    def _report(self, tests: Any) -> Report:
        texts = isinstance(tests, tuple) and all(isinstance(test, str) for test in tests)
        listed = [] if tests is None else tests if texts or isinstance(tests, list) else [tests]
        return gather(self._inference, [self._restrictions(test) for test in listed])

    def _restrictions(self, hypothesis: Any) -> Restrictions:
        terms = self._inference.fitted.terms
        texts = hypothesis if isinstance(hypothesis, list | tuple) else [hypothesis]
        if any(isinstance(text, str) for text in texts):
            return hypothesis_text.parse(texts, terms, self._inference.fitted.dropped_terms)
        return from_matrices(self._in_term_order(hypothesis), len(terms))

    def _labelled(self, table: Any, kind: str | None) -> Any:
        kind = kind or self._inference.headline
        label = self._inference.full_label(kind)
        if label != kind or self._inference.request.is_approximate:
            table.attrs["variance"] = label
        return table

    def _terms(self) -> pd.Index:
        return pd.Index(self._inference.fitted.terms, name="term")

    def _by_term(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, self._terms(), name=name)

    def _units(self) -> pd.Index:
        units = self._inference.fitted.units
        ids, sides = units.labels.copy(), units.sides
        if sides is None:
            return pd.Index(ids, name=units.noun)
        columns = np.array(self._inference.description.dyad)[sides]
        return pd.MultiIndex.from_arrays([columns, ids], names=["side", "id"])

    def _in_term_order(self, hypothesis: Any) -> Any:
        """If R's columns are labelled with the terms, they are matched by name."""
        if isinstance(hypothesis, tuple) and len(hypothesis) == 2:
            return self._in_term_order(hypothesis[0]), hypothesis[1]
        labels = hypothesis.axes[-1] if isinstance(hypothesis, pd.DataFrame | pd.Series) else ()
        return hypothesis[self._terms()] if set(labels) == set(self._terms()) else hypothesis
