"""Ids that the core codes give the units and the fit that the same ids give as Python's objects."""

import pickle

import dyadreg
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from arrays.agreement import quietly
from dyadreg import arrays
from dyadreg._rows import ids as id_rules
from dyadreg._rows.ids import lookalikes
from hypothesis import given
from hypothesis import strategies as st

AWKWARD = [
    *["7", "07", "7.0", "-3", "-0", "10", "1e3", "12345678901234567890", "1234567.00", "-0012345"],
    *[
        " padded",
        "padded",
        "padded\u00a0",
        "",
        "NULL",
        "NA",
        "a\0",
        "a",
        "Åland",
        "ÅLAND",
        "ß",
        "SS",
    ],
    *["exactly8", "exactly8x", "twelve bytes", "thirteen byte", "Firm 01.", "firm 1"],
    *[f"a long prefix that many ids share {n}" for n in (1, 2, 10)],
]


def chunked(texts, kind):
    """Cut unevenly, and from the middle of a longer array."""
    whole = pa.array(["x", None, "y", *texts], kind)
    return pa.chunked_array([whole[3:8], whole[8:8], whole[8:]])


def sliced_dictionary(texts):
    whole = pa.array(["unused", *texts]).dictionary_encode()
    return pa.chunked_array([whole[1:8], whole[8:8], whole[8:]])


HOLDERS = {
    "string": lambda texts: chunked(texts, pa.string()),
    "large": lambda texts: chunked(texts, pa.large_string()),
    "view": lambda texts: chunked(texts, pa.string_view()),
    "dictionary": lambda texts: chunked(texts, pa.string()).dictionary_encode(),
    "sliced dictionary": sliced_dictionary,
    "unused category": lambda texts: pd.Series([*texts, "unused"], dtype="category")[:-1],
    "pandas": lambda texts: pd.Series(texts, dtype="string[pyarrow]"),
    "category": lambda texts: pd.Series(texts, dtype="string[pyarrow]").astype("category"),
    "objects": lambda texts: pd.Series(texts, dtype=object),
    "polars": lambda texts: pl.Series(texts, dtype=pl.String),
    "polars enum": lambda texts: pl.Series(texts, dtype=pl.Enum(sorted(set(texts) - {None}))),
    "polars category": lambda texts: pl.Series(texts, dtype=pl.Categorical),
}


@pytest.mark.parametrize("holder", HOLDERS)
@given(
    names=st.lists(
        st.sampled_from([*AWKWARD, None]) | st.text(max_size=14), min_size=6, max_size=9
    ),
    other=st.sampled_from(list(HOLDERS)),
    bipartite=st.booleans(),
)
def test_any_texts_in_any_holder(holder, names, other, bipartite):
    rng = np.random.default_rng(0)
    i, j = np.array([*names, "100", "101", "102"], dtype=object)[
        rng.integers(len(names) + 3, size=(2, 150))
    ]
    numbers = dict(zip("xy", rng.normal(size=(2, 150)), strict=True))

    def fit(first, second):
        data = numbers | {"i": first, "j": second}
        with quietly():
            return dyadreg.ols("y ~ x | i", data, dyad=("i", "j"), bipartite=bipartite)

    held = HOLDERS[holder](list(i)), HOLDERS[other](list(j))
    try:
        expected = fit(i, j)
    except dyadreg.InputError as refusal:
        assert "spelled in two ways" in str(refusal)
        with pytest.raises(dyadreg.InputError, match="spelled in two ways"):
            fit(*held)
        return
    ours = fit(*held)
    pd.testing.assert_frame_equal(ours.leave_one_out, expected.leave_one_out)
    assert ours.to_json() == pickle.loads(pickle.dumps(ours)).to_json()
    assert ours._report(None).warnings == expected._report(None).warnings
    np.testing.assert_array_equal(ours.sample.used, expected.sample.used)


@pytest.mark.parametrize("holder", HOLDERS)
def test_digits_are_numbers_in_a_condition_whatever_else_a_dictionary_holds(holder):
    rng = np.random.default_rng(0)
    i, j = rng.choice([2, 9, 10, 11, 100], size=(2, 200))
    data = {"i": HOLDERS[holder](list(map(str, i))), "j": HOLDERS[holder](list(map(str, j)))}
    with quietly():
        fit = dyadreg.ols("y ~ 1", data | {"y": rng.random(200)}, dyad=("i", "j"), where="i < j")
    np.testing.assert_array_equal(fit.sample.used, i < j)


@pytest.mark.parametrize("letters", ["aA01 .,;-_x\\", "éÉßsSａa中’'\xa0\u3000\u2028\x85 0\0"])
@given(data=st.data())
def test_the_core_shows_the_rules_every_text_that_they_concern(letters, data):
    words = st.text(letters, min_size=1, max_size=7)
    texts = data.draw(st.lists(words, min_size=2, max_size=40, unique=True))
    column = id_rules.as_text_column(pa.array([*texts, "a word"]))
    coding = id_rules.code_texts([column], 1)
    found = id_rules.SortedTexts.of(coding)
    assert found.strings() == sorted([*texts, "a word"])
    rewritten = set(filter(id_rules._is_rewritten, texts))
    assert rewritten <= set(found.only(coding.irregular).strings())
    assert lookalikes(found.only(found.similar).strings()) == lookalikes(found.strings())


@pytest.mark.parametrize(
    "spell", [lambda n: n * 10**12 - 2**62, "U{}".format, "the firm {:o}".format]
)
def test_many_ids_on_any_number_of_threads(spell):
    rng = np.random.default_rng(1)
    names = sorted(map(spell, range(40_000)))
    codes = rng.integers(len(names), size=(2, 170_000))
    y, x = rng.normal(size=(2, codes.shape[1]))
    expected = arrays.ols(y, x, *codes)
    for threads in (1, 2, 5):
        estimate = arrays.ols(y, x, *(pa.array(names).take(end) for end in codes), threads=threads)
        assert estimate.units.tolist() == [names[code] for code in expected.units]
        np.testing.assert_array_equal(estimate.leave_one_out, expected.leave_one_out)


def test_a_fit_makes_no_object_for_an_id(monkeypatch):
    rng = np.random.default_rng(2)
    i, j = pa.array(f"firm {n}" for n in range(200)), rng.integers(200, size=(2, 4000))
    data = {"i": i.take(j[0]), "j": i.take(j[1]), "y": rng.normal(size=4000)}
    data["x"] = np.where(j[0] == 7, np.nan, rng.normal(size=4000))
    read, by_value = [], id_rules._by_value
    monkeypatch.setattr(id_rules, "_by_value", lambda *given: read.append(1) or by_value(*given))
    with quietly():
        dyadreg.ols("y ~ x | i + j", data, dyad=("i", "j")).tidy()
    assert len(read) < 20
