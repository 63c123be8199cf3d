"""Term operators mean what they do in R or are refused, with a hint that can be typed as it is."""

import re

import formulaic
import pytest
from dyadreg import InputError
from dyadreg._formula.expression import name_of
from dyadreg._formula.parse import parse
from formula.flows import ols, panel
from hypothesis import given
from hypothesis import strategies as st


# The right sides are the labels from R's terms().
@pytest.mark.parametrize(
    ("text", "in_r"),
    [
        ("a/b/c", "Intercept a a:b a:b:c"),
        ("(a + b)/c", "Intercept a b a:b:c"),
        ("a/(b + c)", "Intercept a a:b a:c"),
        ("a*b/c", "Intercept a b a:b a:b:c"),
        ("a/b*c", "Intercept a c a:b a:c a:b:c"),
        ("a*b - b:a", "Intercept a b"),
        ("(a + b + c)**2 - a:b", "Intercept a b c a:c b:c"),
        ("a - 1 + 1", "Intercept a"),
        ("-1 + a", "a"),
        ("a - (1 + b)", "a"),
    ],
)
def test_terms_expand_as_in_r(text, in_r):
    assert {name_of(term) for term in parse(f"y ~ {text}").exogenous} == set(in_r.split())


def joined(parts):
    signs = st.sampled_from([" + ", " + ", "*", ":", "/", " + e - "])
    wrappers = st.sampled_from(["{}", "({})", "({} + f)**2"])
    return st.builds(str.format, wrappers, st.tuples(parts, signs, parts).map("".join))


@given(st.recursive(st.sampled_from("abcd"), joined, max_leaves=4))
def test_terms_have_the_order_and_the_names_that_formulaic_gives(text):
    try:
        ours = [name_of(term) for term in parse(f"y ~ {text}").exogenous]
    except InputError as refusal:
        assert "columns allowed" in str(refusal)
    else:
        assert ours[1:] == [str(term) for term in formulaic.Formula(text, _ordering="none")][1:]


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("x %in% g", "write x:g, or g/x"),
        ("z + (x%in%g)", "write x:g, or g/x"),
        ("x + (z - 1)", "outside the brackets"),
        ("(0 + x)*z", "outside the brackets"),
        ("x - -z", "one sign"),
        ("x + year>2002", "as in I(year>2002)"),
        ("x:year >= 2002 + z", "as in I(year >= 2002)"),
        ("x/100", "Write I(x/100)"),
        ("z + 2*x - 1", "Write I(2*x)"),
        ("z:(x/100 + q)", "Write I(x/100)"),
        ("x:(year - 2002)", "Write I(year - 2002)"),
        ("z + x + 5", "Write I(x + 5)"),
        ("x^2/100", "Write I(x**2/100)"),
        ("x + z -:q", "not a sum of terms"),
        ("[]x", "not a sum of terms"),
        ("x 0", "not a sum of terms"),
        ("x | g + year^2", "'year^2': ^ interacts"),
        ("x | g^(year*z)", "'g^(year*z)'"),
    ],
)
def test_the_hint_names_the_part_at_fault(text, hint):
    with pytest.raises(InputError, match=re.escape(hint)):
        ols(f"y ~ {text}", panel())
