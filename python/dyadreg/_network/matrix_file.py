"""A matrix in a file: the first column has the rows' labels, and the header the columns'."""

from __future__ import annotations

import warnings
from typing import Any

import pandas as pd

from dyadreg._errors import DyadregWarning, InputError, warn
from dyadreg._files import FileSet
from dyadreg._network.sheets import Sheet, coded
from dyadreg._sample.inputs import open_whole


def read_matrix(path: Any) -> pd.DataFrame:
    files = open_whole(path)
    assert isinstance(files, FileSet)
    name, first = files.sources[0].path, files.names[0]
    with warnings.catch_warnings(record=True) as notes:  # those on stray text give way to an error
        warnings.simplefilter("always", DyadregWarning)
        sheet = Sheet.of(path, [first] * (files.names.count(first) == 1), "matrix")
    if not sheet.has(first):  # after empty columns
        first = sheet.frame.columns[0]
    ids, (codes,) = coded([(sheet, first)])
    frame = sheet.frame.drop(columns=[first, *["Unnamed: 0"] * (not first)], errors="ignore")
    if (codes < 0).any():
        raise InputError(f"In {name}, row {codes.argmin()} (counting from 0) has no label.")
    labels = ids.labels[codes]
    others = [label for label, kind in frame.dtypes.items() if kind.kind not in "biuf"]
    for label in others:
        if len(cells := frame[label].dropna()):
            cell = cells.iloc[int(pd.to_numeric(cells, errors="coerce").isna().argmax())]
            raise InputError(
                f"In {name}, the column {label!r} holds {cell!r}. A matrix has numbers or blanks, "
                "also on its diagonal. For a list of ties, name the id columns (dyad=, --dyad)."
            )
    warn(*(str(note.message) for note in notes))
    are_numbers = pd.to_numeric(pd.Series(labels), errors="coerce").notna().all()
    is_named = first and not first.startswith("Unnamed")
    if is_named and are_numbers and set(map(str, labels)) != set(frame.columns):
        warn(
            f"In {name}, the numbers under {first!r} are taken as the rows' labels. If they are "
            "values, save the matrix with its rows' names."
        )
    return frame.astype(dict.fromkeys(others, float)).set_axis(labels)
