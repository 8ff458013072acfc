"""Local time that changes to and from summer time, with no zone written beside it."""

import dataclasses

import numpy as np

from .axis import Times, usual_gap

# One for each rule by which many clocks change.
_ZONES = (
    "Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "Australia/Sydney",
    "Pacific/Auckland", "America/Santiago", "America/Sao_Paulo", "America/Mexico_City",
    "Asia/Jerusalem", "Africa/Cairo",
)  # fmt: skip
_HOUR = 3600


def in_its_zone(times: Times, tracks: list[np.ndarray], is_causal: bool) -> Times:
    """The times in the zone whose clocks go back just where these do, if there is one.

    A lost hour alone may be a gap, so it counts only if the rows are otherwise evenly spaced.
    """
    gaps, order = np.full(len(times.values), np.nan), np.concatenate(tracks)
    for rows in tracks:
        gaps[rows[1:]] = np.diff(times.values[rows])
    usual = usual_gap(times.values[max(tracks, key=len)])
    falls = (gaps >= -_HOUR) & (gaps <= 0) & (gaps + _HOUR <= 3 * usual) & (usual <= 1.1 * _HOUR)
    falls &= (gaps < 0) | (usual > 0.9 * _HOUR)
    odd = gaps[np.abs(gaps - usual) > 0.1 * usual]
    is_spring = 0 < len(odd) <= len(tracks) and np.allclose(odd, usual + _HOUR, 0, 0.1 * usual)
    if not (falls.any() or is_spring and not is_causal):
        return times
    import pandas as pd

    labels = pd.DatetimeIndex(times.dates)
    for zone in _ZONES:
        summer, winter = (
            (labels.tz_localize(zone, np.full(len(labels), side), "NaT").tz_convert(None) - labels)
            .total_seconds()
            .to_numpy()
            for side in (True, False)
        )
        is_twice = (summer != winter)[order]
        # Within the hour that comes twice, the rows from the fall on are in winter time.
        count = np.cumsum(falls[order] & is_twice)
        is_late = count > np.maximum.accumulate(
            np.where(is_twice & ~np.isnan(gaps[order]), 0, count)
        )
        shifts = summer.copy()
        shifts[order[is_late]] = winter[order[is_late]]
        if np.isnan(shifts).any() or not (is_late.any() or is_spring and np.ptp(shifts)):
            continue
        if is_causal:  # Until the clocks went back, nothing told of the zone.
            first = order[is_late][np.argmin(times.values[order[is_late]])]
            shifts[times.values < times.values[first]] = summer[first]
        if is_late.any() or np.all(np.diff(shifts[order])[gaps[order][1:] > 1.1 * usual] < 0):
            return dataclasses.replace(times, values=times.values + shifts, zone=zone)
    return times
