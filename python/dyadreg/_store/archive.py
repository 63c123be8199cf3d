"""The container: a zip of one JSON manifest and .npy arrays, each under the zip's checksum."""

from __future__ import annotations

import io
import json
import math
import tokenize
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

from numpy.lib import format as npy
from numpy.typing import NDArray

from dyadreg._store.faults import Damaged, NotAFit, require

MANIFEST = "dyadreg.json"
# Only the mask of the rows used shrinks without limit. This is one for 4 billion rows.
_MOST_MANIFEST, _MOST_MEMBER, _MOST_RATIO = 2**25, 2**29, 50
# zipfile has no one error for bad bytes.
_BAD_ZIP = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    OverflowError,
    RuntimeError,
    ValueError,
)


def zipped(manifest: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> bytes:
    """The same fit gives the same bytes, since the members carry no time."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:

        def add(name: str, member: bytes, compress: bool) -> None:
            method = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, member, method, compresslevel=1)

        add(MANIFEST, json.dumps(manifest, indent=1, allow_nan=False).encode(), True)
        for name, array in arrays.items():
            member = io.BytesIO()
            # The order in memory is kept, because it decides the last bit of a matrix product.
            portable = array.astype(array.dtype.newbyteorder("<"), order="K")
            npy.write_array(member, portable, (1, 0), allow_pickle=False)
            add(name, member.getvalue(), array.dtype.kind != "f")  # floats hardly shrink
    return content.getvalue()


def parsed(text: bytes) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise Damaged(f"its JSON cannot be read ({error})") from None


class ZipMembers:
    """An archive that is open for reading."""

    def __init__(self, file: io.BufferedIOBase) -> None:
        try:
            self._archive = zipfile.ZipFile(file)
        except _BAD_ZIP:
            raise Damaged("its list of contents is lost, as when a file is cut short") from None

    def manifest(self) -> Any:
        if MANIFEST not in self._archive.namelist():
            raise NotAFit(f"a zip archive without {MANIFEST}")
        return parsed(self._read(MANIFEST))

    def array(self, name: str) -> NDArray[Any]:
        content = self._read(name)
        member = io.BytesIO(content)
        try:
            require(npy.read_magic(member) == (1, 0), f"{name} is not in version 1.0 of .npy")
            shape, _, dtype = npy.read_array_header_1_0(member)
            require(dtype.kind in "biufcMm", f"{name} holds {dtype}, and not numbers")
            # Before numpy makes room for whatever the header claims.
            size = member.tell() + math.prod(shape) * dtype.itemsize
            require(size == len(content), f"{name} is not as long as its shape says")
            member.seek(0)
            array: NDArray[Any] = npy.read_array(member, allow_pickle=False)
        except (ValueError, TypeError, OverflowError, SyntaxError, tokenize.TokenError):
            raise Damaged(f"{name} is not an array") from None
        return array.astype(dtype.newbyteorder("="), copy=False)

    def _read(self, name: str) -> bytes:
        try:
            entry = self._archive.getinfo(name)
        except KeyError:
            raise Damaged(f"{name} is missing") from None
        is_plain = entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        require(is_plain, f"{name} has an unknown compression")
        # zipfile stops at the size that an entry states, so that bounds what is unpacked.
        most = _MOST_MANIFEST if name == MANIFEST else _MOST_MEMBER
        if entry.file_size > max(most, _MOST_RATIO * entry.compress_size):
            raise Damaged(
                f"{name} would expand from {entry.compress_size:,} bytes to {entry.file_size:,}, "
                f"and the limit is {most:,}, or {_MOST_RATIO} times its size"
            )
        try:
            return self._archive.read(entry)
        except _BAD_ZIP:
            raise Damaged(f"{name} fails its checksum") from None
