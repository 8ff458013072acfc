"""Progress bars."""

import sys
from typing import Any


def progress_bar(name: str, total: int, shown: bool | None, done: int = 0) -> Any:
    """A bar on standard error; by default it shows only on a terminal, and not in a log."""
    from tqdm import tqdm

    shown = bool(sys.stderr and sys.stderr.isatty()) if shown is None else shown
    return tqdm(total=total, initial=done, desc=name, leave=False, disable=not shown)
