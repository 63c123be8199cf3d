"""The comparison fails on what would break a program, and on nothing else."""

import copy

import pytest
from release import releases
from release.comparison import differences

FITS = releases.load(releases.FOLDERS[0], "fits.json")
COMMANDS = releases.load(releases.FOLDERS[0], "commands.json")


def both(record):
    return record, copy.deepcopy(record)


def differ(old, new):
    return any(differences(old, new))


def mappings(node):
    if isinstance(node, dict):
        yield node
    if isinstance(node, dict | list):
        for child in list(node.values() if isinstance(node, dict) else node):
            yield from mappings(child)


@pytest.mark.parametrize("record", [FITS["iv effects"], COMMANDS["iv csv"], COMMANDS["default"]])
def test_no_key_may_be_removed(record):
    old, new = both(record)
    for mapping in mappings(new):
        for key in list(mapping):
            value = mapping.pop(key)
            assert differ(old, new), key
            mapping[key] = value
    assert not differ(old, new)


@pytest.mark.parametrize(("step", "fails"), [(1e-4, True), (-1e-4, True), (1e-6, False)])
@pytest.mark.parametrize("record", [FITS["ols"], COMMANDS["format csv"]], ids=["json", "csv"])
@pytest.mark.parametrize("key", ["estimate", "conf_low", "conf_high", "dyadic", "jackknife"])
def test_a_figure_may_move_only_within_the_tolerance(record, key, step, fails):
    old, new = both(record)
    term = new["result"]["coefficients"][1]
    (term if key in term else term["se"])[key] += step * term["se"]["jackknife"]
    assert differ(old, new) == fails


@pytest.mark.parametrize(("step", "fails"), [(1e-4, True), (1e-6, False)])
def test_an_array_may_move_only_within_the_tolerance(step, fails):
    old, new = both(FITS["arrays ols"])
    refits = new["result"]["leave_one_out"]
    refits["values"][3][1] += step * refits["scale"][1]
    assert differ(old, new) == fails


@pytest.mark.parametrize(
    ("change", "fails"),
    [
        (lambda new: new.update(rows=new["rows"] + 1), True),
        (lambda new: new.update(weights=""), True),
        (lambda new: new.update(warnings=["Something new."]), True),
        (lambda new: new.update(notes="Not a list."), True),
        (lambda new: new["dropped"].update(separated=1), True),
        (lambda new: new["coefficients"].reverse(), True),
        (lambda new: new["coefficients"][0]["se"].update(dyadic=None), True),
        (lambda new: new["tests"].pop(), True),
        (lambda new: new["tests"][0].update(statistic=new["tests"][0]["statistic"] * 1.001), True),
        (lambda new: new["tests"][0].update(p_value=new["tests"][0]["p_value"] + 1e-4), True),
        (lambda new: new.update(version="9.0", added=1, advice=["Reworded."]), False),
        (lambda new: new["coefficients"][0]["se"].update(added=1.0), False),
        (lambda new: new["tests"].insert(1, new["tests"][0] | {"kind": "added"}), False),
    ],
)
def test_only_additions_and_wording_may_change(change, fails):
    old, new = both(FITS["ols"]["result"])
    change(new)
    assert differ(old, new) == fails


@pytest.mark.parametrize(
    ("shown", "fails"), [("0.51234", False), ("0.512", False), ("0.5126", True), ("1", True)]
)
def test_a_printed_figure_is_compared_at_its_precision(shown, fails):
    def table(estimate):
        return {"printed": {"x": {"estimate": estimate, "dyadic": "0.1000"}}}

    assert differ(table("0.5123"), table(shown)) == fails
