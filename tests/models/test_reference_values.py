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
CASES["nyakatoke_probit"] = ("probit", *CASES["nyakatoke_logit"][1:])


@pytest.mark.filterwarnings("ignore:Dropped .* rows")
@pytest.mark.parametrize("case", CASES)
def test_reference_case(case, data_folder):
    model, formula, options = CASES[case]
    fit = getattr(dyadreg, model)(formula, **options | {"data": data_folder / options["data"]})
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
