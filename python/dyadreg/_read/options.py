"""What the user can say about a file instead of leaving it to detection."""

from __future__ import annotations

import codecs
from collections.abc import Sequence
from dataclasses import dataclass

from dyadreg._errors import InputError

_SPELLED_OUT = {"\\t": "\t", "tab": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. Whatever is None is detected."""

    sep: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    names: Sequence[str] | None = None

    def __post_init__(self) -> None:
        for name in ("sep", "decimal", "thousands"):
            value = getattr(self, name)
            if isinstance(value, str):
                object.__setattr__(self, name, _SPELLED_OUT.get(value.lower(), value))
        if self.sep is not None and not is_separator(self.sep):
            raise InputError(
                f"sep must be one ASCII character such as ',' or ';', or 'tab', not {self.sep!r}."
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.thousands not in (None, "", ",", ".", " ", "'", "’", "\xa0", "\u202f"):
            raise InputError(
                "thousands must be a comma, a point, a space, an apostrophe, or '' for none, "
                f"not {self.thousands!r}."
            )
        if self.decimal is not None and self.decimal == self.thousands:
            raise InputError(f"decimal and thousands must differ, but both are {self.decimal!r}.")
        if self.encoding is not None:
            object.__setattr__(self, "encoding", _codec_name(self.encoding))
        if isinstance(self.sheet, bool) or not isinstance(self.sheet, str | int | None):
            raise InputError(f"sheet must be a name or a position from 0, not {self.sheet!r}.")
        if self.names is not None:
            object.__setattr__(self, "names", _checked_names(self.names))

    @property
    def decimal_mark(self) -> str | None:
        """The decimal mark that the options state or imply."""
        return self.decimal or {",": ".", ".": ","}.get(self.thousands or "")


def is_separator(text: object) -> bool:
    """Whether text can stand between the fields of a line."""
    if not isinstance(text, str) or len(text) != 1:
        return False
    return text.isascii() and not text.isalnum() and text not in '"\r\n\0'


def _checked_names(names: object) -> tuple[str, ...]:
    given = tuple(names) if isinstance(names, list | tuple) else ()
    named = all(isinstance(name, str) and name.strip() for name in given)
    if not given or not named or len(set(given)) < len(given):
        raise InputError(
            f'names must be a list of different names, such as ["i", "j", "y"], not {names!r}.'
        )
    return given


def _codec_name(encoding: str) -> str:
    try:
        "a".encode(encoding)  # also refuses codecs that are not for text, such as "zip"
        name = codecs.lookup(encoding).name
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"Unknown encoding {encoding!r}. Usual ones are 'utf-8', 'utf-16' and 'cp1252'."
        ) from None
    return "utf-8" if name == "utf-8-sig" else name
