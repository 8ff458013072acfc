"""Rerun every experiment and redraw its figures, each in a process of its own.

They run one at a time, as many measure times; with `--quick`, one on each core.
"""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from experiments.common import parser
from jaxkf.compiler.devices import cores


def main() -> None:
    options = parser(__doc__).parse_args()
    flags = ["--out", str(options.out), *["--quick"] * options.quick]
    modules = [
        f"experiments.{script.parent.name}.{script.stem}"
        for script in sorted(Path(__file__).parent.glob("*/*.py"))
        if '__name__ == "__main__"' in script.read_text(encoding="utf-8")
    ]
    commands = [[module, *flags] for module in modules]
    if options.quick:  # At full size it needs recordings.
        commands.append(["experiments.imu_attitude", *flags])
    else:
        commands.append(["jaxkf", "demo", "--plot", str(options.out / "demo.png")])

    def fails(command: list[str]) -> bool:
        start, line = time.perf_counter(), [sys.executable, "-m", *command]
        done = subprocess.run(line, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        print(f"## {command[0]} ({time.perf_counter() - start:.0f} s)\n\n{done.stdout}", flush=True)
        return done.returncode != 0

    with ThreadPoolExecutor(cores() if options.quick else 1) as pool:
        failed = [c[0] for c, bad in zip(commands, pool.map(fails, commands), strict=True) if bad]
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
