"""A reference level that the user named has no coefficient, or else is refused."""

import re

import dyadreg
import pytest
from dyadreg import DyadregWarning, InputError
from formula.flows import assert_same_numbers, ols, panel, quietly

YEARS = "C(year, Treatment({}))"


@pytest.fixture
def d():
    return panel().assign(treated=lambda d: (d.i + d.j) % 2)


@pytest.mark.parametrize("year", [2001, 2002, 2003])
@pytest.mark.parametrize("in_batches", [False, True])
def test_a_reference_with_a_coefficient_is_refused(d, year, in_batches, tmp_path):
    d.to_parquet(path := tmp_path / "d.parquet")
    data, term = dyadreg.scan(path) if in_batches else d, f"treated:{YEARS.format(year)}"
    with pytest.raises(InputError, match=re.escape(f"write treated + {term}.")):
        ols(f"y ~ {term}", data)
    assert not any(f"{year}]" in name for name in ols(f"y ~ treated + {term}", data).coef.index)


def test_a_reference_without_an_intercept_is_refused(d):
    with pytest.raises(InputError, match="keep the intercept"):
        ols(f"y ~ 0 + {YEARS.format(2002)}", d)


def test_only_effects_that_absorb_the_other_factor_take_the_reference(d):
    term = f"treated:{YEARS.format(2002)}"
    with pytest.warns(DyadregWarning, match="2002"):
        assert not any("[2002]" in name for name in ols(f"y ~ {term} | i^j + year", d).coef.index)
    with pytest.raises(InputError, match="has no effect"):  # although another column is lost
        ols(f"y ~ {term} | year", d.assign(treated=d.treated * (d.year != 2003)))


def test_an_order_of_levels_is_no_cause_for_a_warning(d):
    assert len(ols("y ~ x:C(year, levels=[2002, 2001, 2003])", d).coef) == 4


def test_the_documented_spelling_of_fixests_i(d):
    with quietly():
        fit = ols("y ~ I(treated * (year != 2002)):C(year) | year", d)
    d = d.assign(before=d.treated * (d.year == 2001), after=d.treated * (d.year == 2003))
    assert_same_numbers(fit, ols("y ~ before + after | year", d))
