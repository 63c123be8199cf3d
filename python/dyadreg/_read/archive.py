"""A zip archive that holds one table, and a table that is packed by itself."""

from __future__ import annotations

import lzma
import os
import shutil
import tempfile
import weakref
import zipfile
from contextlib import ExitStack
from pathlib import PurePosixPath

import pyarrow as pa

from dyadreg._errors import InputError, listing
from dyadreg._read.datafile import FilePath, naming_faults
from dyadreg._read.paths import is_hidden, may_be_table

# zipfile raises the last two for a password, and for a compression that it does not have.
_FAULTS = [lzma.LZMAError, zipfile.BadZipFile, RuntimeError, NotImplementedError]


class UnpackedPath(os.PathLike[str]):
    """A temporary copy of the table, which messages call by its place in the archive."""

    def __init__(self, archive: FilePath, packing: str) -> None:
        self._shown = str(archive)
        with naming_faults(archive, _FAULTS), ExitStack() as stack:
            if packing == "zip":
                packed = stack.enter_context(zipfile.ZipFile(archive))
                name = _only_table(packed, archive)
                self._shown, table = f"{archive}/{name}", packed.open(name)
            else:
                name = os.fspath(archive)
                table = lzma.open(name) if packing == "xz" else pa.input_stream(name, packing)  # noqa: SIM115
                name = name.removesuffix(PurePosixPath(name).suffix)
            handle, self._copy = tempfile.mkstemp(PurePosixPath(name).suffix, "dyadreg-")
            weakref.finalize(self, os.remove, self._copy)
            with open(handle, "wb") as copy, table:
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
    tables = [file for file in files if may_be_table(PurePosixPath(file.filename).name)] or files
    if len(tables) != 1:
        raise InputError(
            f"{archive} is a zip archive that must hold one table, but it holds "
            f"{listing(file.filename for file in tables) or 'none'}. Unpack it, and name the "
            "files that you want."
        )
    if tables[0].flag_bits & 1:
        raise InputError(f"{archive} is a zip archive with a password. Unpack it first.")
    return tables[0].filename
