"""Files that are written whole or not at all."""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from dyadreg._errors import InputError


def as_target(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The path must be text or a Path, not {type(path).__name__}.")
    if not os.path.basename(path) or "\0" in str(path):
        raise InputError(f"Cannot write {os.fspath(path)!r}: it is not the name of a file.")
    return Path(os.path.expanduser(path))


def check_writable(path: Path, inputs: Sequence[Path] = ()) -> None:
    """To find out before the work. A rename alone would also replace a read-only file."""
    with _writing(path):
        if path.is_dir():
            raise InputError(f"Cannot write {path}: it is a folder. Name a file.")
        if path.exists() and any(map(path.samefile, inputs)):
            raise InputError(f"{path} is an input file, and is not overwritten. Name another.")
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"Cannot write {path}: it is read-only.")
        if not path.parent.is_dir():
            raise InputError(f"Cannot write {path}: there is no folder {path.parent}.")
        if not _is_stream(path):
            trial = _beside(path)
            try:
                trial.touch(exist_ok=False)
            finally:
                _discard(trial)


def write_whole(contents: Mapping[Path, bytes]) -> None:
    """No file is replaced until all of them are complete on the disk."""
    drafts: dict[Path, Path] = {}
    try:
        for path, content in contents.items():
            with _writing(path):
                if not _is_stream(path):
                    drafts[path] = _beside(path)
            with _writing(path), open(drafts.get(path, path), "wb") as file:
                if path in drafts and path.exists():
                    shutil.copymode(path, drafts[path])
                file.write(content)
                if path in drafts:
                    file.flush()
                    os.fsync(file.fileno())
        for path, draft in drafts.items():
            with _writing(path):
                draft.replace(os.path.realpath(path))
    finally:
        for draft in drafts.values():
            _discard(draft)


def _discard(draft: Path) -> None:
    with contextlib.suppress(OSError):  # it may never have been made, and the first error says why
        draft.unlink()


def _is_stream(path: Path) -> bool:
    """A pipe or a device is written to, and never replaced. So is /dev/stdout."""
    is_descriptor = str(path).startswith(("/dev/fd/", "/dev/stdout", "/dev/stderr"))
    return is_descriptor or (path.exists() and not path.is_file())


def _beside(path: Path) -> Path:
    """A new name in the real file's folder, since a rename is atomic only within one."""
    return Path(os.path.realpath(path)).with_name(f".dyadreg-{secrets.token_hex(8)}.tmp")


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
