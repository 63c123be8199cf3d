"""The format must be told of every field that a result gains."""

import dataclasses
from pathlib import Path

import pytest
from dyadreg._engine.design import Request
from dyadreg._engine.fitted import Fitted, ReducedForms
from dyadreg._inference.inference import Setting
from dyadreg._rows.ids import Units
from dyadreg._store import schema
from dyadreg._store.codecs import Struct
from store.saved_cases import made

STRUCTS = {name: one for name, one in vars(schema).items() if isinstance(one, Struct)}
RECORDS = {"EQUATION": Fitted, "REQUEST": Request, "UNITS": Units, "CONTENTS": Setting}
RECORDS["REDUCED_FORMS"] = ReducedForms
# Kept elsewhere in the file, derived from it, or of use only while fitting.
NOT_FIELDS = {
    "EQUATION": {
        "units",
        "first_stages",
        "reduced_forms",
        "by_row",
        "scores",
        "tolerance",
        "involves",
    },
    "REQUEST": {"needs", "progress", "on_papers_model"},
    "OFFER": {"unasked"},
    "UNITS": {"stored"},
    "CONTENTS": {"threads"},
}
HOW = "Add it to _store/schema.py as an Added key and to docs/saving.md, or say here why not."


@pytest.mark.parametrize("name", STRUCTS)
def test_every_field_is_saved(name):
    record = RECORDS.get(name, STRUCTS[name].make)
    fields = getattr(record, "_fields", None) or [one.name for one in dataclasses.fields(record)]
    saved = {attribute for _, attribute, _ in STRUCTS[name].fields}
    assert set(fields) - saved == NOT_FIELDS.get(name, set()), HOW


def test_an_inference_holds_only_what_is_saved():
    fit = made("dyadic alone")
    derived = {"real_units", "threads", "variances", "pillars", "sandwich_is_positive_definite"}
    derived |= {"kinds", "coefficients", "forms", "instrument_tests"}
    saved = {attribute for _, attribute, _ in schema.CONTENTS.fields}
    assert {name.lstrip("_") for name in vars(fit._inference)} - saved <= derived, HOW
    assert set(vars(fit)) == {"_inference", "_predictor"}, HOW


def test_the_reader_checks_every_sum_that_a_kind_needs():
    checked = "INFORMATION DIRECTED ROW_MEAT REFITS PAIR_DELETIONS UNIT_SCORES"
    assert {need.name for need in schema.needs_of(schema.OLD_KINDS)} == set(checked.split())


def test_the_manual_specifies_every_key():
    page = (Path(__file__).parents[2] / "docs" / "saving.md").read_text(encoding="utf-8")
    keys = {key for one in STRUCTS.values() for key, _, _ in one.fields}
    assert {key for key in keys if f"`{key}`" not in page} == set()
