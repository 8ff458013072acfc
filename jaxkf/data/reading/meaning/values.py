"""What shows in a column's numbers alone: codes for "missing", and rounding."""

import re

import numpy as np

_NINES = re.compile(r"-?(?:9{3,}0?|(?:8{3,}|7{3,})|9{3,}8)")
_LIMITS = (-32768, -32767, 32767, 65535, -2147483648, 2147483647, 4294967295)
_MOST_CODES = 3  # at either end of a column's range


def _is_customary(value: float) -> bool:
    """Whether loggers are known to write this for "missing": -999, 99.99, 65535, 1e30."""
    digits = f"{value:.10g}".replace(".", "")
    return bool(_NINES.fullmatch(digits)) or value in _LIMITS or abs(value) >= 1e20


def _is_code(value: float, values: np.ndarray, rest: np.ndarray) -> bool:
    """`rest` are the distinct values that would remain, in order."""
    edge, hits = rest[0] if value < rest[0] else rest[-1], values == value
    reach = max(abs(edge - np.median(rest)), 3 * np.median(np.diff(rest)))
    distance, count = abs(value - edge) / reach, hits.sum()
    if _is_customary(value):
        return bool(distance > (0.5 if count > 1 else 3))
    if count < 2 or len(rest) < 5:
        return False
    if abs(value) in (99, 0.99) or (value < 0 <= rest[0] and value % 1 == 0):
        return bool(distance > (2 if value > 0 else 1))
    # A long stay at one value is as likely a machine that is off, unless it is absurdly far away.
    is_brief = count <= 3 * np.sum(np.diff(hits.astype(int), prepend=0) > 0)
    return bool(distance > (6 if is_brief and count < len(values) / 4 and value % 1 == 0 else 100))


def codes_in(values: np.ndarray) -> list[float]:
    """The values that stand for "missing": far from all others, and repeated or customary."""
    values = values[~np.isnan(values)]
    distinct = np.unique(values)
    if len(distinct) < 3:
        return []
    middle = np.median(distinct)
    found: list[float] = []
    for low, high in np.ndindex(_MOST_CODES + 1, _MOST_CODES + 1):
        rest = distinct[low : max(len(distinct) - high, 0)]
        outer = [*distinct[:low], *distinct[len(distinct) - high :]]
        is_more = len(rest) > 1 and len(outer) > len(found)
        # Several odd values at one end are the tail of the data.
        odd = [value < middle for value in outer if not _is_customary(value)]
        if (
            is_more
            and len(odd) == len(set(odd))
            and all(_is_code(value, values, rest) for value in outer)
        ):
            found = outer
    return [float(value) for value in found]


def rounding_step(values: np.ndarray) -> float:
    """The step to which the values are rounded; 0 if none shows."""
    gaps = np.diff(np.unique(values[~np.isnan(values)]))
    gaps = gaps[gaps > 1e-9 * np.max(gaps, initial=0)]
    if len(gaps) < 2:
        return 0.0
    # A step of 1/8 that is printed to two places is now 0.12 and now 0.13.
    step = float(np.mean(gaps[gaps < 1.3 * gaps.min()]))
    multiples = gaps[gaps < 6.5 * step] / step
    is_even = np.mean(np.abs(multiples - np.round(multiples)) < 0.15) >= 0.95
    return step if is_even and np.sum(multiples < 1.5) >= 2 else 0.0
