"""The columns that `read` must keep as text, since as numbers two of their codes would be one."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from dyadreg._read import cells

_ENDING_ZEROS = r"^(-?[0-9]*[.,][0-9]*[1-9])0+$"
_FEW = 50  # different values, too few to tell codes from measurements


def may_be_codes(first_cells: Sequence[str]) -> bool:
    """Whether numbers are short enough to be codes such as 8471.30."""
    return all(re.fullmatch(r"-?[0-9]+([.,][0-9]{1,4})?", cell) for cell in first_cells)


def has_twins(texts: pa.Array) -> bool:
    """Whether two of some different texts differ only in their last zeros, as 1.1 and 1.10 do."""
    return len(pc.replace_substring_regex(texts, _ENDING_ZEROS, r"\1").unique()) < len(texts)


def codes_among(columns: Mapping[int, pa.ChunkedArray]) -> set[int]:
    """The columns of codes that need their spelling.

    Codes repeat, or are mostly those of another column, as the two ends' ids are.
    """
    distinct = {
        at: cells.blanked(cells.encoded(column).dictionary, cells.MISSING).drop_null().unique()
        for at, column in columns.items()
    }
    found = set()
    for at, own in distinct.items():
        if not len(padded := own.filter(pc.match_substring_regex(own, _ENDING_ZEROS))):
            continue
        kin = [key for key, other in distinct.items() if _mostly_shared(own, other)]
        if len(kin) == 1 and len(own) > max(_FEW, len(columns[at]) / 2):
            continue
        texts = pa.concat_arrays([distinct[key] for key in kin]).unique()
        if has_twins(texts) or any(_has_text_beside(padded, distinct[key]) for key in kin):
            found.update(kin)
    return found


def _mostly_shared(first: pa.Array, second: pa.Array) -> bool:
    return bool(2 * pc.is_in(first, second).true_count > min(len(first), len(second)))


def _has_text_beside(padded: pa.Array, texts: pa.Array) -> bool:
    """Whether some column that stays text has these spellings too."""
    textual = pc.match_substring_regex(texts, r"^0[0-9]|^[A-Za-z]{2}").true_count
    return bool(textual and pc.is_in(padded, texts).true_count)
