"""Tells what a file is by its content, and puts what is wrong with it into words."""

from __future__ import annotations

import io
import json
import os

from dyadreg._errors import InputError
from dyadreg._inference.inference import Inference
from dyadreg._store.archive import ZipMembers, parsed
from dyadreg._store.faults import Damaged, NotAFit, TooNew
from dyadreg._store.record import JsonRecord
from dyadreg._store.saved import NoFormula, unpacked
from dyadreg._version import __version__


def opened(path: str | os.PathLike[str]) -> tuple[Inference, NoFormula | None, JsonRecord | None]:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The path must be text or a Path, not {type(path).__name__}.")
    name = os.path.expanduser(path)
    if name.lstrip().startswith("{") and not os.path.exists(name):
        raise InputError("load takes the path of a file. Write the JSON to one first.")
    if "\0" in name:
        raise InputError(f"Cannot read {name!r}: it is not the name of a file.")
    try:
        with open(name, "rb") as file:
            return _read(file if file.seekable() else io.BytesIO(file.read()))
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}.") from None
    except NotAFit as fault:
        raise InputError(
            f"{name} is not a saved fit: it is {fault}. load opens what save() or to_json() wrote."
        ) from None
    except TooNew as fault:
        raise InputError(
            f"{name} {fault}, which dyadreg {__version__} does not know. Upgrade dyadreg."
        ) from None
    except Damaged as fault:
        raise InputError(
            f"{name} is damaged: {fault}. Use another copy, or fit the model again."
        ) from None


def _read(file: io.BufferedIOBase) -> tuple[Inference, NoFormula | None, JsonRecord | None]:
    start = file.read(4096)  # so that a large table, named by mistake, is not read
    file.seek(0)
    if start.startswith(b"PK"):
        return *unpacked(ZipMembers(file)), None
    text = start.decode(json.detect_encoding(start), errors="replace").lstrip()
    if text.startswith("{"):
        record = JsonRecord(parsed(file.read()))
        return record.inference, NoFormula(), record
    if not text:
        raise NotAFit("empty")
    if start.startswith(b"\x80"):
        raise NotAFit("a pickle, which can run code. If you trust it, open it with pickle.load")
    raise NotAFit("neither a zip archive nor a JSON object")
