"""Progress bars."""

from typing import Any


def progress_bar(name: str, total: int, shown: bool | None) -> Any:
    """A bar on standard error; by default it shows only on a terminal, and not in a log."""
    from tqdm import tqdm

    return tqdm(total=total, desc=name, leave=False, disable=None if shown is None else not shown)
