"""same(), absdiff(), both(), total(), reverse(), min() and max(); and attributes by period."""

import re

import dyadreg
import numpy as np
import pandas as pd
import pytest
from dyadreg import DyadregWarning, InputError
from numpy.testing import assert_allclose

DYAD = ("i", "j")
pytestmark = pytest.mark.filterwarnings("ignore:Dropped .* rows")


def network():
    rng = np.random.default_rng(0)
    people = pd.DataFrame(
        {
            "age": rng.integers(20, 120, 14).astype(np.int8),
            "clan": pd.Categorical(rng.choice([*"abc"], 14)),
            "old timer": rng.random(14) < 0.5,
        }
    )
    years = {day: {"x": rng.normal(size=(14, 14)) * (1 - np.eye(14))} for day in ("May", "June")}
    data = dyadreg.pairs(years, by="t", units=people).sample(frac=0.9, random_state=0)
    data = data.assign(y=rng.normal(size=len(data)), link=rng.random(len(data)) < 0.4, total=2.0)
    back = data[["j", "i", "t", "x", "link"]].set_axis(
        ["i", "j", "t", "x_back", "link_back"], axis=1
    )
    return data.merge(back, how="left").astype({"link_back": float})


DATA = network()
A, B = DATA.age_i.astype(float), DATA.age_j.astype(float)


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("same(clan)", DATA.clan_i == DATA.clan_j),
        ("same(age // 30)", A // 30 == B // 30),
        ("absdiff(age)", abs(A - B)),
        ("absdiff(log(age))", abs(np.log(A / B))),
        ("both(age)", A * B),
        ("both(`old timer`)", DATA["old timer_i"] & DATA["old timer_j"]),
        ("both(clan == 'a')", (DATA.clan_i == "a") & (DATA.clan_j == "a")),
        ("total(age)", A + B),
        ("total(age > 50)", 1 * (A > 50) + (B > 50)),
        ("I(total(age) / total)", (A + B) / 2),
        ("min(age_i, age_j)", np.minimum(A, B)),
        ("max(x, 0, age_i - 100)", np.maximum(DATA.x, 0).clip(lower=A - 100)),
        ("reverse(x)", DATA.x_back),
        ("reverse(link)", DATA.link_back),
        ("I(x - reverse(x * age_i))", DATA.x - DATA.x_back * B),
    ],
)
def test_a_term_is_its_column_made_by_hand(term, values, tmp_path):
    data = DATA.assign(made=values * 1.0)
    expected = dyadreg.ols("y ~ made", data, dyad=DYAD)
    DATA.to_csv(path := tmp_path / "rows.csv", index=False)
    for rows in (DATA, path, *[dyadreg.scan(path)] * ("reverse" not in term)):
        fit = dyadreg.ols(f"y ~ {term}", rows, dyad=DYAD, time="t")
        assert_allclose([fit.coef, fit.se()], [expected.coef, expected.se()], 1e-9)
        assert_allclose(fit.predict(DATA), expected.predict(data), 1e-9, 1e-12)


def test_the_reverse_is_sought_before_where_and_serves_anywhere():
    options = {"dyad": DYAD, "time": "t"}
    fit = dyadreg.ols(
        "y ~ reverse(x) | same(clan)", DATA, where="i < j and reverse(link)", **options
    )
    rows = DATA[(DATA.i < DATA.j) & (DATA.link_back == 1)].assign(
        kin=lambda d: d.clan_i == d.clan_j
    )
    assert_allclose(fit.se(), dyadreg.ols("y ~ x_back | kin", rows, **options).se())


def test_each_has_an_average_effect_of_its_own():
    terms = ["same(clan)", "absdiff(age)", "x", "reverse(x)", "reverse(link)"]
    fit = dyadreg.logit(f"link ~ {' + '.join(terms)} + x:same(clan)", DATA, dyad=DYAD, time="t")
    data = DATA.assign(kin=DATA.clan_i == DATA.clan_j, gap=abs(A - B))
    plain = dyadreg.logit("link ~ kin + gap + x + x_back + link_back + x:kin", data, dyad=DYAD)
    found = fit.avg_slopes(DATA)
    assert list(found.index) == terms
    assert_allclose(found, plain.avg_slopes(data), 1e-6)
    at = fit.avg_predictions(DATA, at={"same(clan)": [0, 1]})
    assert_allclose(at, plain.avg_predictions(data, at={"kin": [0, 1]}), 1e-6)


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        ("same(clam)", {}, "same(clam) needs a column for each end"),
        ("same(clan_i, clan_j)", {}, "takes one column"),
        ("absdiff(age, pow=2)", {}, "takes one column"),
        ("absdiff(scale(age))", {}, "each end would get its own version"),
        ("total(same(clan))", {}, "takes an attribute of the units"),
        ("both(clan)", {}, "as a condition"),
        ("min(x)", {}, "write x.min()"),
        ("nodematch('clan')", {}, "Write same(a)"),
        ("mutual", {}, "reverse(tie)"),
        ("reverse(x)", {}, 'give time="year"'),
        ("reverse(x)", {"bipartite": True}, "a bipartite pair has none"),
    ],
)
def test_refusals(term, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        dyadreg.ols(f"y ~ {term}", DATA, dyad=DYAD, **options)


def test_an_undirected_table_has_no_reverse():
    with pytest.raises(InputError, match="undirected"):
        dyadreg.ols("y ~ reverse(x)", DATA.query("i < j"), dyad=DYAD, time="t")


def test_attributes_by_period_and_by_index():
    gdp = pd.DataFrame({"c": [*"aabb"], "year": [1, 2, 1, 3], "gdp": [10, 20, 30, 40]})
    edges = pd.DataFrame({"o": [*"aab"], "d": [*"bba"], "year": ["1", "2", None]}, [7, 7, 5])
    for units, key in ((gdp, "c"), (gdp.set_index(["c", "year"]), None), (gdp.set_index("c"), "c")):
        with pytest.warns(DyadregWarning, match="1 rows have missing attributes: b in 2"):
            joined = dyadreg.join_units(edges, units, dyad=("o", "d"), key=key, by="year")
        assert joined[["gdp_i", "gdp_j"]].fillna(0).to_numpy().tolist() == [
            [10, 30],
            [20, 0],
            [0, 0],
        ]
        assert joined.index.equals(edges.index)
    with pytest.raises(InputError, match="name that column with by="):
        dyadreg.join_units(edges, gdp, dyad=("o", "d"), key="c")
    with pytest.raises(InputError, match="or make it their index"):
        dyadreg.join_units(edges, gdp, dyad=("o", "d"))
