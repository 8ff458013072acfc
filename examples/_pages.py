"""Run tutorials, and write each as a page of the manual with its output and figures."""

import argparse
import contextlib
import io
import multiprocessing
import re
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jupytext

SCRIPTS = {path.stem: path for path in sorted(Path(__file__).resolve().parent.glob("[!_]*.py"))}
PAGES = Path(__file__).resolve().parents[1] / "docs" / "tutorials"


def page(name: str, results: Callable[[Any], list[str]] = lambda cell: []) -> str:
    """A tutorial as Markdown, with the blocks that `results` gives after each cell of code."""
    blocks = [f"<!-- Written by `python -m examples {name}`. Edit examples/{name}.py instead. -->"]
    for cell in jupytext.read(SCRIPTS[name], fmt="py:percent").cells:
        if cell.cell_type == "code":
            blocks += [f"```python\n{cell.source.strip()}\n```", *results(cell)]
        else:
            # A script's links start from examples/, and a page's from docs/tutorials/.
            text = re.sub(r"\]\((\w+)\.py\)", r"](\1.md)", cell.source)
            blocks.append(text.replace("](../docs/", "](../"))
    blocks.append(f"This page is `examples/{name}.py`, which also [opens as a notebook](index.md).")
    return "\n\n".join(blocks) + "\n"


def without_results(text: str) -> str:
    """A written page, less what running its code added."""
    return re.sub(r"^(```text\n.*?^```|!\[[^\n]*\))\n\n", "", text, flags=re.S | re.M)


def build(name: str, folder: Path) -> None:
    from matplotlib import pyplot

    pyplot.switch_backend("Agg")
    pyplot.show = lambda: None
    warnings.simplefilter("error", UserWarning)
    warnings.simplefilter("error", RuntimeWarning)
    namespace, figures = {"__name__": "__main__"}, []

    def run(cell: Any) -> list[str]:
        try:
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(cell.source, f"a cell of {name}.py", "exec"), namespace)
        except Exception as error:
            error.add_note(f"The cell was:\n{cell.source}\nIt printed:\n{printed.getvalue()}")
            raise
        blocks = [f"```text\n{printed.getvalue().rstrip()}\n```"] if printed.getvalue() else []
        for number in pyplot.get_fignums():
            figures.append(f"figures/{name}_{len(figures) + 1}.png")
            pyplot.figure(number).savefig(folder / figures[-1], dpi=90)
            blocks.append(f"![{cell.metadata['figure']}]({figures[-1]})")
        pyplot.close("all")
        return blocks

    (folder / "figures").mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        text = page(name, run)
    (folder / f"{name}.md").write_text(text, encoding="utf-8")
    print(f"Wrote {folder / name}.md in {time.process_time():.0f} CPU s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser("python -m examples", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all: {', '.join(SCRIPTS)}")
    parser.add_argument("--out", type=Path, default=PAGES, help="the folder for the pages")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in SCRIPTS]:
        parser.error(f"no tutorial is named {unknown[0]}; there are {', '.join(SCRIPTS)}")
    failed = []
    for name in options.names or SCRIPTS:
        # A tutorial may set JAX's precision and devices, so each gets a process of its own.
        process = multiprocessing.get_context("spawn").Process(
            target=build, args=(name, options.out.resolve())
        )
        process.start()
        process.join()
        failed += [name] * bool(process.exitcode)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")
