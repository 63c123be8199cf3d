"""A progress bar on standard error, for work that turns out to be long."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Iterator

_QUIET_SECONDS = 2


@contextlib.contextmanager
def progress_bar(
    wanted: bool | None, label: str, unit: str, total: int | None = None
) -> Iterator[Callable[..., None]]:
    """Yield a function that takes the number of steps done so far, and perhaps a new total."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        yield lambda done, total=None: None
        return
    from tqdm import tqdm

    delay = 0 if wanted else _QUIET_SECONDS
    with tqdm(desc=label, unit=f" {unit}", total=total, delay=delay, leave=False) as bar:

        def show(done: int, total: int | None = None) -> None:
            bar.total = total or bar.total
            bar.update(done - bar.n)

        yield show
