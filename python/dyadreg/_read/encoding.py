"""Opening a text file, compressed or not, and telling its encoding."""

from __future__ import annotations

import os

import pyarrow as pa

from dyadreg._read.datafile import FilePath

# Among many code pages, a few accented ids are too little to choose by.
_ENCODINGS = ("utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


def open_bytes(path: FilePath) -> pa.NativeFile:
    """The file's bytes, unpacked if they are gzip, whatever the file is called."""
    with open(path, "rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    return pa.input_stream(os.fspath(path), compression="gzip" if packed else None)


def encoding_of(block: bytes) -> str | None:
    """None while the bytes are plain ASCII."""
    if block.isascii() and b"\0" not in block:
        return None
    import chardet

    found = chardet.detect(
        block, max_bytes=len(block), include_encodings=_ENCODINGS, compat_names=False
    )["encoding"]
    if found not in (None, "cp1252"):
        return found
    # UTF-8 with stray bytes must be refused: as cp1252, one id could have two spellings.
    text = block.decode(errors="replace")
    accented = len(text) - len(text.encode("ascii", "ignore"))
    return "cp1252" if 2 * text.count("\ufffd") > accented else "utf-8"
