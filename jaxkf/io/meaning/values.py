"""What shows in a column's numbers alone: codes for "missing", and rounding."""

import re

import numpy as np

_NINES = re.compile(r"-?(?:9{3,}[08]?|8{4,}|7{4,}|99)")
_LIMITS = (-32768, -32767, 32767, 65535, -2147483648, 2147483647, 4294967295)
_MOST_CODES = 3  # at either end of a column's range
DATA, DOUBT, CODE = range(3)


def _is_customary(value: float) -> bool:
    """Whether loggers are known to write this for "missing": -999, 99.99, 65535, 1e30."""
    is_nines = abs(value) >= 99 and _NINES.fullmatch(f"{value:.10g}".replace(".", ""))
    return bool(is_nines) or value in _LIMITS or abs(value) >= 1e20


def _classify(value: float, rest: np.ndarray) -> int:
    if not len(rest):
        return DATA
    gap, span, size = np.abs(rest - value).min(), np.ptp(rest), np.abs(rest).max()
    has_own_sign = value < 0 <= rest.min()
    factor = 10 if value < 0 and value not in _LIMITS else 100
    is_absurd = abs(value) > factor * size or (has_own_sign and gap > 2 * span)
    if is_absurd and abs(value) >= 999 and _is_customary(value) and span > 0:
        return CODE
    if not _is_customary(value):
        return DOUBT if has_own_sign and gap > span > 0 else DATA
    is_far = gap > span and gap > min(size, 10 * span or size)
    return DOUBT if is_far or (has_own_sign and gap > span / 10) else DATA


def codes_in(values: np.ndarray, tracks: list[np.ndarray]) -> dict[float, int]:
    """The values that no sensor could mean, as CODE, and those that it hardly could, as DOUBT."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    ends = [*distinct[:_MOST_CODES], *distinct[-_MOST_CODES:], -999, 999, -9999, 9999]
    suspects = [value for value in ends if value in distinct and _is_customary(value)]
    # A negative value that repeats, such as -1 or -127, where all others of many are positive.
    if len(distinct) > 5 and counts[0] > 1 and distinct[0] < 0 <= distinct[1]:
        suspects.append(distinct[0])
    is_plain, found = ~np.isnan(values) & ~np.isin(values, suspects), {}
    for value in set(suspects):
        kind = _classify(value, values[is_plain])
        for rows in tracks if kind == DATA else ():
            own, plain = values[rows], is_plain[rows]
            if value in own:
                # Later rows or other tracks must not turn what was a code into a value unnoticed.
                first = int(np.argmax(own == value))
                count = max(int(plain[:first].sum()), 5)
                early = own[plain][:count]
                kind = max(kind, DOUBT * (_classify(value, early) == CODE))
        if kind != DATA:
            found[float(value)] = kind
    return found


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
