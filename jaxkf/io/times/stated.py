"""The rows' spacing, where the lines above the table state it."""

import re

from .axis import SECONDS

_VALUE = (
    r"(?:[ _]*[(\[](?P<before>\w+)[)\]])?[\s:=,;|\"]+"
    r"(?P<number>\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)[\s,;\"]*(?P<after>[^\W\d]*)"
)
_OF_SAMPLES = r"(?:sampl(?:e|ing)|scan|log(?:ging)?|frame|data)[ _]?"
_INTERVAL = re.compile(
    rf"\W*(?:delta[ _]?[xt]|dt|time[ _]?step|x?[ _]?increment|(?:{_OF_SAMPLES}|time[ _])?interval|"
    rf"{_OF_SAMPLES}period){_VALUE}",
    re.I,
)
_RATE = re.compile(rf"\W*(?:{_OF_SAMPLES}(?:rate|freq(?:uency)?)|rate|fs|fps){_VALUE}", re.I)
_HERTZ = {"": 1, "hz": 1, "sps": 1, "fps": 1, "khz": 1e3, "mhz": 1e6}
_SPELLED = {"": "s", "sec": "s", "second": "s", "minute": "min", "hour": "h", "µs": "us"}


def stated_spacing(preamble: list[tuple[int, str]]) -> tuple[int, float] | None:
    """The number of the last line that gives an interval or a rate, and the interval in seconds."""
    for line, text in reversed(preamble):
        if match := _INTERVAL.match(text) or _RATE.match(text):
            number = float(match["number"].replace(",", "."))
            unit = (match["before"] or match["after"]).lower()
            if match.re is _RATE:
                if number > 0 and unit in _HERTZ:
                    return line, 1 / (number * _HERTZ[unit])
                continue
            unit = _SPELLED.get(unit.removesuffix("s"), unit)
            if number > 0 and unit in SECONDS:
                return line, number * SECONDS[unit]
    return None
