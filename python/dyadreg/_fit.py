"""The result of the formula layer."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from dyadreg._engine.fitted import Statistics
from dyadreg._errors import InputError, listing, unknown, warn
from dyadreg._inference import cautions
from dyadreg._inference.diagnostics import Diagnostics
from dyadreg._inference.inference import Inference
from dyadreg._inference.instruments import AndersonRubinTest
from dyadreg._inference.kinds import KindName, resolve
from dyadreg._inference.wald import Restrictions, WaldTest, from_matrices, probability
from dyadreg._postfit.predict import Predictor
from dyadreg._rows.block import as_floats
from dyadreg._rows.sample import Sample
from dyadreg._types import Floats
from dyadreg._version import Frozen

# Reports, storage and what follows a fit are imported where they are used, so that no fit waits.
if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from dyadreg._postfit.averages import Answer, Averager, Tables
    from dyadreg._postfit.fixed_effects import LabelledEffects
    from dyadreg._report.formats import Format
    from dyadreg._report.report import Report
    from dyadreg._store.saved_fit import NoFormula


class Fit(Frozen):
    """A fitted model with its variances. The models make it, and so do `from_model`, `jackknife`,
    `compare` and `load`.

    It cannot be changed, and keeps no reference to the data. Wherever `kind` is None, the
    call's own is used: the default, or the first in its `vcov`.
    """

    _inference: Inference
    _predictor: Predictor | NoFormula | None

    def __init__(
        self, inference: Inference, predictor: Predictor | NoFormula | None = None
    ) -> None:
        vars(self).update(_inference=inference, _predictor=predictor)

    def _warned(self) -> Fit:
        """With what the user should hear as soon as it is made."""
        if messages := cautions.for_fit(self._inference.shown):
            warn(*messages)
        return self

    @property
    def coef(self) -> pd.Series:
        """The coefficients, by term."""
        return self._by_term(self._inference.fitted.coef.copy(), "estimate")

    @property
    def bias(self) -> pd.Series | None:
        """What was subtracted from each coefficient, or None if the fit is not debiased."""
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
    def statistics(self) -> Statistics:
        """How well the model fits: R², the log-likelihood and others."""
        return self._inference.fitted.statistics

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
        return _labelled(
            self._inference, pd.DataFrame(values, self._units(), self._terms()), "jackknife"
        )

    def se(self, kind: KindName | None = None) -> pd.Series:
        """The standard errors; NaN, with a warning, where a variance is not positive."""
        self._warn(cautions.for_errors, self._inference, kind)
        errors = self._inference.variance(kind).standard_errors()
        return _labelled(self._inference, self._by_term(errors, "std_error"), kind)

    def vcov(self, kind: KindName | None = None) -> pd.DataFrame:
        """The variance matrix, as it is, even if it is indefinite.

        For `calibrated` it has that kind's standard errors and the jackknife's correlations.
        """
        matrix = self._inference.variance(kind).matrix()
        return _labelled(self._inference, pd.DataFrame(matrix, self._terms(), self._terms()), kind)

    def confint(
        self, *, level: float = 0.95, kind: KindName | None = None, simultaneous: bool = False
    ) -> pd.DataFrame:
        """The confidence limits `conf_low` and `conf_high`, by term.

        If `simultaneous`, they are a band that covers all the terms at once with that probability.
        """
        return self._table(self._inference, level, kind, simultaneous)[["conf_low", "conf_high"]]

    def tidy(self, *, level: float = 0.95, kind: KindName | None = None) -> pd.DataFrame:
        """By term: the estimate, its standard error, their ratio, and the test and interval."""
        return self._table(self._inference, level, kind)

    def estimate(
        self,
        quantities: Any,
        *,
        level: float = 0.95,
        kind: KindName | None = None,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Functions of the coefficients, with the columns of `tidy`.

        The jackknife kinds evaluate each at every refit, and the others use the delta method.

        Parameters
        ----------
        quantities : str, callable, or a list or a dict of those
            Text such as "exp(a + b) - 1", which is parsed and never run; or a function from the
            Series of coefficients to a number or a Series. A dict gives them names.

        Examples
        --------
        >>> import dyadreg
        >>> flows = dyadreg.simulate.directed(seed=4)
        >>> fit = dyadreg.ols("y ~ s", flows, dyad=("origin", "destination"))
        >>> fit.estimate({"twice": "2 * s"}).index.tolist()
        ['twice']
        """
        return self._table(self._quantities(quantities, kind), level, kind, simultaneous)

    def aggregate(
        self,
        by: Literal["period", "cohort"] | None = None,
        *,
        level: float = 0.95,
        kind: KindName | None = None,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """The average effect on the treated rows of a `sunab` term, with the columns of `tidy`.

        Each cell counts by the weight of its rows, and each refit of a jackknife by its own.

        Parameters
        ----------
        by : {None, "period", "cohort"}
            One average, "ATT"; or one for each period since the onset, or for each cohort.
        """
        averages, labels = self._aggregates(by)
        table = self._table(averages, level, kind, simultaneous)
        index = pd.Index([int(one) if one.is_integer() else one for one in labels], name=by)
        return table.set_axis(index) if labels else table

    def avg_slopes(
        self,
        data: Any,
        variables: str | Sequence[str] | Mapping[str, Any] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        where: str | None = None,
        by: str | Sequence[str] | None = None,
        scale: Literal["response", "link"] = "response",
        level: float = 0.95,
        kind: KindName | None = None,
    ) -> pd.DataFrame:
        """Average marginal effects, with the columns of `tidy`.

        Parameters
        ----------
        data
            The rows that the model was fitted on, in memory or as a stream.
        variables : str, list of str or dict, optional
            Columns of the data; by default, all that are in the terms. For a column of 0 and 1 or
            a category, the effect is the change from the reference. With {"x": [0, 2]}, it is the
            change from the first value to the second.
        at, where, by : optional
            As for `avg_predictions`.
        scale : {"response", "link"}
            Of the outcome; or of the linear index, over the rows that are not separated.
        """

        def table(averager: Averager) -> pd.DataFrame:
            return self._joined(averager.slopes(variables, at), level)

        return self._averaged("avg_slopes", table, data, variables, at, kind, where, by, scale)

    def avg_predictions(
        self,
        data: Any,
        *,
        at: Mapping[str, Any] | None = None,
        where: str | None = None,
        by: str | Sequence[str] | None = None,
        level: float = 0.95,
        kind: KindName | None = None,
    ) -> pd.DataFrame:
        """The mean prediction, with the columns of `tidy`.

        Parameters
        ----------
        data
            The rows that the model was fitted on, in memory or as a stream.
        at : dict, optional
            Values to give every row, such as {"x": [0, 1]}. Each combination gets a row.
        where : str, optional
            A condition on the data as it is given. Only the rows that meet it are averaged.
        by : str or list of str, optional
            Columns or expressions. Each combination of their values gets an average.
        """

        def table(averager: Averager) -> pd.DataFrame:
            return self._joined(averager.predictions(at), level)

        return self._averaged("avg_predictions", table, data, None, at, kind, where, by)

    def wald(self, hypothesis: Any, *, kind: KindName | None = None) -> WaldTest:
        """Test restrictions on the coefficients.

        Parameters
        ----------
        hypothesis : str, list of str, matrix R, or tuple (R, r)
            Text such as "a = b = c" or "2*a - b = 1, log(dist) = -1". A list is one joint test.
            Equations may be nonlinear, and a term's name alone says that all its columns are 0.
            R has a column for each coefficient.
        kind : str, optional

        Examples
        --------
        >>> import dyadreg
        >>> flows = dyadreg.simulate.directed(seed=4)
        >>> dyadreg.ols("y ~ s", flows, dyad=("origin", "destination")).wald("s = 1").reject()
        False
        """
        return cautions.checked_test(*self._restrictions(hypothesis), kind)

    def first_stage(self, *, kind: KindName | None = None) -> dict[str, WaldTest]:
        """For each instrumented term, the test that the excluded instruments do not explain it.

        With several terms, it is of what the others leave, as in Sanderson and Windmeijer.
        """
        inference = self._inference
        if not inference.first_stages:
            raise InputError("This fit has no first stage. Write y ~ x | endogenous ~ instruments.")
        return {
            term: cautions.checked_test(stage, inference.first_stage_restrictions(term), kind)
            for term, stage in inference.first_stages.items()
        }

    def anderson_rubin(
        self, value: Any = 0, *, level: float = 0.95, kind: KindName | None = None
    ) -> AndersonRubinTest:
        """Test the instrumented terms' values, in a way that holds however weak the instruments.

        Parameters
        ----------
        value : float, or a list or a dict with one for each instrumented term
        level : float
            Of the confidence set, which the result has if there is one such term.
        """
        inference, terms = self._inference, self._inference.instrument_tests(kind).forms.terms
        if isinstance(value, Mapping | pd.Series):
            is_whole = set(value.keys()) == set(terms)
            value = [value[term] for term in terms] if is_whole else []
        values = as_floats(value, "value")
        if values.shape not in ((), (len(terms),)) or not np.isfinite(values).all():
            raise InputError(f"value must be a number, or one for each of: {listing(terms)}.")
        level = probability(level, "level", 0.95)
        test = inference.anderson_rubin(np.broadcast_to(values, len(terms)), kind, level)
        whole = Restrictions(np.eye(len(inference.fitted.terms)), np.zeros(0), "")
        warn(cautions.undefined_test(inference, whole, test))
        return test

    def overid(self, *, kind: KindName | None = None) -> WaldTest:
        """Hansen's test that the instruments agree, if there are more than instrumented terms."""
        test = self._inference.overid(kind)
        warn(cautions.undefined_overid(self._inference, test))
        return test

    def influence(self, term: str) -> pd.DataFrame:
        """The units, ranked by their `share` of this term's jackknife variance.

        `estimate` is the coefficient without the unit, and `change` is that less the full fit's.
        """
        inference = self._inference.named
        if (term := str(term)) not in (terms := inference.fitted.terms):
            raise unknown("term", term, terms)
        place = terms.index(term)
        without, jackknife = inference.leave_one_out()[:, place], inference.jackknife
        table = {
            "share": jackknife.shares(place),
            "estimate": without,
            "change": jackknife.shifts[:, place],
        }
        frame = _labelled(self._inference, pd.DataFrame(table, self._units()), "jackknife")
        return frame.sort_values("share", ascending=False, kind="stable")

    def fixef(self) -> dict[str, pd.Series]:
        """The fixed effects and slopes: for each set, a Series by level.

        The first set takes the level. In each later one, the first levels are zero.
        """
        from dyadreg._postfit.fixed_effects import NOT_UNIQUE

        if not self._inference.effects:
            raise InputError("This model has no fixed effects.")
        if (effects := self._effects()) is None:
            raise _from_another_library("fixef")
        warn(None if effects.is_unique else NOT_UNIQUE)
        return {name: values.copy() for name, values in effects.sets.items()}

    def resid(self, data: Any) -> Floats:
        """The outcome less `predict`, for each row of `data`."""
        return self._require_formula("resid").residuals(data)

    def predict(self, data: Any, scale: Literal["response", "link"] = "response") -> Floats:
        """Fitted values, one for each row of `data`: of the outcome, or the linear index.

        A separated row gets its limit, such as 0. A row with a missing value gets NaN. So, with a
        warning, does a row that the fit does not determine. The effects are held fixed, so the
        prediction for a changed regressor is no equilibrium.
        """
        return self._require_formula("predict").predict(data, scale)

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
        from dyadreg._report.formats import render

        return render(self._report(tests), format)

    def to_json(self, *, tests: Any = None) -> str:
        """A record of the summary: strict JSON in full precision. `tests` is as for `summary`.

        Examples
        --------
        >>> import dyadreg
        >>> flows = dyadreg.simulate.directed(units=20, seed=0)
        >>> fit = dyadreg.ols("y ~ s", flows, dyad=("origin", "destination"))
        >>> import json
        >>> json.loads(fit.to_json())["units"]
        20
        """
        from dyadreg._report.stored import as_json

        return as_json(self._report(tests))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one file, whole or not at all. `load` opens it in any later release.

        It has the matrices, the leave-one-out values, the ids and the effects, but not the data.
        """
        from dyadreg._store.atomic import as_target, check_writable, write_whole

        check_writable(target := as_target(path))
        write_whole({target: self._packed()})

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
        from dyadreg._report import plots

        return plots.coefficients(
            self._inference.named if terms else self._inference.shown, terms, kinds, level, ax
        )

    def plot_influence(self, term: str, *, largest: int = 10, ax: Axes | None = None) -> Axes:
        """Draw a coefficient without each unit in turn, and label the `largest` influences.

        Examples
        --------
        >>> import dyadreg
        >>> flows = dyadreg.simulate.directed(units=20, seed=0)
        >>> fit = dyadreg.ols("y ~ s", flows, dyad=("origin", "destination"))
        >>> ax = fit.plot_influence("s", largest=5)
        """
        from dyadreg._report import plots

        return plots.influence(self._inference.named, term, largest, ax)

    def iplot(
        self,
        term: str | None = None,
        *,
        simultaneous: bool = True,
        level: float = 0.95,
        kind: KindName | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw an event study: an `i()` term by level, or the path of a `sunab` term.

        By default, `term` is the first such. If `simultaneous`, a band that covers all of its
        coefficients at once is drawn behind their intervals.
        """
        from dyadreg._report import plots

        return plots.event_study(self._inference.shown, term, simultaneous, level, kind, ax)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary("html")

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        from dyadreg._report import side_by_side

        return side_by_side.coefficient_table(self._inference.shown)

    @property
    def __maketables_depvar__(self) -> str:
        return self._inference.description.outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        from dyadreg._report import side_by_side

        return side_by_side.effects(self._inference)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        from dyadreg._report import side_by_side

        return list(side_by_side.DEFAULT_STATISTICS)

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        from dyadreg._report import side_by_side

        return dict(side_by_side.STATISTIC_LABELS)

    def __maketables_stat__(self, key: str) -> int | str | None:
        from dyadreg._report import side_by_side

        return side_by_side.statistic(self._inference, key)

    def _require_formula(self, method: str) -> Predictor:
        if self._predictor is None:
            raise _from_another_library(method)
        if not isinstance(self._predictor, Predictor):
            raise self._predictor.refusal(method)
        return self._predictor

    def _aggregates(self, by: str | None) -> tuple[Inference, list[float]]:
        from dyadreg._inference.aggregates import Aggregates

        return Aggregates(self._inference).by(by)

    def _averaged(self, method: str, ask: Callable[[Averager], Answer], *call: Any) -> Answer:
        from dyadreg._postfit.averages import averaged

        return averaged(self._inference, self._require_formula(method), ask, *call)

    def _effects(self) -> LabelledEffects | None:
        from dyadreg._postfit.fixed_effects import labelled_effects

        if self._predictor is None or not self._inference.effects:
            return None
        own = self._predictor
        return labelled_effects(own) if isinstance(own, Predictor) else own.fixef

    def _packed(self) -> bytes:
        from dyadreg._store.saved_fit import packed

        return packed(self._inference, self._effects(), is_adapted=self._predictor is None)

    def _quantities(self, quantities: Any, kind: KindName | None) -> Inference:
        from dyadreg._postfit import quantities as derived

        return derived.of(self._inference, quantities, [resolve(kind, self._inference.request)])

    def _report(self, tests: Any, quantities: Sequence[str] | Inference = ()) -> Report:
        from dyadreg._postfit import quantities as derived
        from dyadreg._report.report import gather

        inference, listed = self._inference, listed_tests(tests) or []
        about = quantities or None
        if about is not None and not isinstance(about, Inference):
            about = derived.of(inference, about, inference.request.kinds)
        return gather(inference.shown, [self._restrictions(test) for test in listed], about)

    def _restrictions(self, hypothesis: Any) -> tuple[Inference, Restrictions]:
        from dyadreg._postfit import quantities as derived

        inference = self._inference
        texts = hypothesis if isinstance(hypothesis, list | tuple) else [hypothesis]
        if any(isinstance(text, str) for text in texts):
            return derived.restricted(inference, texts)
        return inference, from_matrices(
            self._in_term_order(hypothesis), len(inference.fitted.terms)
        )

    def _table(
        self, inference: Inference, level: float, kind: str | None, simultaneous: bool = False
    ) -> pd.DataFrame:
        table = inference.table(kind, level, simultaneous)
        self._warn(cautions.for_intervals, inference, kind, simultaneous)
        terms = pd.Index(inference.fitted.terms, name="term")
        return _labelled(inference, pd.DataFrame(asdict(table), terms), kind)

    def _joined(self, tables: Tables, level: float) -> pd.DataFrame:
        return pd.concat(self._table(one, level, None).set_axis(labels) for one, labels in tables)

    def _warn(self, check: Callable[..., list[str]], *arguments: Any) -> None:
        warn(*self._messages(check, *arguments))

    def _messages(self, check: Callable[..., list[str]], *arguments: Any) -> list[str]:
        return check(*arguments)

    def _terms(self) -> pd.Index:
        return pd.Index(self._inference.fitted.terms, name="term")

    def _by_term(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, self._terms(), name=name)

    def _units(self) -> pd.Index:
        units = self._inference.fitted.deleted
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


def _from_another_library(method: str) -> InputError:
    return InputError(
        "This fit has no formula of ours. If it came from another library, use that library's "
        f"{method}."
    )


def listed_tests(tests: Any) -> Sequence[Any] | None:
    texts = isinstance(tests, tuple) and all(isinstance(test, str) for test in tests)
    return tests if tests is None or texts or isinstance(tests, list) else [tests]


def _labelled(inference: Inference, table: Any, kind: str | None) -> Any:
    kind = kind or inference.headline
    if (label := inference.full_label(kind)) != kind or inference.request.is_approximate:
        table.attrs["variance"] = label
    return table
