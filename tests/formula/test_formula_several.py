"""Several outcomes, steps and samples in one call. Each fit is that of its own call."""

import csv
import json
import pickle

import dyadreg
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from dyadreg import DyadregWarning, InputError
from dyadreg._cli import main
from inference.cases import shocked
from numpy.testing import assert_allclose
from streams.sources import cut, stream

pytestmark = pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")

DYAD = ("i", "j")


def rows():
    data = shocked("poisson", units=45, rows=1500)
    data["sector"] = np.array(["o'il", "food", "cars"])[data.period % 3]
    data["gappy"] = data.c.mask(data.index % 17 == 0)
    return data.assign(v=data.y * (data.i > 0), exact=data.a - data.b, flat=1.0)


def assert_own_calls(fits, calls, model=dyadreg.ols, data=None, **options):
    """`calls` has each name's formula, or that and a condition."""
    assert list(fits) == list(calls)
    for name, call in calls.items():
        formula, where = call if isinstance(call, tuple) else (call, options.get("where"))
        own = model(
            formula, rows() if data is None else data, dyad=DYAD, **options | {"where": where}
        )
        ours, theirs = (json.loads(one.to_json()) for one in (fits[name], own))
        for key in ("formula", "outcome", "where", "rows", "dropped", "headline", "warnings"):
            assert ours[key] == theirs[key], key
        if name != "exact":
            assert_allclose(fits[name].tidy(), own.tidy(), 1e-8, 1e-12)
            assert_allclose(*(pd.Series(one["statistics"]) for one in (ours, theirs)), 1e-8)
            assert_allclose(fits[name].se("dyadic"), own.se("dyadic"), 1e-8)
            assert_allclose(fits[name].resid(rows()), own.resid(rows()), 1e-8, 1e-9)


@pytest.mark.parametrize("left", ["c({})", "sw({})", None])
@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("a + b", {}),
        ("a + b", {"weights": "w", "where": "z1 > -1"}),
        ("0 + a + C(sector)", {"vcov": "all"}),
        ("a + I(i == 3)", {}),
        ("a + b | i + j", {"cluster": "period"}),
        ("b | a ~ z1", {}),
    ],
)
def test_several_outcomes(left, right, options):
    outcomes = ["y", "c", "gappy", "log1p(y)", "period", "z2"] + ["exact"] * (right == "a + b")
    formula = left.format(", ".join(outcomes)) if left else " + ".join(outcomes)
    fits = dyadreg.ols(f"{formula} ~ {right}", rows(), dyad=DYAD, **options)
    assert_own_calls(fits, {one: f"{one} ~ {right}" for one in outcomes}, **options)


def test_outcomes_with_their_own_separated_rows():
    fits = dyadreg.poisson("c(y, v) ~ a | i", rows(), dyad=DYAD)
    assert_own_calls(fits, {one: f"{one} ~ a | i" for one in "yv"}, dyadreg.poisson)
    assert fits["v"].sample.dropped["separated"] > fits["y"].sample.dropped["separated"]


@pytest.mark.parametrize(
    ("formula", "calls"),
    [
        ("y ~ a + sw(b, gappy)", {"b": "y ~ a + b", "gappy": "y ~ a + gappy"}),
        ("y ~ csw(a, b + c) - 1", {"a": "y ~ a - 1", "a + b + c": "y ~ a + b + c - 1"}),
        ("y ~ csw0(a, b) | t", {"base": "y ~ 1 | t", "a": "y ~ a | t", "a + b": "y ~ a + b | t"}),
        (
            "y ~ b | sw0(i^t) | a ~ z1",
            {"no effects": "y ~ b | a ~ z1", "i^t": "y ~ b | i^t | a ~ z1"},
        ),
        (
            "y ~ sw(a, min(b, c)) | t + csw(i, j)",
            {
                f"{term}, {sets}": f"y ~ {term} | t + {sets}"
                for sets in ("i", "i + j")
                for term in ("a", "min(b, c)")
            },
        ),
    ],
)
def test_steps(formula, calls):
    assert_own_calls(dyadreg.ols(formula, rows(), dyad=DYAD), calls)


@pytest.mark.parametrize("route", ["frame", "file", "parquet", "dask"])
def test_a_split(route, tmp_path):
    data = rows()
    data.to_csv(tmp_path / "all.csv", index=False)
    given = {"frame": data, "file": tmp_path / "all.csv"}.get(route)
    given = stream(route, cut(data, [500]), tmp_path) if given is None else given
    fits = dyadreg.ols("c(y, c) ~ a", given, dyad=DYAD, split="sector", where="sector != 'cars'")
    calls = {
        f"sector={sector}, {y}": (f"{y} ~ a", f"(sector != 'cars') and sector == {sector!r}")
        for sector in ("food", "o'il")
        for y in "yc"
    }
    assert_own_calls(fits, calls)


@pytest.mark.parametrize(
    ("split", "names"),
    [
        ("t", ["t=0", "t=1"]),
        ("period > 2", ["period > 2=False", "period > 2=True"]),
        ("share", ["share=0.1", "share=1.1"]),
        ("day", ["day=2020-01-01", "day=2020-01-02"]),
        ("grade", ["grade=low", "grade=high"]),
    ],
)
def test_a_split_by_each_type(split, names):
    data = rows()
    data["share"], data["day"] = np.float32(data.t + 0.1), pd.to_datetime(data.t + 18262, unit="D")
    data["grade"] = pd.Categorical.from_codes(data.t, ["low", "high"])
    fits = dyadreg.ols("y ~ a", data, dyad=DYAD, split=split)
    assert list(fits) == names
    assert sum(fit.sample.rows_used for fit in fits.values()) == len(data)


def test_a_band_over_the_models_has_their_joint_correlations():
    data = rows().eval("near = y + c / 2")
    fits = dyadreg.ols("c(y, near, gappy) ~ a", data, dyad=DYAD)
    each, band = (fits.confint("a", simultaneous=flag) for flag in (False, True))
    assert_allclose(each, [fit.confint().loc["a"] for fit in fits.values()])
    table = fits.tidy().xs("a", level="term")
    reach = ((band.conf_high - table.estimate) / table.std_error).to_numpy()
    correlations = np.corrcoef([fit.leave_one_out.a for fit in fits.values()])
    normal = scipy.stats.multivariate_normal(cov=correlations, seed=0)
    assert normal.cdf(reach, lower_limit=-reach) == pytest.approx(0.95, abs=1e-3)


def test_a_band_over_more_models_than_units():
    rng, data = np.random.default_rng(0), rows()
    data = data.join(pd.DataFrame(rng.normal(size=(len(data), 200))).add_prefix("y"))
    fits = dyadreg.ols(f"c({', '.join(f'y{k}' for k in range(200))}) ~ a", data, dyad=DYAD)
    table = fits.tidy().xs("a", level="term")
    reach = (fits.confint("a", simultaneous=True).conf_high - table.estimate) / table.std_error
    terms = scipy.stats.zscore([fit.leave_one_out.a for fit in fits.values()], axis=1)
    largest = np.abs(rng.normal(size=(20_000, 45)) @ terms.T).max(axis=1) / 45**0.5
    assert_allclose(reach, np.quantile(largest, 0.95), 0.01)
    assert repr(fits).startswith("200 fits: y0, y1")


def test_warnings_and_errors_name_their_models():
    with pytest.warns(DyadregWarning, match="In gappy: Dropped 89"):
        dyadreg.ols("c(y, gappy) ~ a", rows(), dyad=DYAD)
    with pytest.warns(DyadregWarning, match="gap in gappy > 0 are in no model"):
        dyadreg.ols("y ~ a", rows(), dyad=DYAD, split="gappy > 0")
    with pytest.raises(InputError, match="In the model c: Row 1"):
        dyadreg.poisson(
            "c(y, c) ~ a", rows().assign(c=lambda d: d.c.abs() - 9 * (d.index == 1)), dyad=DYAD
        )
    with pytest.raises(KeyError, match="names are: 'y', 'c'"):
        dyadreg.ols("c(y, c) ~ a", rows(), dyad=DYAD)["a"]


@pytest.mark.parametrize(
    ("formula", "split", "message"),
    [
        ("y ~ sw(a, b) + sw(c, z1)", None, "one sw"),
        ("y ~ z1:sw(a, b)", None, "must stand alone"),
        ("y ~ b | a ~ sw(z1, z2)", None, "must stand alone"),
        ("y ~ sw(a, )", None, "is empty"),
        ("c(y, y) ~ a", None, "twice"),
        ("c(y, nothing) ~ a", None, "Unknown column 'nothing'"),
        ("cbind(y, c) ~ a", None, r"write c\(y1, y2\)"),
        ("y - c ~ a", None, r"write I\(y - c\)"),
        ("y ~ a", ["t"], "split takes one"),
        ("y ~ a", "sectr", "Did you mean 'sector'"),
        (f"y ~ sw({', '.join(f'I(a + {k})' for k in range(20))})", "c", "30,000 models"),
    ],
)
def test_what_is_refused(formula, split, message):
    with pytest.raises(InputError, match=message):
        dyadreg.ols(formula, rows(), dyad=DYAD, split=split)


def test_they_are_shown_saved_and_pickled_together(tmp_path):
    fits = dyadreg.ols("c(y, c) ~ csw(a, b)", rows(), dyad=DYAD)
    assert repr(fits) == dyadreg.etable(fits) == dyadreg.etable(dict(fits))
    fits.save(tmp_path / "fits")
    (tmp_path / "fits.json").write_text(fits.to_json())
    copies = [dyadreg.load(tmp_path / name) for name in ("fits", "fits.json")]
    for other in (*copies, pickle.loads(pickle.dumps(fits))):
        assert isinstance(other, dyadreg.Fits) and other.tidy().equals(fits.tidy())
        assert repr(other) == repr(fits)
    assert copies[0].confint("b", simultaneous=True).equals(fits.confint("b", simultaneous=True))
    with pytest.raises(InputError, match="lacks the leave-one-out values"):
        copies[1].confint("b", simultaneous=True)


def test_the_command(tmp_path, capsys):
    rows().to_parquet(path := tmp_path / "rows.parquet")
    fits = dyadreg.ols("y ~ csw(a, b)", rows(), dyad=DYAD, split="t")

    def run(*options, formula="y ~ csw(a, b)"):
        assert main(["fit", str(path), formula, "--dyad", *DYAD, *map(str, options)]) == 0
        return capsys.readouterr().out.strip()

    assert run("--split", "t", "--save", tmp_path / "fits") == dyadreg.etable(fits).strip()
    assert dyadreg.load(tmp_path / "fits").tidy().equals(fits.tidy())
    assert run("--split", "t", "--format", "json") == fits.to_json()
    table = list(csv.DictReader(run("--split", "t", "--format", "csv").splitlines()))
    assert [(row["model"], row["term"]) for row in table] == fits.tidy().index.tolist()
    assert run("--test", "a = 0").count("Test of a = 0") == 2

    flags = "--slopes", "a", "--slopes-by", "t", "--slopes-where", "c > 0", "--format", "json"
    found = json.loads(run(*flags, "--vcov", "all", formula="y ~ a * b"))["estimates"]
    fit = dyadreg.ols("y ~ a * b", rows(), dyad=DYAD)
    expected = fit.avg_slopes(rows(), "a", by="t", where="c > 0")
    assert_allclose([one["p_value"] for one in found], expected.p_value, 1e-8)


def test_a_sample_is_not_lost_to_the_gaps_of_the_first_model():
    data = rows().assign(gappy=lambda d: d.c.mask(d.sector == "cars"))
    with pytest.raises(InputError, match="In the model sector=cars, gappy"):
        dyadreg.ols("y ~ sw(gappy, a)", data, dyad=DYAD, split="sector")
    fits = dyadreg.ols("y ~ gappy", data, dyad=DYAD, split="sector", where="sector != 'cars'")
    assert list(fits) == ["sector=food", "sector=o'il"]


@pytest.mark.parametrize("split", [["sector", "period"], "sector^period"])
def test_a_split_takes_one_column(split):
    with pytest.raises(InputError, match="Join several in a new column"):
        dyadreg.ols("y ~ a", rows(), dyad=DYAD, split=split)


def test_a_separated_reference_is_named():
    data = rows().assign(y=lambda d: d.y * (d.sector != "cars"))
    with pytest.warns(DyadregWarning, match=r"every row of cars is separated.*is now food"):
        dyadreg.poisson("y ~ a + i(sector)", data, dyad=DYAD)
    with pytest.raises(InputError, match=r"not among the levels.*some rows were separated"):
        dyadreg.poisson("y ~ a + i(sector, ref='cars')", data, dyad=DYAD)
