"""A random expression gives the fit that a column of its row-by-row values gives, in any place."""

import dyadreg
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from formula.flows import ols, panel, quietly
from formula.row_by_row import WORDS, Grammar
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

COLUMNS = {
    "real": ("float64", [-2.5, -1, 0, 0.1, 0.5, 1, 2, 3.25]),
    "holed": ("float64", [-1.5, 0, 0.1, 1, 2, 7, None]),
    "single": ("float32", [-0.1, 0, 0.1, 0.5, 0.7, 2, None]),
    "small": ("int8", [-128, -3, 0, 1, 2, 100, 127]),
    "unsigned": ("uint8", [0, 1, 2, 3, 255]),
    "whole": ("Int64", [-7, -1, 0, 1, 2, 3, None]),
    "flag": ("bool", [False, True]),
    "maybe": ("boolean", [False, True, False, True, None]),
    "dummy": ("float64", [0, 1, 0, 1, None]),
    "word": ("object", [*WORDS, None]),
    "kind": ("category", [*WORDS, None]),
}


def draw_frame():
    frame, rng = panel(6)[["i", "j", "x", "y"]], np.random.default_rng(1)
    drawn = {
        name: pd.Series(rng.choice(np.array(values, object), len(frame)).tolist(), dtype=dtype)
        for name, (dtype, values) in COLUMNS.items()
    }
    return frame.assign(**drawn)


FRAME = draw_frame()
ARROW = pa.table(FRAME)
ROWS = ARROW.to_pylist()
TABLES = {"pandas": FRAME, "arrow": ARROW}


def result(formula, data, **options):
    with quietly():
        return ols(formula, data, vcov="pair", **options)


def assert_same_result(typed, meant, values, table):
    """`typed` and `meant` are a formula and options. The second has the values as the column v."""
    plain = FRAME[["i", "j", "x", "y"]].assign(v=np.array(values, dtype=float))
    try:
        expected = result(meant[0], plain, **meant[1])
    except dyadreg.InputError as refusal:  # as when no row is left
        with pytest.raises(dyadreg.InputError) as raised:
            result(typed[0], TABLES[table], **typed[1])
        assert str(raised.value).split()[:3] == str(refusal).split()[:3]
        return
    actual = result(typed[0], TABLES[table], **typed[1])
    assert_array_equal(actual.sample.used, expected.sample.used)
    assert actual.sample.dropped == expected.sample.dropped
    assert_allclose(actual.coef, expected.coef, rtol=1e-9)


@st.composite
def expressions(draw, kind):
    return kind(Grammar(lambda choices: choices[draw(st.integers(0, len(choices) - 1))]), 3)


tables = st.sampled_from(list(TABLES))


@given(expressions(Grammar.number), tables)
def test_a_term(node, table):
    values = [node.in_model(row) for row in ROWS]
    assert_same_result((f"y ~ 0 + I({node.text})", {}), ("y ~ 0 + v", {}), values, table)


@given(expressions(Grammar.number), tables)
def test_an_effect(node, table):
    values = [node.in_model(row) for row in ROWS]
    assert_same_result((f"y ~ x | I({node.text})", {}), ("y ~ x | v", {}), values, table)


@given(expressions(Grammar.number), tables)
def test_a_weight(node, table):
    values = [None if (value := node.in_model(row)) is None else abs(value) for row in ROWS]
    typed = {"weights": f"abs({node.text})"}
    assert_same_result(("y ~ 0 + x", typed), ("y ~ 0 + x", {"weights": "v"}), values, table)


@given(expressions(Grammar.condition), tables)
def test_a_condition(node, table):
    values = [bool(node.at(row)) for row in ROWS]
    assert_same_result(("y ~ x", {"where": node.text}), ("y ~ x", {"where": "v"}), values, table)
