"""The public `etable`: several models side by side, as a string or in a file."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, TypeAlias, get_args, overload

from dyadreg._errors import InputError, listing
from dyadreg._fit import Fit
from dyadreg._inference.kinds import KindName
from dyadreg._report.formats import WRITERS, as_docx
from dyadreg._report.side_by_side import compare
from dyadreg._store.atomic import as_target, check_writable, write_whole

Columns: TypeAlias = Fit | Sequence[Fit] | Mapping[Any, Fit]
Format: TypeAlias = Literal["text", "markdown", "html", "latex", "docx"]

_SUFFIXES = {".md": "markdown", ".html": "html", ".htm": "html", ".tex": "latex", ".docx": "docx"}
_PLAIN_SUFFIXES = (".txt", ".log", "")


@overload
def etable(
    fits: Columns,
    *,
    kinds: KindName | Sequence[KindName] | None = None,
    labels: Mapping[str, str] | None = None,
    keep: str | Sequence[str] | None = None,
    digits: int = 3,
    format: Format = "text",
    path: None = None,
) -> str: ...


@overload
def etable(
    fits: Columns,
    *,
    kinds: KindName | Sequence[KindName] | None = None,
    labels: Mapping[str, str] | None = None,
    keep: str | Sequence[str] | None = None,
    digits: int = 3,
    format: Format = "text",
    path: str | os.PathLike[str],
) -> None: ...


def etable(
    fits: Columns,
    *,
    kinds: KindName | Sequence[KindName] | None = None,
    labels: Mapping[str, str] | None = None,
    keep: str | Sequence[str] | None = None,
    digits: int = 3,
    format: Format = "text",
    path: str | os.PathLike[str] | None = None,
) -> str | None:
    """A table with a column for each fit. It is returned as a string, or written to `path`.

    Parameters
    ----------
    fits : Fit or Fits, or a list or a dict of fits
        A dict's keys head the columns.
    kinds : str or list of str, optional
        Up to four standard errors to show under each estimate. By default, each fit's headline.
    labels : dict, optional
        As fixest's `dict`: new names for terms, their variables, outcomes and fixed effects.
    keep : str or list of str, optional
        As in fixest: regular expressions, each sought anywhere in a term's label. A leading "!"
        negates one, and "%" seeks it in the original name.
    digits : int
        Decimals. A small number gets more, so that two significant digits show.
    format : {"text", "markdown", "html", "latex", "docx"}
        Left at "text", it follows the suffix of `path`. "docx" needs maketables.
    path : str or Path, optional

    Examples
    --------
    >>> import dyadreg
    >>> flows = dyadreg.simulate.directed(units=20, seed=0)
    >>> fit = dyadreg.ols("y ~ s", flows, dyad=("origin", "destination"))
    >>> "In brackets: jackknife." in dyadreg.etable(fit, kinds=["pair", "jackknife"])
    True
    """
    target = None if path is None else as_target(path)
    name = _format(format, target)
    if target:
        check_writable(target)
    table = compare(_by_head(fits), kinds, labels, keep, digits)
    if target is None:
        return WRITERS[name](table)
    content = as_docx(table) if name == "docx" else f"{WRITERS[name](table)}\n".encode()
    write_whole({target: content})
    return None


def _format(name: str, target: Path | None) -> str:
    if name not in (known := get_args(Format)):
        raise InputError(f"format must be one of {listing(known)}, and not {name!r}.")
    if target is None:
        if name == "docx":
            raise InputError('A Word table is a file. Give path, such as path="table.docx".')
        return name
    suffix = target.suffix.lower()
    implied = _SUFFIXES.get(suffix, name)
    if name == "text" and suffix not in (*_SUFFIXES, *_PLAIN_SUFFIXES):
        suffixes = ", ".join(filter(None, [*_PLAIN_SUFFIXES, *_SUFFIXES]))
        raise InputError(f"No format of etable goes with {suffix}. Use one of: {suffixes}.")
    if name not in ("text", implied):
        raise InputError(f"{target.name} names a {implied} file, but format is {name!r}.")
    return implied


def _by_head(fits: Columns) -> dict[str, Fit]:
    if isinstance(fits, Mapping):
        headed = {str(head): fit for head, fit in fits.items()}
        if len(headed) < len(fits):
            raise InputError(f"Two columns would have one head: {listing(map(repr, fits))}.")
    else:
        listed: Sequence[Any] = fits if isinstance(fits, list | tuple) else [fits]
        headed = {f"({number})": fit for number, fit in enumerate(listed, 1)}
    if not headed:
        raise InputError("There is nothing to show. Give at least one fit.")
    for fit in headed.values():
        if not isinstance(fit, Fit):
            advice = "from_model makes one from another library's result."
            if isinstance(fit, Mapping):
                advice = 'To add a fit to a Fits, write {**fits, "name": fit}.'
            raise InputError(
                f"etable takes a Fit, or a list or a dict of them, not a {type(fit).__name__}. "
                f"{advice}"
            )
    return headed
