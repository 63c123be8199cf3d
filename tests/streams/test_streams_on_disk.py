"""Fixed effects, refits and separation on a stream's copy give what they give in memory."""

import tempfile
from dataclasses import astuple
from pathlib import Path

import dyadreg
import numpy as np
import pandas as pd
import pytest
from dyadreg import InputError
from dyadreg._rows import disk
from dyadreg._stream import temporary_files
from formula.flows import DYAD, panel, quietly
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from streams.sources import EVERY_KIND, assert_agree, cut, split_panels, stream

pytestmark = pytest.mark.usefixtures("small_batches", "all_on_disk")

DATA = panel()
ROUTES = ["parquet", "csv", "dask"]
MODELS = {
    "ols": ("ols", "y ~ x + g{}", {}),
    "instruments": ("ols", "y ~ z{} | x ~ q + size", {}),
    "poisson": ("poisson", "count ~ x + g{}", {"offset": "log(size)"}),
    "gamma": ("gamma", "I(count + 0.5) ~ x + z{}", {"offset": "log(size)"}),
    "logit": ("logit", "link ~ x + z{}", {}),
    "probit": ("probit", "link ~ x + z{}", {}),
}
EFFECTS = [
    *("", "year", "i + j", "unit()", "pair()", "i^year + j^year", "unit()^year + g"),
    *("i^year + j^year + i^j", "i[q] + year", "pair()^I(year > 2001)", "unit()[[q]] + j"),
]


def compare(model, formula, data, parts, route, kinds=EVERY_KIND, **options):
    """The fit of the stream, or None if both are refused, and in the same words."""
    fit, options = getattr(dyadreg, model), {"dyad": DYAD, "vcov": kinds, "threads": 1} | options
    with tempfile.TemporaryDirectory() as folder, quietly():
        rows = stream(route, parts, Path(folder))
        try:
            expected = fit(formula, data, **options)
        except InputError as error:
            with pytest.raises(InputError) as refusal:
                fit(formula, rows, **options)
            assert str(refusal.value) == str(error)
            return None
        found = fit(formula, rows, **options)
        assert_agree(found, expected, kinds, 1e-6)
        assert_allclose(found.predict(data), expected.predict(data), rtol=1e-6, atol=1e-7)
        figures = (np.array(astuple(one.statistics), float) for one in (found, expected))
        assert_allclose(*figures, rtol=1e-6, atol=1e-9)
        assert found._inference.effects == expected._inference.effects
        return found, expected


@pytest.mark.parametrize("model", MODELS)
@settings(max_examples=settings.default.max_examples * 4 // 5)
@given(
    split=split_panels(),
    effects=st.sampled_from(EFFECTS),
    route=st.sampled_from(ROUTES),
    separated=st.sampled_from([None, "q > 1.5", "g == 'a'", "i == i.min()"]),
    weights=st.sampled_from([None, "w"]),
    bipartite=st.booleans(),
)
def test_any_model_split_and_order(model, split, effects, route, separated, weights, bipartite):
    (data, parts), (family, formula, options) = split, MODELS[model]
    if separated:
        data.loc[data.eval(separated, engine="python"), ["count", "link"]] = 0
        parts = [data.loc[part.index] for part in parts]
    formula = formula.format(effects and f" | {effects}")
    # The correction would refuse most of these small groups, and leave nothing to compare.
    options = options | {"weights": weights, "bipartite": bipartite, "debias": False}
    compare(family, formula, data, parts, route, **options)


@pytest.mark.parametrize("effects", EFFECTS)
def test_every_form_of_effect_has_its_values_and_its_summary(effects):
    data = DATA.assign(count=DATA["count"] * (DATA.i + DATA.j != 1))
    formula = "count ~ x" + (effects and f" | {effects}")
    found, expected = compare("poisson", formula, data, cut(data, [0, 70]), "parquet")
    with quietly():
        for name, values in expected.fixef().items() if effects else ():
            assert found.fixef()[name].index.equals(values.index)
            if effects != "unit()^year + g":
                assert_allclose(found.fixef()[name], values, atol=1e-6)
        # The advice names only what the route offers.
        shown = [str(one.summary()).partition("\n*")[0] for one in (found, expected)]
    assert shown[0] == shown[1]


MIXED = DATA.astype({"i": str, "j": str}).replace({"7": "rest"})
IS_REST = (MIXED.i == "rest") | (MIXED.j == "rest")
GROUPED = DATA.assign(ci=DATA.i // 2, cj=DATA.j // 2)
LAST_CLUSTER = (GROUPED.ci == 3) | (GROUPED.cj == 3)
PERIODS = DATA.assign(t=DATA.index % 6)
SEPARATED = {
    "a level": ("v ~ x + g", DATA, DATA.g == "c", {}),
    "the reference level": ("v ~ x + g | year", DATA, DATA.g == "a", {}),
    "a level of i()": ("v ~ x + i(g, z) | g", DATA, DATA.g == "b", {}),
    "a term": ("v ~ x + I(size * (g == 'c')) | i", DATA, DATA.g == "c", {}),
    "the only text id": ("v ~ x | unit()", MIXED, IS_REST, {}),
    "a cluster": ("v ~ x | i + j", GROUPED, LAST_CLUSTER, {"cluster": ("ci", "cj")}),
    "a period": ("v ~ x | t", PERIODS, PERIODS.t == 2, {"time": "t", "cluster": "t"}),
    "so much that another set is largest": ("v ~ x | i + j", DATA, DATA.i < 3, {}),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("case", SEPARATED)
def test_what_only_separated_rows_had_goes_with_them(case, route):
    formula, data, rows, options = SEPARATED[case]
    data = data.assign(v=(data["count"] + 1) * ~rows)
    found, _ = compare("poisson", formula, data, cut(data, [80]), route, **options)
    assert found.sample.dropped == {"separated": rows.sum()}


@pytest.mark.parametrize("route", ["parquet", "dask"])
@pytest.mark.parametrize("model", ["poisson", "logit"])
def test_a_sandwich_makes_a_copy_only_once_it_meets_separation(model, route, files_made):
    data, parts = DATA.assign(v=DATA.link * (DATA.g != "c")), [80]
    compare(model, "v ~ x", data, cut(data, parts), route, ["dyadic"])
    assert not files_made()
    found, _ = compare(model, "v ~ x + g", data, cut(data, parts), route, ["dyadic"])
    assert files_made() and found.sample.dropped == {"separated": (DATA.g == "c").sum()}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        ("ols", "y ~ x | i + j", {"where": "i != 2 and j != 2 and g != 'a'", "debias": True}),
        ("ols", "y ~ C(year, Treatment(2002)):x + x | i", {}),
        ("ols", "y ~ i(year, x, ref=2002) + I(2 * z) + z + year | year^g", {}),
        ("ols", "y ~ x + I(i == 0) | j", {}),
        ("ols", "y ~ x | I(z > 0)^I(size // 1)", {}),
        ("logit", "link ~ x | i + j", {"weights": "10 ** (4 * z)", "debias": False}),
    ],
)
def test_other_formulas(model, formula, options, route):
    data = DATA.sort_values(["g", "year"])
    assert compare(model, formula, data, cut(data, [0, 12, 45]), route, **options)


@pytest.mark.parametrize(("model", "outcome"), [("ols", "y"), ("poisson", "count")])
def test_effects_alone(model, outcome, tmp_path):
    found, expected = (
        getattr(dyadreg, model)(f"{outcome} ~ 1 | i + j", rows, dyad=DYAD).predict(DATA)
        for rows in (stream("parquet", cut(DATA, [80]), tmp_path), DATA)
    )
    assert_allclose(found, expected, rtol=1e-8)


def test_partitions_may_differ_in_their_effects_types():
    data = DATA.assign(code=2**53 + DATA.year - 2001)
    parts = cut(data.sort_values("code"), [30, 56, 100])
    parts[0], parts[2] = parts[0].astype({"code": float}), parts[2].astype({"g": "category"})
    found, _ = compare("ols", "y ~ x | code + g", data, parts, "dask")
    assert found._inference.effects == (("code", 3), ("g", 3))


@pytest.mark.parametrize(
    ("formula", "message"),
    [("y ~ v | i", "numbers in some rows"), ("y ~ x | v", "both as a number")],
)
def test_a_column_may_not_change_its_type(formula, message):
    parts = cut(DATA.assign(v=DATA.year), [80])
    parts[1] = parts[1].astype({"v": str})
    with (
        pytest.importorskip("dask").config.set({"dataframe.convert-string": False}),
        pytest.raises(InputError, match=message),
    ):
        dyadreg.ols(formula, stream("dask", parts, None), dyad=DYAD)


def test_a_tolerance_refits_the_same_sample(tmp_path):
    rng = np.random.default_rng(0)
    i, j = rng.integers(300, size=(2, 4000))
    x = rng.normal(size=4000)
    data = pd.DataFrame({"i": i, "j": j, "x": x, "y": rng.poisson(np.exp(x / 2))})
    formula, options = "y ~ x | i + j", {"dyad": DYAD, "tolerance": 0.01}
    found = dyadreg.poisson(formula, stream("parquet", cut(data, [999]), tmp_path), **options)
    expected = dyadreg.poisson(formula, data, **options)
    assert found.diagnostics.refits == expected.diagnostics.refits < 300
    assert_allclose(found.se(), expected.se(), rtol=1e-6)
    exact = dyadreg.poisson(formula, data, dyad=DYAD, vcov="jackknife", tolerance=1e-6)
    assert_allclose(found.se("jackknife"), exact.se(), rtol=0.01)


def test_threads_do_not_change_a_bit(tmp_path):
    rows = stream("parquet", cut(DATA, [80]), tmp_path)
    one, three = (
        dyadreg.poisson("count ~ x | i + j", rows, dyad=DYAD, threads=count) for count in (1, 3)
    )
    assert_array_equal(one.leave_one_out, three.leave_one_out)


@given(st.lists(st.lists(st.integers(0, 9) | st.just(4), min_size=1, max_size=90), min_size=1))
def test_the_sort_is_stable(batches):
    codes = np.unique(np.concatenate(batches), return_inverse=True)[1].astype(np.int32)
    columns = {"code": codes, "row": np.arange(len(codes))}
    places = np.split(columns["row"], np.cumsum(list(map(len, batches)))[:-1])
    with temporary_files.temporary_disk() as files:
        out = {key: disk.empty(files, one.shape, one.dtype) for key, one in columns.items()}
        parts = ({key: one[rows] for key, one in columns.items()} for rows in places)
        temporary_files.write_sorted(parts, out, "code", np.bincount(codes), files)
    assert_array_equal(out["row"], np.argsort(codes, kind="stable"))
