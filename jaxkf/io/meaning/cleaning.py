"""From a column's cells to the values that a model is given."""

import dataclasses
import itertools
import re
from typing import Any

import numpy as np

from .. import choice
from ..cells import is_value, numbers
from ..settings import Settings, counted, listed
from ..table import TEXT, Table
from ..times import Times
from .angles import Circle, circle_of, wraps_around
from .quaternions import quaternions, signs
from .values import DOUBT, codes_in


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
        codes = codes_in(values, self.tracks) if find_codes and "none" not in marks else {}
        for code, kind in sorted(codes.items()):
            where = listed(table.lines[self.rows[values == code]])
            if kind == DOUBT:
                listing = ",".join([*marks, *(f"{code:.10g}" for code in sorted(codes))])
                raise ValueError(
                    f"in {name!r}, the far-off {code:.10g} at {where} could be a value or mean "
                    f'"missing": give --missing {listing} to leave it out, or '
                    "--missing none to keep it"
                )
            self.notes.append(
                f"In {name!r}, took the far-off {code:.10g} for a code of missing values: "
                f"{where}; --missing none keeps it."
            )
            values[values == code] = np.nan
        return values

    def without_copies(self, name: str, values: np.ndarray, times: Times) -> np.ndarray:
        """Count a row that was logged twice once: two readings that always agree imply no noise."""
        seen = [rows[~np.isnan(values[rows])] for rows in self.tracks]
        before, after = (np.concatenate([rows[part] for rows in seen]) for part in np.s_[:-1, 1:])
        again = times.values[before] == times.values[after]
        differs = again & (values[before] != values[after])
        if differs.any():  # A filter cannot know of that before it comes.
            again &= bool(self.settings.causal) & (after < after[differs].min())
        if again.any():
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

    def angles(self, columns: dict[str, np.ndarray], before: dict[str, Any]) -> dict[str, Circle]:
        """Unwrap the columns of angles in place. `before` has the notes of a saved fit."""
        if self.settings.angles == "none":
            return {}
        stated = dict(before.get("angle_units", {}))
        if self.settings.angles is not None:
            stated |= self._stated_angles(columns)
        circles = {}
        for name, values in columns.items():
            is_angle = name in stated or wraps_around(name, [values[rows] for rows in self.tracks])
            is_unasked = is_angle and name not in stated and self.settings.causal
            if is_unasked or (is_angle is None and self.settings.angles is None):
                raise ValueError(
                    f"{name!r} leaps between the ends of an angle's range: give --angles "
                    f"{name!r} if it wraps around, or --angles none for plain numbers"
                )
            if is_angle:
                circle = circle_of(name, values, stated.get(name))
                if circle.unit == before.get("angle_units", {}).get(name):
                    circle = circle._replace(low=before.get("angle_lows", {}).get(name, circle.low))
                circles[name] = circle
                for rows in self.tracks:
                    values[rows] = circle.unwrapped(values[rows])
                unit = {"deg": "degrees", "rad": "radians"}[circle.unit]
                cure = "; --angles none keeps plain numbers" * (name not in stated)
                self.notes.append(
                    f"Took {name!r} for an angle in {unit}, which wraps around{cure}."
                )
        return circles

    def rotations(self, columns: dict[str, np.ndarray]) -> list[list[str]]:
        """Give quaternions a steady sign in place, and list those that are estimated whole."""
        whole, wanted = [], [] if self.settings.angles == "none" else list(columns)
        for names, q in quaternions(self.table, self.rows, wanted).items():
            own = [name for name in names if name in columns]
            for name, rows in itertools.product(own, self.tracks):
                columns[name][rows] *= signs(q[rows])
            whole += [own] * (not np.nan_to_num(q[:, ~np.isin(names, own)]).any())
            self.notes.append(
                f"Took {names[0]!r} to {names[-1]!r} for a quaternion, in which -q is q; "
                "--angles none keeps plain numbers."
            )
        return whole
