"""Reading data files: pyarrow, pandas and openpyxl read; this package detects and checks."""

from dyadreg._files.fileset import FileSet, Loaded, Uses, open_files
from dyadreg._files.frame import read
from dyadreg._files.options import ReadOptions
from dyadreg._files.paths import expand

__all__ = ["FileSet", "Loaded", "ReadOptions", "Uses", "expand", "open_files", "read"]
