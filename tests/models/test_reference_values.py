"""Models on real data, against R's fixest and its G real refits."""

from pathlib import Path

import dyadreg
import numpy as np
import pandas as pd
import pytest

EXPECTED = pd.read_csv(Path(__file__).parents[1] / "expected" / "models.csv")
GRAVITY = {"data": "log_of_gravity.dta", "dyad": ("s2_ex", "s1_im")}
WTO = {"data": "wto_panel.parquet", "dyad": ("exporter", "importer")}
YEARS = "year in [1986, 1990, 1994, 1998, 2002, 2006]"

CASES = {
    "gravity_wls": ("ols", "log(trade) ~ lypex + lypim + ldist", GRAVITY | {"weights": "lyex"}),
    "gravity_iv": ("ols", "log(trade) ~ lypex + lypim | comfrt_wto ~ ldist + border", GRAVITY),
    "gravity_ols_fe": (
        "ols",
        "log(trade) ~ ldist + border + comlang + colony + comfrt_wto | s2_ex + s1_im",
        GRAVITY,
    ),
    "gravity_ppml": (
        "poisson",
        "trade ~ lypex + lypim + lyex + lyim + ldist + border + comlang + colony + landl_ex"
        " + landl_im + lremot_ex + lremot_im + comfrt_wto + open_wto",
        GRAVITY,
    ),
    "wto_ols_fe": (
        "ols",
        "log(trade) ~ log(dist) + cntg + lang + clny + rta | exporter^year + importer^year",
        WTO | {"where": f"{YEARS} and exporter != importer"},
    ),
    "wto_ppml_fe": (
        "poisson",
        "trade ~ rta | exporter^year + importer^year + exporter^importer",
        WTO | {"where": YEARS},
    ),
    "nyakatoke_logit": (
        "logit",
        "link ~ log(distance) + kinship_pcs + same_religion + same_clan + wealth_difference",
        {"data": "nyakatoke.csv", "dyad": ("ego", "alter")},
    ),
}
CASES["gravity_gamma"] = (
    "gamma",
    "trade ~ lypex + lypim + ldist + border",
    GRAVITY | {"where": "trade > 0"},
)
BY_YEAR = "exporter^year + importer^year"
CASES["wto_border_years"] = (
    "poisson",
    f"trade ~ rta + i(year, intl, ref=1986) | {BY_YEAR} + exporter^importer",
    WTO | {"where": YEARS},
)
CASES["wto_lags"] = (
    "poisson",
    f"trade ~ rta + lag(rta, 4) | {BY_YEAR} + exporter^importer",
    WTO | {"where": YEARS, "time": "year"},
)
CASES["wto_pair_trends_ols"] = (
    "ols",
    f"log(trade) ~ rta | {BY_YEAR} + exporter^importer[year]",
    WTO | {"where": YEARS},
)
CASES["nyakatoke_probit"] = ("probit", *CASES["nyakatoke_logit"][1:])


def rows_of(case, folder):
    data = dyadreg.read(folder / CASES[case][2]["data"])
    return data.assign(intl=data.exporter != data.importer) if "exporter" in data else data


def fit_of(case, folder, formula=None):
    model, own, options = CASES[case]
    data = rows_of(case, folder) if "intl" in own else folder / options["data"]
    plain = {"vcov": "jackknife", "tolerance": 1e-6, "debias": False}
    return getattr(dyadreg, model)(formula or own, **options | plain | {"data": data})


def assert_derived(table, estimates, errors):
    """Those figures are from each of fixest's refits."""
    np.testing.assert_array_less((table.estimate - estimates).abs() / errors, 1e-5)
    np.testing.assert_allclose(table.std_error, errors, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:Dropped .* rows")
def test_the_total_effect_of_agreements(data_folder):
    table = fit_of("wto_lags", data_folder).estimate(
        ["rta + lag(rta, 4)", "exp(rta + lag(rta, 4)) - 1"]
    )
    assert_derived(table, [0.761267993, 1.14098926], [0.205732128, 0.453853515])


@pytest.mark.filterwarnings("ignore:Dropped .* rows")
@pytest.mark.parametrize(
    ("rest", "estimates", "errors"),
    [
        ("+ wealth_difference", [-0.00022350609, 0.0188948919], [3.76937158e-05, 0.0137053513]),
        ("| ego + alter", [-0.000247569599, 0.0123977194], [3.90597896e-05, 0.0125298883]),
    ],
)
def test_average_slopes(rest, estimates, errors, data_folder):
    formula = f"link ~ log(distance) + kinship_pcs + same_religion + same_clan {rest}"
    fit = fit_of("nyakatoke_logit", data_folder, formula)
    table = fit.avg_slopes(data_folder / "nyakatoke.csv", ["distance", "same_clan"])
    assert_derived(table, estimates, errors)


@pytest.mark.filterwarnings("ignore:Dropped .* rows")
def test_poisson_with_pair_trends(data_folder):
    fit = fit_of("wto_ppml_fe", data_folder, f"{CASES['wto_ppml_fe'][1]}[year]")
    assert fit.coef["rta"] == pytest.approx(0.16230093, abs=1e-7)  # fixest's


@pytest.mark.filterwarnings("ignore:Dropped .* rows")
@pytest.mark.parametrize("case", CASES)
def test_reference_case(case, data_folder):
    model, fit = CASES[case][0], fit_of(case, data_folder)
    expected = EXPECTED[EXPECTED.case == case].set_index("term")
    assert list(fit.coef.index) == list(expected.index)
    assert {(fit.sample.rows_used, fit.diagnostics.units)} == set(
        zip(expected.rows, expected.units, strict=True)
    )
    tolerance = 1e-6 if model == "ols" else 1e-5
    ours = {"coef": fit.coef, "se_dyadic": fit.se("dyadic"), "se_jackknife": fit.se()}
    for column, values in ours.items():
        np.testing.assert_array_less(
            (values - expected[column]).abs() / expected.se_dyadic, tolerance
        )
