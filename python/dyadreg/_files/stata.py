"""Stata's .dta files."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path

import pyarrow as pa

from dyadreg._files.cells import blanked, is_text
from dyadreg._files.source import Role, Source, naming_faults

# pandas raises errors of many classes on a damaged file.
_FAULTS = [Exception]


class StataFile(Source):
    """A Stata file, with the numbers that Stata itself would compute with."""

    streams = False

    def __init__(self, path: Path) -> None:
        import pandas as pd

        with naming_faults(path, _FAULTS), pd.read_stata(path, iterator=True) as reader:
            super().__init__(path, list(reader.variable_labels()))

    def tables(self, wanted: Mapping[int, Role], *, whole: bool) -> Iterator[pa.Table]:
        import pandas as pd

        names = [self.names[at] for at in wanted]
        with naming_faults(self.path, _FAULTS):
            # Value labels stay codes, since two id columns can label one code differently.
            frame = pd.read_stata(
                self.path, columns=names, convert_categoricals=False, convert_dates=False
            )
            table = pa.Table.from_pandas(frame, preserve_index=False)
        # Stata's missing text is the empty string.
        columns = [blanked(c, [""]) if is_text(c.type) else c for c in table.columns]
        yield pa.table(columns, names=names)
