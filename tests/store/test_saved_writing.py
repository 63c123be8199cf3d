"""A save that fails leaves the folder as it was."""

import errno
import os
from unittest import mock

import dyadreg
import pytest
from store.saved_cases import made


@pytest.fixture(scope="module")
def fit():
    return made("ols")


@pytest.mark.parametrize("step", ["os.fsync", "pathlib.Path.replace", "pathlib.Path.touch"])
@pytest.mark.parametrize("cause", [errno.ENOSPC, errno.EACCES, None])
def test_the_old_file_survives(fit, tmp_path, step, cause):
    path = tmp_path / "fit"
    path.write_bytes(b"old")
    failure = OSError(cause, os.strerror(cause)) if cause else KeyboardInterrupt()
    expected = (dyadreg.InputError, os.strerror(cause)) if cause else (KeyboardInterrupt, None)
    with mock.patch(step, side_effect=failure), pytest.raises(expected[0], match=expected[1]):
        fit.save(path)
    assert path.read_bytes() == b"old"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("path", "fault"),
    [
        ("nowhere/fit", "there is no folder"),
        (".", "it is a folder"),
        ("", "not the name of a file"),
        ("a\0b", "not the name of a file"),
        ("x" * 300, "Cannot write"),
        (3, "must be text or a Path"),
    ],
)
def test_bad_paths(fit, tmp_path, monkeypatch, path, fault):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(dyadreg.InputError, match=fault):
        fit.save(path)
    assert not list(tmp_path.iterdir())


def test_a_save_replaces_the_file_that_a_link_names(fit, tmp_path):
    (real := tmp_path / "real").write_bytes(b"old")
    (link := tmp_path / "link").symlink_to(real)
    fit.save(link)
    assert link.is_symlink()
    assert dyadreg.load(real).coef.equals(fit.coef)
