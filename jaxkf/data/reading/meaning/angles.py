"""Columns of angles, in which 359° is next to 0°."""

import re
from typing import NamedTuple

import numpy as np

_NAME = re.compile(
    r"heading|hdg|yaw|bearing|course|azimuth|angle|winkel|direction|phase|compass|longitude|"
    r"(?<![a-z])(?:w?dir|wd|mwd|cog|lon|lng|roll|theta|phi|psi|orientation)(?![a-z])",
    re.I,
)
_UNITS = {
    "deg": re.compile(r"(?<![a-z])deg(?:rees?|t)?(?![ _]?[a-z/])|°(?! ?[CFK/])", re.I),
    "rad": re.compile(r"(?<![a-z])rad(?:ians?)?(?![ _]?[a-z/])", re.I),
}
TURNS = {"deg": 360.0, "rad": 2 * np.pi}


class Circle(NamedTuple):
    """The range in which a file writes an angle."""

    unit: str
    low: float

    @property
    def turn(self) -> float:
        return TURNS[self.unit]

    def wrapped(self, angles: np.ndarray) -> np.ndarray:
        return (angles - self.low) % self.turn + self.low

    def nearest(self, angles: np.ndarray, reference: np.ndarray | float) -> np.ndarray:
        """The angles, each moved by whole turns to within half a turn of the reference."""
        return angles - self.turn * np.round((angles - reference) / self.turn)

    def unwrapped(self, angles: np.ndarray) -> np.ndarray:
        """One track's angles, continued across the ends of the range."""
        known, result = ~np.isnan(angles), angles.copy()
        seen = angles[known]
        path = np.unwrap(seen, period=self.turn)
        if len(seen) >= 5:
            steps = np.diff(path)
            # Where noise outweighs motion, one wild value must not add a turn to all that follow.
            if np.median(np.abs(np.diff(steps))) > np.median(np.abs(steps)):
                radians = 2 * np.pi / self.turn
                around = np.convolve(np.exp(1j * radians * seen), np.ones(5), "same")
                path = self.nearest(seen, np.unwrap(np.angle(around)) / radians)
        if len(seen):
            middle = np.median(path)
            result[known] = path + (self.nearest(middle, self.low / 2 + self.turn / 4) - middle)
        return result


def circle_of(name: str, values: np.ndarray, unit: str | None = None) -> Circle:
    """The unit as given, or else by the name, or else degrees if radians would not reach so far."""
    unit = unit or next((unit for unit, words in _UNITS.items() if words.search(name)), None)
    unit = unit or ("deg" if np.nanmax(np.abs(values)) > 6.3 else "rad")
    return Circle(unit, -TURNS[unit] / 2 if np.nanmin(values) < 0 else 0.0)


def wraps_around(name: str, tracks: list[np.ndarray]) -> bool:
    """Whether a column fills the range of an angle, and leaps from one end of it to the other."""
    values = np.concatenate(tracks)
    circle = circle_of(name, values)
    turns = (values - circle.low) / circle.turn
    steps = np.concatenate([np.diff(own[~np.isnan(own)]) for own in tracks]) / circle.turn
    leaps, short = np.abs(steps) > 0.5, np.abs(steps - np.round(steps))
    if not leaps.any() or np.nanmin(turns) < -0.002 or np.nanmax(turns) > 1.002:
        return False
    if _NAME.search(name) or _UNITS[circle.unit].search(name):
        return bool(np.nanmax(turns) - np.nanmin(turns) > 0.85)
    usual = np.quantile(short[~leaps], 0.9) if not leaps.all() else 1.0
    return bool(usual < 0.1 and np.quantile(short[leaps], 0.9) <= 3 * usual)
