"""Stata's .dta files."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa

from dyadreg._errors import warn
from dyadreg._files.cells import blanked, is_text
from dyadreg._files.datafile import DataFile, Role, naming_faults

# pandas raises errors of many classes on a damaged file.
_FAULTS = [Exception]


class StataFile(DataFile):
    """A Stata file, with the numbers that Stata itself would compute with."""

    streams = False

    def __init__(self, path: Path) -> None:
        import pandas as pd

        with naming_faults(path, _FAULTS), pd.read_stata(path, iterator=True) as reader:
            super().__init__(path, list(reader.variable_labels()))
            self._label_sets = list(reader.value_labels().values())

    def tables(self, wanted: Mapping[int, Role], *, whole: bool) -> Iterator[pa.Table]:
        import pandas as pd

        names = [self.names[at] for at in wanted]
        with naming_faults(self.path, _FAULTS):
            # Value labels stay codes, since two id columns can label one code differently.
            frame = pd.read_stata(
                self.path, columns=names, convert_categoricals=False, convert_dates=False
            )
            if self._label_sets_clash():
                ids = [self.names[at] for at, role in wanted.items() if role is Role.ID]
                frame = self._with_ids_by_label(frame, ids) if len(ids) == 2 else frame
            table = pa.Table.from_pandas(frame, preserve_index=False)
        if Role.UNKNOWN in wanted.values() and self._label_sets_clash(least=3):
            warn(
                f"In {self.path}, some value labels have different codes in different columns, and "
                "the codes were read. If those columns are ids, give the fit this path in place of "
                "the table, and it will match them by label."
            )
        # Stata's missing text is the empty string.
        columns = [blanked(c, [""]) if is_text(c.type) else c for c in table.columns]
        yield pa.table(columns, names=names)

    def _label_sets_clash(self, least: int = 1) -> bool:
        """Whether two sets share so many labels, and give one of them two codes."""
        codes = [{label: code for code, label in each.items()} for each in self._label_sets]
        return any(_clash(*two, least) for two in itertools.combinations(codes, 2))

    def _with_ids_by_label(self, frame: Any, ids: list[str]) -> Any:
        """Stata's `encode` numbers each column by itself, so one country can have two codes."""
        import pandas as pd

        labelled = pd.read_stata(self.path, columns=ids, convert_dates=False)
        if not all(isinstance(labelled[name].dtype, pd.CategoricalDtype) for name in ids):
            return frame
        first, second = (
            frame[name].groupby(labelled[name], observed=True).first().to_dict() for name in ids
        )
        if not _clash(first, second, 1):
            return frame
        return frame.assign(
            **{name: labelled[name].astype(object).astype("string") for name in ids}
        )


def _clash(first: dict[Any, Any], second: dict[Any, Any], least: int) -> bool:
    shared = first.keys() & second.keys()
    return len(shared) >= least and any(first[label] != second[label] for label in shared)
