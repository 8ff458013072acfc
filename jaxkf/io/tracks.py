"""Several tracks or sensors in one file, and the column that tells them apart."""

import itertools
import re

import numpy as np

from .cells import MONTHS
from .table import Table

_ID_NAME = re.compile(
    r"(?<![^\W_])(?:id|uid|uuid|track|sensor|station|device|node|mote|tag|channel|subject|unit|"
    r"vehicle|trip|run|trial|series|site|probe|particle|object|animal|individual|identifier|mmsi|"
    r"icao\d*|callsign|serial|symbol|ticker|country|entity|name)(?![^\W_])|(?-i:[a-z]I[Dd]$)",
    re.I,
)
_CALENDAR_WORDS = {*MONTHS, "mon", "tue", "wed", "thu", "fri", "sat", "sun"}
_MOST_CANDIDATES = 8


def labels_of(table: Table, names: list[str], rows: np.ndarray) -> np.ndarray:
    """The number of each row's track, counted in the order in which they first appear."""
    seen: dict[tuple[str, ...], int] = {}
    keys = zip(*(table.cells[name][rows].tolist() for name in names), strict=True)
    return np.fromiter((seen.setdefault(key, len(seen)) for key in keys), int, len(rows))


def split(labels: np.ndarray) -> list[np.ndarray]:
    """The positions of each track's rows."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def steps_within(values: np.ndarray, labels: np.ndarray | None) -> np.ndarray:
    """The changes from each known value to the next of its track."""
    known = ~np.isnan(values)
    if labels is None:
        return np.diff(values[known])
    order = np.argsort(labels[known], kind="stable")
    return np.diff(values[known][order])[np.diff(labels[known][order]) == 0]


def one_way(gaps: np.ndarray) -> bool:
    """Whether a column moves in one direction, but for a few resets."""
    rises, falls = np.sum(gaps > 0), np.sum(gaps < 0)
    return bool(max(rises, falls) > 0 and min(rises, falls) <= 0.1 * max(rises, falls))


def _disorder(gaps: np.ndarray) -> tuple[int, int]:
    """How often time turns against its usual direction, and how often it stands still."""
    return int(min(np.sum(gaps < 0), np.sum(gaps > 0))), int(np.sum(gaps == 0))


def _may_be_id(table: Table, name: str) -> bool:
    cells = table.cells[name]
    if table.kinds[name] == "number":
        values = table.numbers(name)[0]
        if np.any(values % 1 > 0):
            return False
    elif table.kinds[name] != "text" or all(c[:3].lower() in _CALENDAR_WORDS for c in cells[:50]):
        return False
    return np.mean(cells == "") < 0.05 and 1 < len(set(cells.tolist())) <= len(cells) / 2


def _leap(values: np.ndarray, labels: np.ndarray) -> float:
    """How many times farther a column moves where the id changes than within a track."""
    known = ~np.isnan(values)
    across = np.abs(np.diff(values[known]))[np.diff(labels[known]) != 0]
    within = np.abs(steps_within(values, labels))
    if not len(across) or not within.any():
        return 0.0
    return float(np.median(across) / max(np.median(within), np.mean(within) / 2))


def _explains(
    table: Table, names: list[str], rows: np.ndarray, times: np.ndarray | None, free: list[str]
) -> bool:
    labels = labels_of(table, names, rows)
    if not 1 < (count := labels.max() + 1) <= len(rows) / 2:
        return False
    switches = np.count_nonzero(np.diff(labels))
    is_stacked, is_named = switches == count - 1, all(map(_ID_NAME.search, names))
    is_text = all(table.kinds[name] == "text" for name in names)
    measured = [n for n in free if n not in names and table.kinds[n] == "number"]

    def leaps(factor: float) -> bool:
        return any(_leap(table.numbers(name)[0][rows], labels) > factor for name in measured)

    if times is not None:
        turns, stops = _disorder(np.diff(times))
        own_turns, own_stops = _disorder(steps_within(times, labels))
        left = 0.5 if is_named else 0.1
        is_cured = own_turns <= left * turns and (is_named or own_stops <= 0.1 * len(rows))
        is_no_chance = is_named or is_stacked or (turns >= 5 and (is_text or leaps(3)))
        if turns and is_cured and is_no_chance:
            return True
        # A count of the samples within each second would also explain a repeated time.
        if stops >= 0.1 * len(rows) and own_stops <= left / 2 * stops and own_turns <= turns:
            return is_named or is_text or leaps(3)
    if len(rows) < 5 * count:
        return False
    if switches >= 0.25 * len(rows):
        return leaps(3) if is_named else (is_text or count <= 4) and leaps(10 if is_text else 20)
    return is_named and leaps(10)


def id_columns(
    table: Table, taken: list[str], wanted: list[str], rows: np.ndarray, times: np.ndarray | None
) -> list[str]:
    """The column, or two, that explain why time repeats or turns back, or why the values leap.

    An id is none of `taken`, nor of `wanted`, the columns to estimate if they were given.
    """
    free = [name for name in table.cells if name not in taken]
    candidates = [name for name in free if name not in wanted and _may_be_id(table, name)]
    candidates.sort(key=lambda name: (not _ID_NAME.search(name), table.kinds[name] != "text"))
    singles = [[name] for name in candidates[:_MOST_CANDIDATES]]
    worded = [n for (n,) in singles if _ID_NAME.search(n) or table.kinds[n] == "text"]
    pairs = [list(pair) for pair in itertools.combinations(worded, 2)]
    found = [ids for ids in singles if _explains(table, ids, rows, times, wanted or free)]
    if times is None or not any(_disorder(np.diff(times))):
        return found[0] if found else []

    def suffices(ids: list[str]) -> bool:
        faults = _disorder(steps_within(times, labels_of(table, ids, rows)))
        return sum(faults) <= len(rows) / 10 and not faults[0] > 0.1 * _disorder(np.diff(times))[0]

    both = (ids for ids in pairs if _explains(table, ids, rows, times, wanted or free))
    return next(filter(suffices, itertools.chain(found, both)), found[0] if found else [])
