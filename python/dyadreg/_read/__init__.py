"""Reading data files: pyarrow, pandas and openpyxl read; this package detects and checks."""

from dyadreg._read.datafile import ReadOptions
from dyadreg._read.fileset import FileSet, Loaded, Uses, open_files, read
from dyadreg._read.paths import expand

__all__ = ["FileSet", "Loaded", "ReadOptions", "Uses", "expand", "open_files", "read"]
