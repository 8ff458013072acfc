"""Progress bars."""

import contextlib
import sys
from typing import Any


class _Hidden(contextlib.AbstractContextManager[Any]):
    """A bar that is not shown, for which tqdm need not be imported."""

    n = 0

    def _ignore(self, *arguments: Any, **options: Any) -> None:
        pass

    update = set_postfix_str = close = __exit__ = _ignore


def progress_bar(name: str, total: int, shown: bool | None, done: int = 0) -> Any:
    """A bar on standard error; by default it shows only on a terminal, and not in a log."""
    if not (sys.stderr and sys.stderr.isatty() if shown is None else shown):
        return _Hidden()
    from tqdm import tqdm

    return tqdm(total=total, initial=done, desc=name, leave=False)
