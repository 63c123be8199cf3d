"""A zip archive that holds one table."""

from __future__ import annotations

import os
import shutil
import tempfile
import weakref
import zipfile
from pathlib import PurePosixPath

from dyadreg._errors import InputError, listing
from dyadreg._files.datafile import FilePath, naming_faults
from dyadreg._files.paths import is_data_name, is_hidden

# zipfile raises the last two for a password, and for a compression that it does not have.
_FAULTS = [zipfile.BadZipFile, RuntimeError, NotImplementedError]


class UnpackedPath(os.PathLike[str]):
    """A temporary copy of the table, which messages call by its place in the archive."""

    def __init__(self, archive: FilePath) -> None:
        with naming_faults(archive, _FAULTS), zipfile.ZipFile(archive) as packed:
            member = _only_table(packed, archive)
            self._shown = f"{archive}/{member}"
            handle, self._copy = tempfile.mkstemp(PurePosixPath(member).suffix, "dyadreg-")
            weakref.finalize(self, os.remove, self._copy)
            with open(handle, "wb") as copy, packed.open(member) as table:
                shutil.copyfileobj(table, copy)

    def __fspath__(self) -> str:
        return self._copy

    def __str__(self) -> str:
        return self._shown


def member_names(archive: FilePath) -> list[str]:
    with naming_faults(archive, _FAULTS), zipfile.ZipFile(archive) as packed:
        return packed.namelist()


def _only_table(packed: zipfile.ZipFile, archive: FilePath) -> str:
    files = [
        member
        for member in packed.infolist()
        if not member.is_dir() and not is_hidden(PurePosixPath(member.filename))
    ]
    tables = [file for file in files if is_data_name(PurePosixPath(file.filename).name)] or files
    if len(tables) != 1:
        raise InputError(
            f"{archive} is a zip archive that must hold one table, but it holds "
            f"{listing(file.filename for file in tables) or 'none'}. Unpack it, and name the "
            "files that you want."
        )
    if tables[0].flag_bits & 1:
        raise InputError(f"{archive} is a zip archive with a password. Unpack it first.")
    return tables[0].filename
