"""The flags that the commands on a user's file share."""

import argparse
import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..io.settings import Settings
from ..io.splitting import DELIMITERS
from ..io.times import SECONDS
from ..io.times.order import CURES


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number above zero, got {text!r}")
    return int(text)


def _lines(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a number of lines, got {text!r}")
    return int(text)


def with_codes_attached(arguments: Sequence[str]) -> list[str]:
    """argparse takes the -999,MM after --missing for a flag, unless an equals sign joins them."""
    words: list[str] = []
    for word in arguments:
        if words[-1:] == ["--missing"] and word.startswith("-") and not re.match("--[a-z]", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def file_command(commands: Any, name: str, summary: str) -> argparse.ArgumentParser:
    # An abbreviation that works today would break when a flag is added.
    parser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="a table as text or .xlsx; - for standard input")

    add = parser.add_argument_group("columns, by name or by position from 1").add_argument
    add("--time", metavar="COL", help="the time; DATE,CLOCK for two columns; none for even steps")
    add("--columns", metavar="A,B", help="what to estimate (default: every measurement)")
    add("--by", metavar="ID", help="tells tracks apart, which are filtered each alone; or none")
    add("--inputs", metavar="A,B", help="what your own model finds in step.u")
    if name != "forecast":
        add("--truth", metavar="A,B", help="true values of those columns, or your model's states")

    add = parser.add_argument_group("what the numbers mean").add_argument
    add("--missing", metavar="CODES", help="such as -999,MM; none keeps far-off values as they are")
    add("--angles", metavar="A,B", help="columns that wrap around; A:deg or A:rad; or none")
    add(
        "--robust",
        action=argparse.BooleanOptionalAction,
        help="give outliers little weight (default: every value counts in full)",
    )

    add = parser.add_argument_group("results").add_argument
    add("--out", type=Path, metavar="OUT.csv", help="write the estimates; - for standard output")
    add("--states", action="store_true", help="write the states too, such as the slope")
    add("--plot", type=Path, metavar="OUT.png", help="draw the data and the estimates")
    add("--json", action="store_true", help="print the report as JSON")

    group = parser.add_argument_group("where the file leaves it open")
    add = group.add_mutually_exclusive_group().add_argument
    add("--day-first", action="store_const", const=True, help="01/02/2024 is in February")
    add("--month-first", action="store_const", const=False, dest="day_first", help="in January")
    add("--time-format", metavar="PATTERN", help="such as %%d.%%m.%%Y; number for no dates")
    add = group.add_argument
    add("--time-unit", choices=list(SECONDS), help="of a time in numbers, which becomes seconds")
    add("--skip", type=_lines, metavar="N", help="lines to ignore at the top")
    cases = "; ".join(f"{cure} if {case}" for cure, case in CURES.items())
    add("--backwards", choices=list(CURES), help=f"where time runs backwards: {cases}")
    add("--delimiter", choices=list(DELIMITERS), help="what separates the cells")
    add("--decimal", choices=["point", "comma"], help="the decimal mark")
    add("--encoding", help="such as cp1251")
    add("--sheet", help="the name of a workbook's sheet")
    return parser


def settings_of(options: argparse.Namespace, find_angles: bool = True) -> Settings:
    """A user's own model says itself what its angles are, so none are looked for on its behalf."""
    given = {
        field.name: getattr(options, field.name, None) for field in dataclasses.fields(Settings)
    }
    if given["angles"] is None and not find_angles:
        given["angles"] = "none"
    return Settings(**given)
