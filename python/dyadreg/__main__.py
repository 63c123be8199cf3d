"""`python -m dyadreg` is the `dyadreg` command."""

import sys

from dyadreg._cli import main

if __name__ == "__main__":
    sys.exit(main())
