"""Rerun every experiment and redraw its figures, each in a process of its own, one at a time."""

import subprocess
import sys
import time
from pathlib import Path

from experiments.common import parser


def main() -> None:
    options = parser(__doc__).parse_args()
    flags = ["--out", str(options.out), *["--quick"] * options.quick]
    failed = []
    for script in sorted(Path(__file__).parent.glob("*/*.py")):
        if '__name__ == "__main__"' in script.read_text(encoding="utf-8"):
            module = f"experiments.{script.parent.name}.{script.stem}"
            print(f"## {script.stem}\n", flush=True)
            start = time.perf_counter()
            if subprocess.run([sys.executable, "-m", module, *flags]).returncode:
                failed.append(script.name)
            print(f"({time.perf_counter() - start:.0f} s)\n", flush=True)
    if not options.quick:
        demo = [sys.executable, "-m", "jaxkf", "demo", "--plot", str(options.out / "demo.png")]
        failed += ["jaxkf demo"] * bool(subprocess.run(demo).returncode)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
