"""What a cell's text is: a number in some spelling, a date, a time of day, missing, or other."""

import functools
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

_MISSING = re.compile(
    r"|na|n/a|n\.a\.|[-+]?nan|nat|null|none|nil|missing|[-–—?.*]+|#[\w/]+[!?]?", re.I
)
UNCALCULATED = "=formula"  # stands for a workbook's formula that has no stored value
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = f"(?:{'|'.join(MONTHS)})[a-z]*"
_TIME_OF_DAY = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AP]M)?"
_ZONE = r"(?: ?(?:Z|[A-Z]{3,4}))?(?: ?[-+]\d\d(?::?\d\d)?)?"
DATE = re.compile(
    r"(?:[a-z]{3,9},? )?"  # a weekday
    r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d{4}[-/]\d\d|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)|\d\d?/\d{4}"
    rf"|\d{{4}}-?Q[1-4]|\d{{8}}T\d{{6}}"
    rf"|(?:\d{{1,4}}\.?[- /]?)?{_MONTH}\.?[- /]?\d{{1,4}}(?:,? \d{{4}}|-\d\d)?)"
    rf"(?:(?:T|_|,? +){_TIME_OF_DAY})?{_ZONE}(?: \d{{4}})?",
    re.I,
)
# From the year down to the minute or further, with any marks between: 20240131_093000.
STAMP = re.compile(
    r"((?:19|20)\d\d)[-/._:]?([01]\d)[-/._:]?([0-3]\d)[-T_ /:.]{1,3}([012]\d)[-_.:h]?([0-5]\d)"
    r"(?:[-_.:m]?([0-6]\d)s?(?:[._,:]?(\d{1,9}))?)?Z?"
)
CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d)(?::(\d\d))?(?:[.,](\d+))?(?: ?([AP])M)?", re.I)
# A label such as "T=" or a currency, the number, and a unit.
_DECORATED = re.compile(r"([^\W\d]\w* ?[:=] ?|[$€£¥] ?)?(.*?\d\)?)( ?(?:[^\W\d]|[°%/$€£¥]){1,6})?")


def _spelling(point: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{point}]\d*)?|[{point}]\d+)(?:[ed][-+]?\d+)?", re.I)


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_MULTIPLES = {"": 1, "k": 1e3, "K": 1e3, "M": 1e6, "B": 1e9, "bn": 1e9, "G": 1e9, "T": 1e12}
_PREFIXES = {"n": 1e-9, "u": 1e-6, "μ": 1e-6, "m": 1e-3, "": 1, "k": 1e3, "M": 1e6, "G": 1e9}


def plain(cell: str) -> str:
    """The text with full-width digits, no-break spaces and typographic signs made ordinary."""
    if cell.isascii():
        return cell.strip()
    return unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-").strip()


def _number(text: str, decimal: str) -> float | None:
    if text[:1] == "(" and text[-1:] == ")":
        text = f"-{text[1:-1]}"
    elif text[-1:] == "-":
        text = f"-{text[:-1]}"
    if not _SPELLINGS[decimal].fullmatch(text):
        return None
    digits = re.sub(r"[ '’,]" if decimal == "." else r"[ '’.]", "", text)
    return float(digits.replace(",", ".").lower().replace("d", "e"))


def _undecorated(text: str) -> tuple[str, str, str]:
    match = _DECORATED.fullmatch(text)
    return (match[1] or "", match[2], match[3] or "") if match else ("", text, "")


@functools.lru_cache(maxsize=4096)
def kind_of(cell: str) -> str:
    """One of "missing", "number", "date", "clock" and "text"."""
    text = plain(cell)
    if _MISSING.fullmatch(text):
        return "missing"
    if text == UNCALCULATED:
        return "number"
    if len(text) > 60:
        return "text"
    if any(_number(_undecorated(text)[1], decimal) is not None for decimal in ".,"):
        return "number"
    if CLOCK.fullmatch(text):
        return "clock"
    return "date" if DATE.fullmatch(text) or STAMP.fullmatch(text) else "text"


def is_value(cell: str) -> bool:
    return kind_of(cell) not in ("missing", "text")


def usual_kind(cells: Sequence[str]) -> str:
    counts = Counter(kind for kind in map(kind_of, cells) if kind != "missing")
    # One or two words among many different numbers are marks for "missing", however frequent.
    distinct = Counter(map(kind_of, set(cells)))
    if (
        distinct["text"] <= 2
        and distinct["number"] >= 2 + distinct["text"]
        and counts["text"] > counts["number"]
    ):
        return "number"
    # In a very short file the header must not outvote the data.
    counts["text"] -= 1
    kind, count = counts.most_common(1)[0]
    return kind if count > 0 else "text" if counts["text"] >= 0 else "missing"


def spread_over(items: Any, count: int = 300) -> list[Any]:
    """About `count` of the items, from all over."""
    return list(items[:: max(len(items) // count, 1)])


def decimal_evidence(cells: Sequence[str]) -> Counter[str]:
    """How many cells only "." or only "," can read; under "?", those like 1,234 that both can."""
    votes: Counter[str] = Counter()
    for cell in cells:
        text = _undecorated(plain(cell))[1]
        readers = [decimal for decimal in ".," if _number(text, decimal) is not None]
        if len(readers) == 1:
            votes[readers[0]] += 1
        elif readers and "," in text:
            votes["?"] += 1
    return votes


def _factors(usual: str, found: dict[str, list[float]]) -> dict[str, float]:
    """What to multiply by, for the numbers found under each suffix; nothing if they are no family.

    800K and 1.5M become ones. 950 mV and 1.2 V get the column's usual unit.
    """
    multiples = _MULTIPLES | ({"m": 1e6, "b": 1e9} if "k" in found else {})
    marked = set(found) & set(multiples) - {""}
    if usual in multiples and len(marked) == 1 and "" in found:
        # Alone, K may be kelvin: then the numbers with and without it are alike.
        sizes = [np.median(np.abs(found[suffix])) for suffix in ("", *marked)]
        marked = marked | {""} if sizes[0] > 5 * sizes[1] or sizes[0] == 0 else set()
    if usual in multiples and len(marked) > 1:
        return multiples
    for prefix, size in _PREFIXES.items():
        if usual.startswith(prefix) and (unit := usual.removeprefix(prefix)):
            family = {other + unit: factor / size for other, factor in _PREFIXES.items()}
            if len(set(family) & set(found)) > 1:
                return family | {"": 1}
    return {}


def _with_multiples(cells: np.ndarray, prefix: str, usual: str, decimal: str) -> np.ndarray | None:
    """The values of a column that mixes suffixes such as K and M; NaN for any other cell."""
    found: dict[str, list[float]] = {}
    pairs = []
    for cell in cells:
        _, text, suffix = _undecorated(plain(cell).removeprefix(prefix))
        pairs.append((value := _number(text, decimal), suffix.strip()))
        if value is not None:
            found.setdefault(suffix.strip(), []).append(value)
    if not (factors := _factors(usual.strip(), found)):
        return None
    return np.array([np.nan if v is None else v * factors.get(s, np.nan) for v, s in pairs])


def numbers(cells: np.ndarray, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """The cells' values, NaN where missing or unreadable, and which are unreadable."""
    sample = [plain(cell) for cell in spread_over(cells[cells != ""]) if is_value(cell)]
    # Only the column's usual unit is taken off: 5 mV among volts is not 5.
    usual = Counter(_undecorated(text)[::2] for text in sample).most_common(1)
    prefix, suffix = usual[0][0] if usual else ("", "")
    other = "," if decimal == "." else "."

    def read(cell: str) -> float:
        if other not in cell and "_" not in cell:
            try:
                return float(cell.replace(",", "."))
            except ValueError:
                pass
        text = plain(cell)
        if _MISSING.fullmatch(text):
            return math.nan
        value = _number(text.removeprefix(prefix).removesuffix(suffix), decimal)
        return math.inf if value is None else value

    values = np.fromiter(map(read, cells), float, len(cells))
    unreadable = np.isinf(values)
    is_mixed = any(map(is_value, cells[unreadable][:1000]))
    may_scale = is_mixed or suffix.strip() in set(_MULTIPLES) - {""}
    if may_scale and (scaled := _with_multiples(cells, prefix, suffix, decimal)) is not None:
        values, unreadable = scaled, ~np.isnan(values) & ~np.isfinite(scaled)
    return np.where(unreadable, np.nan, values), unreadable
