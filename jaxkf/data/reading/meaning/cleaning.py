"""From a column's cells to the values that a model is given."""

import dataclasses
import re

import numpy as np

from .. import choice
from ..cells import is_value, numbers
from ..settings import Settings, counted, listed
from ..table import TEXT, Table
from ..times import Times
from .angles import Circle, circle_of, wraps_around
from .values import codes_in

_MOST_TRACKS = 200  # that are searched for codes


@dataclasses.dataclass(frozen=True)
class Cleaner:
    table: Table
    rows: np.ndarray  # of the table, that are in use
    tracks: list[np.ndarray]  # positions in `rows`
    settings: Settings
    notes: list[str]

    def values(self, name: str, find_codes: bool) -> np.ndarray:
        """A column's numbers, with NaN for what is unreadable or a code."""
        table, marks = self.table, self.settings.marks
        values, unreadable = (array[self.rows] for array in table.numbers(name))
        bad = self.rows[unreadable]
        example = f" (such as {table.cells[name][bad[0]][:40]!r})" if len(bad) else ""
        given = numbers(np.array([mark for mark in marks if is_value(mark)], TEXT), ".")[0]
        values[np.isin(values, given)] = np.nan
        if np.isnan(values).all():
            raise ValueError(f"the column {name!r} holds no numbers{example}")
        if len(bad):
            self.notes.append(
                f"In {name!r}, took {counted(len(bad), 'unreadable cell')}{example} as missing: "
                f"{listed(table.lines[bad])}."
            )
        if find_codes and "none" not in marks:
            tracks = self.tracks[:_MOST_TRACKS]
            for code in sorted({code for rows in tracks for code in codes_in(values[rows])}):
                lines = table.lines[self.rows[values == code]]
                self.notes.append(
                    f"In {name!r}, took the far-off {code:.10g} for a code of missing values: "
                    f"{listed(lines)}; --missing none keeps it."
                )
                values[values == code] = np.nan
        return values

    def without_copies(self, name: str, values: np.ndarray, times: Times) -> np.ndarray:
        """Count a row that was logged twice once: two readings that always agree imply no noise."""
        seen = [rows[~np.isnan(values[rows])] for rows in self.tracks]
        before, after = (np.concatenate([rows[part] for rows in seen]) for part in np.s_[:-1, 1:])
        again = times.values[before] == times.values[after]
        if again.any() and (values[before] == values[after])[again].all():
            values[after[again]] = np.nan
            self.notes.append(
                f"In {name!r}, a repeated time always repeats the value, which counts once."
            )
        return values

    def _stated_angles(self, columns: dict[str, np.ndarray]) -> dict[str, str | None]:
        """The columns of --angles, each with the unit that follows a colon."""
        stated: dict[str, str | None] = {}
        given = self.settings.angles or ""
        for item in [given] if choice.find(self.table, given) else given.split(","):
            wanted, unit, *_ = (*re.split(r":(deg|rad)$", item), None)
            (name,) = choice.named(self.table, "--angles", wanted)
            if name not in columns:
                raise ValueError(f"--angles: {name!r} is not among the columns to estimate")
            stated[name] = unit
        return stated

    def angles(self, columns: dict[str, np.ndarray], before: dict[str, str]) -> dict[str, Circle]:
        """Unwrap the columns of angles in place. `before` has those of a saved fit, with units."""
        if self.settings.angles == "none":
            return {}
        stated: dict[str, str | None] = {name: before[name] for name in columns if name in before}
        if self.settings.angles is not None:
            stated |= self._stated_angles(columns)
        circles = {}
        for name, values in columns.items():
            if name in stated or wraps_around(name, [values[rows] for rows in self.tracks]):
                circles[name] = circle = circle_of(name, values, stated.get(name))
                for rows in self.tracks:
                    values[rows] = circle.unwrapped(values[rows])
                unit = {"deg": "degrees", "rad": "radians"}[circle.unit]
                cure = "; --angles none keeps plain numbers" * (name not in stated)
                self.notes.append(
                    f"Took {name!r} for an angle in {unit}, which wraps around{cure}."
                )
        return circles
