"""A file that is damaged, foreign or too new is refused by name, and never gives a wrong number."""

import io
import json
import pickle
import zipfile

import dyadreg
import numpy as np
import pytest
from store.saved_cases import grouped, made, ols, outcome

MANIFEST = "dyadreg.json"


@pytest.fixture(scope="module")
def content():
    formula = "demand ~ x + i(mode) | origin^year | price ~ cost + tax"
    options = {"cluster": ("gi", "gj"), "time": "year", "vcov": "all", "where": "j != 2"}
    with pytest.warns(dyadreg.DyadregWarning):
        return ols(formula, grouped, **options)._packed()


@pytest.fixture
def load(tmp_path):
    def from_bytes(content):
        (path := tmp_path / "fit").write_bytes(content)
        return dyadreg.load(path)

    return from_bytes


def members(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(parts):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part)
    return content.getvalue()


def as_npy(array):
    np.save(content := io.BytesIO(), array)
    return content.getvalue()


def with_manifest(content, change):
    parts = members(content)
    change(manifest := json.loads(parts[MANIFEST]))
    return zipped(parts | {MANIFEST: json.dumps(manifest)})


def test_truncation(content, load):
    for length in [2, 30, *range(len(content) - 1, 0, -997)]:
        with pytest.raises(dyadreg.InputError, match=r"is damaged.*cut short"):
            load(content[:length])


def test_a_flipped_bit_is_refused_or_changes_nothing(content, load):
    rng, refused = np.random.default_rng(0), 0
    for bit in rng.integers(8 * len(content), size=250).tolist():
        flipped = bytearray(content)
        flipped[bit // 8] ^= 1 << bit % 8
        try:
            loaded = load(flipped)
        except dyadreg.InputError:
            refused += 1
        else:
            assert loaded._packed() == content
    assert refused > 150


def test_each_missing_member_is_named(content, load):
    parts = members(content)
    for name in parts:
        with pytest.raises(dyadreg.InputError, match=name):
            load(zipped({other: part for other, part in parts.items() if other != name}))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda array: as_npy(array[:-1]),
        lambda array: as_npy(array[None]),
        lambda array: as_npy(array.astype(np.float16)),
        lambda array: as_npy(array.astype(object)),
        lambda array: as_npy(array)[:-1],
        lambda array: b"text",
    ],
    ids=["shorter", "deeper", "half precision", "pickled", "cut", "no array"],
)
def test_each_wrong_array(content, load, spoil):
    parts = members(content)
    for name in sorted(parts.keys() - {MANIFEST}):
        if name.startswith("periods/") or name.startswith("members/"):
            continue  # nothing else depends on their number
        with pytest.raises(dyadreg.InputError, match="is damaged"):
            load(zipped(parts | {name: spoil(np.load(io.BytesIO(parts[name])))}))


def places(node, path=()):
    children = node.items() if isinstance(node, dict) else enumerate(node[:2])
    for key, child in children:
        yield (*path, key)
        if isinstance(child, dict | list):
            yield from places(child, (*path, key))


def changed_everywhere(document, rng):
    """Copies of a document in which one value is of another type, for each value."""
    values = [None, [], {}, "?", -1, 0, 10**30, 1.5, True, [[]]]
    for *path, last in places(document):
        node = copy = json.loads(json.dumps(document))
        for key in path:
            node = node[key]
        node[last] = values[rng.integers(len(values))]
        yield copy


def test_no_value_in_the_manifest_gives_a_raw_error(content, load):
    parts, results = members(content), []
    for manifest in changed_everywhere(json.loads(parts[MANIFEST]), np.random.default_rng(0)):
        spoilt = zipped(parts | {MANIFEST: json.dumps(manifest)})
        results.append(outcome(lambda spoilt=spoilt: load(spoilt).summary())[0])
    assert sum(result.startswith("refused") for result in results) > 0.7 * len(results)


def test_no_value_in_a_record_gives_a_raw_error(content, load):
    record, results = json.loads(load(content).to_json(tests=["x = 0"])), []
    for document in changed_everywhere(record, np.random.default_rng(0)):
        spoilt = json.dumps(document).encode()
        results.append(outcome(lambda spoilt=spoilt: load(spoilt).summary())[0])
    assert sum(result.startswith("refused") for result in results) > 0.5 * len(results)


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda m: m.update(version=3, written_by="9.0"), "format 3, from dyadreg 9.0.*Upgrade"),
        (lambda m: m.update(family="tobit"), "family 'tobit'.*Upgrade"),
        (lambda m: m["variances"]["computed"].append("boot"), "variance 'boot'.*Upgrade"),
        (lambda m: m.update(format="other"), "describes no fit"),
        (
            lambda m: m["equation"].pop("bread"),
            r"missing .* `bread` - at `\$.equation`",
        ),
        (lambda m: m["equation"].update(jackknife_shifts=None), "calibrated variance are missing"),
        (lambda m: m["equation"].update(rows="5"), r"Expected `int`.*\$.equation.rows"),
        (lambda m: m["equation"].update(refits=10**400), "equation/refits is out of range"),
        (lambda m: m["equation"].update(dispersion=10**400), "is damaged.*out of range"),
        (lambda m: m["equation"].update(dispersion="\ud800"), "is damaged"),
        (lambda m: m["equation"]["terms"].pop(), "terms do not match its arrays"),
        (lambda m: m["units"].update(sets=[[1.5, 2, 3]]), "neither integers nor text"),
        (lambda m: m["units"].update(sets=[[["colour", 1]]]), "type 'colour'.*Upgrade"),
        (lambda m: m["equation"].update(rows=5), "counts of rows differ"),
        (lambda m: m["equation"].update(failed_refits=[99]), "failed refit has no unit"),
    ],
)
def test_the_manifests_faults_are_named(content, load, change, fault):
    with pytest.raises(dyadreg.InputError, match=fault):
        load(with_manifest(content, change))


def test_no_depth_of_a_label_gives_a_raw_error(content, load):
    parts = members(content)
    manifest = json.loads(parts[MANIFEST])
    manifest["units"]["sets"] = [["here"]]
    for depth in range(300, 1300, 50):
        text = json.dumps(manifest).replace('"here"', '["tuple", ' * depth + "1" + "]" * depth)
        with pytest.raises(dyadreg.InputError, match="is damaged"):
            load(zipped(parts | {MANIFEST: text}))


def test_a_key_from_a_later_release_is_passed_over(content, load):
    assert load(with_manifest(content, lambda m: m["equation"].update(new=1)))._packed() == content


@pytest.mark.parametrize(
    ("content", "fault"),
    [
        (b"", "it is empty"),
        (pickle.dumps({"a": 1}), "it is a pickle"),
        (zipped({"a.txt": "a"}), "zip archive without dyadreg.json"),
        (b"origin,dest,y\n1,2,3\n", "neither a zip archive nor a JSON object"),
        (b"[1, 2]", "neither a zip archive nor a JSON object"),
        (b'{"format": 1, "a": 1}', "not a record from to_json"),
        (b'{"format": 2, "version": "9.0", "dyad": []}', "format 2, from dyadreg 9.0.*Upgrade"),
        (b'{"format": 1, "version": "0.1', "is damaged: its JSON cannot be read"),
        (b'{"a":' * 100_000, "its JSON cannot be read"),
    ],
    ids=range(9),
)
def test_other_files(load, content, fault):
    with pytest.raises(dyadreg.InputError, match=fault):
        load(content)


def test_what_is_no_file(tmp_path):
    for path, fault in [
        (tmp_path / "absent", "No such file"),
        (tmp_path, "Cannot read"),
        (made("dyadic alone").to_json(), "takes the path of a file"),
        (None, "must be text or a Path"),
    ]:
        with pytest.raises(dyadreg.InputError, match=fault):
            dyadreg.load(path)
