"""The flags that settle what a file leaves open, and how findings are worded."""

import csv
import dataclasses
from collections.abc import Sequence

import numpy as np


@dataclasses.dataclass(frozen=True)
class Settings:
    """Each field is the flag of that name; None leaves it to be worked out."""

    time: str | None = None
    columns: str | None = None
    truth: str | None = None
    inputs: str | None = None
    by: str | None = None
    missing: str | None = None
    angles: str | None = None
    skip: int | None = None
    time_unit: str | None = None
    day_first: bool | None = None
    time_format: str | None = None
    backwards: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    causal: bool | None = None  # set by `jaxkf filter`, where no row may change those before it

    @property
    def marks(self) -> list[str]:
        """The items of `missing`."""
        items = next(csv.reader([self.missing or ""], skipinitialspace=True), [])
        return [item.strip() for item in items if item.strip()]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(lines: Sequence[int] | np.ndarray, most: int = 12) -> str:
    """Line numbers for a message, with runs as ranges: "lines 2, 5-9 and 14 more"."""
    numbers = np.unique(lines)
    breaks = np.flatnonzero(np.diff(numbers) > 1)[:most] + 1
    runs = np.split(numbers, breaks)[:most]
    text = ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)
    rest = len(numbers) - sum(map(len, runs))
    return f"line{'s' * (len(numbers) > 1)} {text}" + (f" and {rest:,} more" if rest else "")
