"""The time and memory that `jaxkf fit` takes on a long file of dates and one column."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.common import parser, print_table


def write_log(path: Path, rows: int) -> None:
    rng = np.random.default_rng(0)
    level = np.cumsum(np.cumsum(rng.normal(scale=1e-4, size=rows)))
    times = pd.date_range("2024-01-01", periods=rows, freq="s")
    table = pd.DataFrame({"time": times, "value": level + rng.normal(size=rows)})
    table.to_csv(path, index=False, float_format="%.4f")


def measure(rows: int) -> list[int]:
    """The command's CPU seconds and peak megabytes."""
    with tempfile.TemporaryDirectory() as folder:
        log, out, plot = (Path(folder, name) for name in ("log.csv", "out.csv", "out.png"))
        write_log(log, rows)
        command = [sys.executable, "-m", "jaxkf", "fit", log, "--out", out, "--plot", plot]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            _, status, usage = os.wait4(process.pid, 0)
        if status or len(pd.read_csv(out)) != rows:
            sys.exit(f"jaxkf fit failed on {rows:,} rows")
    unit = 1 if sys.platform == "darwin" else 1024
    return [round(usage.ru_utime + usage.ru_stime), round(usage.ru_maxrss * unit / 1e6)]


def main() -> None:
    sizes = [1000] if parser(__doc__).parse_args().quick else [250_000, 500_000, 1_000_000]
    print_table(["Rows", "CPU s", "Peak MB"], [[f"{rows:,}", *measure(rows)] for rows in sizes])


if __name__ == "__main__":
    main()
