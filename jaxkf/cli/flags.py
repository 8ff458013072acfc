"""The flags that the commands on a user's file share."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

from ..data.reading.order import CURES
from ..data.reading.settings import Settings
from ..data.reading.splitting import DELIMITERS


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number above zero, got {text!r}")
    return int(text)


def file_command(commands: Any, name: str, summary: str) -> argparse.ArgumentParser:
    # An abbreviation that works today would break when a flag is added.
    parser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="a table as text or .xlsx; - for standard input")

    add = parser.add_argument_group("columns, by name or by position from 1").add_argument
    add("--time", metavar="COL", help="the time; DATE,CLOCK for two columns; none for even steps")
    add("--columns", metavar="A,B", help="what to estimate (default: every measurement)")
    add("--inputs", metavar="A,B", help="what your own model finds in step.u")
    if name != "forecast":
        add("--truth", metavar="A,B", help="true values of those columns, or your model's states")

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
    cases = "; ".join(f"{cure} if {case}" for cure, case in CURES.items())
    add("--backwards", choices=list(CURES), help=f"where time runs backwards: {cases}")
    add("--delimiter", choices=list(DELIMITERS), help="what separates the cells")
    add("--decimal", choices=["point", "comma"], help="the decimal mark")
    add("--encoding", help="such as cp1251")
    add("--sheet", help="the name of a workbook's sheet")
    return parser


def settings_of(options: argparse.Namespace) -> Settings:
    names = [field.name for field in dataclasses.fields(Settings)]
    return Settings(**{name: getattr(options, name, None) for name in names})
