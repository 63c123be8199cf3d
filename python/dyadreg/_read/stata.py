"""Stata's .dta files."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

import pyarrow as pa

from dyadreg._read.cells import blanked, is_text
from dyadreg._read.datafile import DataFile, FilePath, Role, naming_faults
from dyadreg._read.meaning import Meaning

# pandas raises errors of many classes on a damaged file.
_FAULTS = [Exception]
_DATE_FORMAT = re.compile(r"%-?(?:t([cCdwmqhy])|d)")  # %d is the old spelling of %td


class StataFile(DataFile):
    """A Stata file, with the numbers that Stata itself would compute with."""

    streams = False

    def __init__(self, path: FilePath) -> None:
        import pandas as pd

        with naming_faults(path, _FAULTS), pd.read_stata(path, iterator=True) as reader:
            super().__init__(path, list(reader.variable_labels()))
            # pandas has no public way to the rows, a column's format, or the name of its labels.
            self._formats, self._set_names = list(reader._fmtlist), list(reader._lbllist)
            self._rows = int(reader._nobs)
            self._label_sets = reader.value_labels()

    def rows(self) -> int:
        return self._rows

    def meaning(self, position: int) -> Meaning:
        labels = self._label_sets.get(self._set_names[position], {})
        dated = _DATE_FORMAT.match(self._formats[position])
        return Meaning(
            {int(code): label.strip() for code, label in labels.items()} or None,
            (dated[1] or "d") if dated else None,
        )

    def tables(self, wanted: Mapping[int, Role], *, whole: bool) -> Iterator[pa.Table]:
        import pandas as pd

        names = [self.names[at] for at in wanted]
        with naming_faults(self.path, _FAULTS):
            frame = pd.read_stata(
                self.path, columns=names, convert_categoricals=False, convert_dates=False
            )
            table = pa.Table.from_pandas(frame, preserve_index=False)
        # Stata's missing text is the empty string.
        columns = [blanked(c, [""]) if is_text(c.type) else c for c in table.columns]
        yield pa.table(columns, names=names)
