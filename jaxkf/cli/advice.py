"""The command to try next."""

import argparse
import os
import shlex
import subprocess
from collections import Counter
from pathlib import Path

Advice = tuple[tuple[str, str | None], ...]  # flags, each with its value


def _changed(arguments: list[str], advice: Advice, dropped: tuple[str, ...] = ()) -> list[str]:
    """The arguments without the `dropped` flags, and with those of the advice."""
    gone = {*dropped, *(flag for flag, value in advice if value is not None)}
    kept = [
        word
        for before, word in zip(["", *arguments], arguments, strict=False)
        if before not in gone and word.partition("=")[0] not in gone
    ]
    return kept + [word for pair in advice for word in pair if word is not None]


def _unused(name: str) -> str:
    path = Path(name)
    names = (name if n == 1 else f"{path.stem}{n}{path.suffix}" for n in range(1, 10_000))
    return next(name for name in names if not os.path.lexists(name))


def next_command(options: argparse.Namespace, advice: dict[str, Advice]) -> str | None:
    """The advice that most columns share, or else the next thing to do with a good fit."""
    words, is_fit = options.arguments, hasattr(options, "save")
    is_tied = getattr(options, "truth", None) or options.angles or getattr(options, "noise", None)
    # Where the columns cannot be parted, --robust for one would take the peaks out of another.
    is_free = len(set(advice.values())) == 1 or not (is_tied or "," in "".join(advice))
    usable = [own for own in advice.values() if own and (is_free or own[0][0] != "--robust")]
    if wanted := Counter(usable).most_common(1):
        best = wanted[0][0]
        columns = [name for name, own in advice.items() if own == best]
        if len(columns) < len(advice) and is_free:
            # The results for all columns are not to be replaced by those for some.
            best, outputs = (*best, ("--columns", ",".join(columns))), ("--out", "--plot", "--save")
            words = [word for word in _changed(words, best, outputs) if word != "--states"]
        else:
            words = _changed(words, best)
    elif not is_fit:
        return None
    elif options.save is not None:
        verb = "smooth" if options.inputs else "forecast"
        fitting = ("--save", "--period", "--harmonics", "--noise", "--truth", "--out", "--plot")
        dropped = (*fitting, *["--model"] * (":" not in options.model))
        words = [verb, *_changed(words[1:], (("--load", str(options.save)),), dropped)]
        words = [word for word in words if word not in ("--states", "--json", "--same-noise")]
    else:
        stem = "input" if str(options.file) == "-" else options.file.stem.lstrip("-")
        files = {"out": f"{stem}_smoothed.csv", "plot": f"{stem}.png"}
        if options.out is not None or options.plot is not None:
            files = {"save": f"{stem}_fit.npz"}
        words = _changed(words, tuple((f"--{flag}", _unused(name)) for flag, name in files.items()))
    return (subprocess.list2cmdline if os.name == "nt" else shlex.join)(["jaxkf", *words])
