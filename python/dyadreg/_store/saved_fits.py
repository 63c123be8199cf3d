"""Several saved fits in one file, each as the bytes that it would have by itself."""

from __future__ import annotations

import io
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Annotated

import numpy as np

from dyadreg._store import require, require_version
from dyadreg._store.serialization import ArrayMember, Stored, ZipMembers, restored, written, zipped
from dyadreg._version import __version__

NAME, VERSION = "dyadreg-fits", 1


class StoredFile(Stored):
    own_sizes = ("bytes",)
    file: Annotated[str, ArrayMember("bytes", dtype=np.uint8)]


class StoredFiles(Stored):
    models: dict[str, StoredFile]


def packed_together(files: Mapping[str, bytes]) -> bytes:
    models = {k: SimpleNamespace(file=np.frombuffer(v, np.uint8)) for k, v in files.items()}
    manifest, arrays = written(SimpleNamespace(models=models), StoredFiles)
    head = {"format": NAME, "version": VERSION, "written_by": __version__}
    return zipped(head | manifest, arrays)


def files_in(file: io.BufferedIOBase) -> dict[str, bytes] | None:
    """None if it is any other archive."""
    members = ZipMembers(file)
    manifest = members.manifest()
    if not isinstance(manifest, dict) or manifest.get("format") != NAME:
        return None
    require_version(manifest.get("version"), VERSION, manifest.get("written_by"))
    models = restored(manifest, StoredFiles, members).models
    require(models, "it has no model")
    return {name: one.file.tobytes() for name, one in models.items()}
