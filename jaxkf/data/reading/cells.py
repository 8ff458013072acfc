"""What a cell's text is: a number in some spelling, a date, a time of day, missing, or other."""

import functools
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

_MISSING = re.compile(
    r"|na|n/a|n\.a\.|[-+]?nan|nat|null|none|nil|missing|[-–—?.*]+|#[\w/]+[!?]?", re.I
)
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
CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d)(?::(\d\d))?(?:[.,](\d+))?(?: ?([AP])M)?", re.I)
# A label such as "T=" or a currency, the number, and a unit.
_DECORATED = re.compile(r"([^\W\d]\w* ?[:=] ?|[$€£¥] ?)?(.*?\d\)?)( ?(?:[^\W\d]|[°%/$€£¥]){1,6})?")


def _spelling(point: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{point}]\d*)?|[{point}]\d+)(?:[ed][-+]?\d+)?", re.I)


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}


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
    if len(text) > 60:
        return "text"
    if any(_number(_undecorated(text)[1], decimal) is not None for decimal in ".,"):
        return "number"
    return "clock" if CLOCK.fullmatch(text) else "date" if DATE.fullmatch(text) else "text"


def is_value(cell: str) -> bool:
    return kind_of(cell) not in ("missing", "text")


def usual_kind(cells: Iterable[str]) -> str:
    counts = Counter(kind for kind in map(kind_of, cells) if kind != "missing")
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
    return np.where(unreadable, np.nan, values), unreadable
