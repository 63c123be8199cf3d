"""Opening a text file, compressed or not, and telling its encoding."""

from __future__ import annotations

import codecs
import os

import pyarrow as pa

from dyadreg._files.datafile import FilePath

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def open_bytes(path: FilePath) -> pa.NativeFile:
    """The file's bytes, unpacked if they are gzip, whatever the file is called."""
    with open(path, "rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    return pa.input_stream(os.fspath(path), compression="gzip" if packed else None)


def head_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes show, or None while they are plain ASCII."""
    for mark, name in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return name
    even, odd = head[0:400:2], head[1:400:2]
    if 2 * odd.count(0) > len(odd) and 2 * even.count(0) < len(even):
        return "utf-16-le"
    if 2 * even.count(0) > len(even) and 2 * odd.count(0) < len(odd):
        return "utf-16-be"
    return byte_encoding(head)


def byte_encoding(block: bytes) -> str | None:
    """UTF-8 if most of a block's other-than-ASCII characters are valid in it, else cp1252."""
    if block.isascii():
        return None
    # Not final, since the block may end inside a character.
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(block)
    invalid = text.count("\ufffd") - block.count("\ufffd".encode())
    valid = len(text) - len(text.encode("ascii", "ignore")) - invalid
    return "cp1252" if invalid > valid else "utf-8"
