"""The format must be told of every field that a result gains."""

import dataclasses
from pathlib import Path

import pytest
from dyadreg._engine.design import Capability, Request
from dyadreg._engine.fitted import Fitted
from dyadreg._inference.inference import DesignFacts
from dyadreg._postfit.fixed_effects import LabelledEffects
from dyadreg._rows.ids import Units
from dyadreg._store import saved_fit
from dyadreg._store.serialization import Stored
from msgspec.structs import fields
from store.saved_cases import made

STRUCTS = [one for one in vars(saved_fit).values() if type(one) is type(Stored)]
# Where `make` is not the record itself.
RECORDS = {
    saved_fit.StoredEquation: Fitted,
    saved_fit.StoredRequest: Request,
    saved_fit.StoredUnits: Units,
    saved_fit.StoredEffects: LabelledEffects,
    saved_fit.Manifest: DesignFacts,
}
# Parts of another one, an older format, or no record of ours.
NO_RECORD = {"Stored", "StoredWithinMeats", "StoredLinearised", "StoredEffectSet"}
WHOLE = [one for one in STRUCTS if one.__name__ not in NO_RECORD and "Format1" not in one.__name__]
# Kept elsewhere in the file, derived from it, or of use only while fitting.
NOT_FIELDS = {
    Fitted: {"units", "first_stages", "reduced_forms", "by_row", "scores", "tolerance", "involves"},
    Request: {"needs", "progress", "on_papers_model"},
    Capability: {"unasked"},
    Units: {"stored"},
    DesignFacts: {"threads"},
}
HOW = "Add it to _store/saved_fit.py with a default and to docs/saving.md, or say here why not."


@pytest.mark.parametrize("struct", WHOLE, ids=lambda struct: struct.__name__)
def test_every_field_is_saved(struct):
    record = RECORDS.get(struct, struct.make)
    names = getattr(record, "_fields", None) or [one.name for one in dataclasses.fields(record)]
    assert set(names) - set(struct.__struct_fields__) == NOT_FIELDS.get(record, set()), HOW


def test_an_inference_holds_only_what_is_saved():
    fit = made("dyadic alone")
    derived = {"real_units", "threads", "variances", "sandwich_is_positive_definite"}
    derived |= {"kinds", "coefficients", "forms", "instrument_tests"}
    saved = set(saved_fit.Manifest.__struct_fields__)
    assert {name.lstrip("_") for name in vars(fit._inference)} - saved <= derived, HOW
    assert set(vars(fit)) == {"_inference", "_predictor"}, HOW


def test_the_reader_checks_every_sum_that_a_kind_needs():
    checked = "INFORMATION DIRECTED ROW_MEAT REFITS PAIR_DELETIONS UNIT_SCORES"
    assert {need.name for need in saved_fit.needs_of(saved_fit.OLD_KINDS)} == set(checked.split())


def test_the_manual_specifies_every_key():
    page = (Path(__file__).parents[2] / "docs" / "saving.md").read_text(encoding="utf-8")
    # It describes a set of effects in words.
    structs = [one for one in STRUCTS if one is not saved_fit.StoredEffectSet]
    keys = {field.encode_name for one in structs for field in fields(one)}
    assert {key for key in keys if f"`{key}`" not in page} == set()
