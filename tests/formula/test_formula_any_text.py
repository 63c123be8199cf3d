"""Whatever the text, a parser gives a result or an InputError."""

import contextlib

import numpy as np
import pytest
from dyadreg import InputError
from dyadreg._formula import parse
from dyadreg._formula.expression import expression
from dyadreg._postfit import hypothesis as hypothesis_text
from formula.flows import ols, panel, quietly
from hypothesis import given, settings
from hypothesis import strategies as st

DATA = panel(5)
MANY = settings(max_examples=8 * settings.default.max_examples)
SYMBOLS = [*"~|+-*/:^()[]{}`'\",.=<>&%\\#\n 01", "**", "==", "%in%", " in ", " not ", "1e-3"]
WORDS = ["x", "z", "g", "i", "np", "log(", "C(", "I(", "between(", "unit()", "pair()", "é", "\0"]
texts = st.text(max_size=30) | st.lists(st.sampled_from(SYMBOLS + 3 * WORDS), max_size=12).map(
    "".join
)


def combined(parts):
    joiners = st.sampled_from([*"+-*/:<&|,", "==", " and ", " in "])
    wrappers = st.sampled_from(
        [f"{name}({{}})" for name in ("", "I", "C", "log", "center", "within", "isna", "poly")]
        + ["[{}]", "{{{}}}", "-{}", "{}.T", "{}[0]"]
    )
    return st.tuples(parts, joiners, parts).map("".join) | st.builds(str.format, wrappers, parts)


plausible = st.recursive(
    st.sampled_from(["x", "z", "g", "i", "year", "1", "0", "'a'", "None"]), combined, max_leaves=4
)


@MANY
@given(texts, st.sampled_from(["{}", "y ~ {}", "{} ~ x", "y ~ x | {}", "y ~ x | z ~ {}"]))
def test_the_formula_splitter(text, frame):
    with contextlib.suppress(InputError):
        assert parse.parse(frame.format(text)).outcome.text is not None


@MANY
@given(texts)
def test_the_condition_parser(text):
    with contextlib.suppress(InputError):
        assert expression(text, "condition").is_row_wise in (True, False)


@MANY
@given(texts | st.tuples(plausible, plausible).map("=".join))
def test_the_hypothesis_parser(text):
    with contextlib.suppress(InputError):
        parsed = hypothesis_text.parse(text, ["x", "z", "log(x)", "x:z", "1", " "], ["g"])
        assert np.linalg.matrix_rank(parsed.matrix) == len(parsed.values)


@pytest.mark.filterwarnings("ignore::SyntaxWarning")
@MANY
@given(plausible, st.sampled_from(["y ~ {}", "{} ~ x", "y ~ x | {}", "where", "weights"]))
def test_a_whole_fit(text, place):
    formula, options = (place.format(text), {}) if "~" in place else ("y ~ x", {place: text})
    with contextlib.suppress(InputError), quietly():
        found = ols(formula, DATA, vcov="iid", **options)
        for fit in found.values() if hasattr(found, "values") else [found]:
            assert np.isfinite(fit.coef).all()
            assert fit.predict(DATA).shape == (len(DATA),)
