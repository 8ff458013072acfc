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
        path = np.unwrap(angles[known], period=self.turn)
        # One wild value, left as suddenly as it came, must not add a turn to all that follow.
        steps = np.diff(path, prepend=np.repeat(path[:1], 3))
        before, away, back = steps[:-2], steps[1:-1], steps[2:]
        net = self.nearest(away + back, 0)
        is_wild = np.abs(away) > 2 * np.maximum(np.abs(before), np.abs(net))
        is_wild[:3] = False  # The pace is not yet known.
        path += np.sum(self.nearest(path[:1], self.low / 2 + self.turn / 4) - path[:1])
        result[known] = path + np.cumsum(np.where(is_wild, net - away - back, 0))
        return result


def circle_of(name: str, values: np.ndarray, unit: str | None = None) -> Circle:
    """The unit as given, or else by the name, or else degrees if radians would not reach so far."""
    unit = unit or next((unit for unit, words in _UNITS.items() if words.search(name)), None)
    unit = unit or ("deg" if np.nanmax(np.abs(values)) > 6.3 else "rad")
    return Circle(unit, -TURNS[unit] / 2 if np.nanmin(values) < 0 else 0.0)


def wraps_around(name: str, tracks: list[np.ndarray]) -> bool | None:
    """Whether a column passes from one end of an angle's range to the other at its usual pace.

    None if it may: it leaps between the ends, and only its name speaks for an angle.
    """
    values = np.concatenate(tracks)
    circle = circle_of(name, values)
    turns = (values[~np.isnan(values)] - circle.low) / circle.turn
    steps = np.concatenate([np.diff(own[~np.isnan(own)]) for own in tracks]) / circle.turn
    steps = steps[steps != 0]
    leaps, short = np.flatnonzero(np.abs(steps) > 0.5), np.abs(steps - np.round(steps))
    if not len(leaps) or turns.min() < -0.002 or turns.max() > 1.002 or np.ptp(turns) < 0.85:
        return False
    # The steps beside each leap, at the upper end of the range and at the lower.
    upward, beside = np.sign(steps[leaps]).astype(int), np.pad(short, 1, "reflect")
    pace = min(np.median(beside[1 + leaps + side]) for side in (upward, -upward))
    across, has_unit = np.median(short[leaps]), _UNITS[circle.unit].search(name)
    is_named, fewer = has_unit or _NAME.search(name), min(np.sum(turns > 0.5), np.sum(turns <= 0.5))
    # A machine that is on or off has two levels, with nothing between and few leaps.
    is_spread = np.histogram(turns, 4, (0, 1))[0].all()
    if across > 3 * pace or np.quantile(short, 0.9) > (0.25 if is_named else 0.1):
        return None if has_unit or (is_named and (is_spread or across < 0.03)) else False
    if fewer <= 3:  # These may be spikes.
        return None if is_named else False
    is_clear = (
        len(leaps) > 1 and fewer > 0.1 * len(turns) and (is_spread or len(leaps) > 0.1 * len(steps))
    )
    return True if is_named or is_clear else None
