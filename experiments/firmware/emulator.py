"""An exported filter, compiled for a Cortex-M and run in an emulator that counts."""

import importlib.util
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

TOOLS = "arm-none-eabi-"
CORTEX_M4F = ["-std=c99", "-Os", "-mcpu=cortex-m4", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]
CORTEX_M0 = ["-std=c99", "-Os", "-mcpu=cortex-m0"]  # whose instructions the M4 also runs
NEEDS = "Debian's gcc-arm-none-eabi and libnewlib-arm-none-eabi, and `pip install unicorn`"
_START, _MEMORY, _STACK, _PAINT = 0x10000, 0x400000, 0x40000, b"\xa5"
_MAIN = """
#include "{name}.h"
{name}_state state;
{word} row[256];
void start(void) {{ {name}_init(&state); }}
int step(void) {{ return {name}_step(&state, row{arguments}); }}
void *mean(void) {{ return state.mean; }}
"""


def is_available() -> bool:
    return bool(shutil.which(TOOLS + "gcc") and importlib.util.find_spec("unicorn"))


class Run(NamedTuple):
    flash: int  # bytes of code and constants, without the C library
    stack: int  # the most bytes in use, with the library's calls
    instructions: np.ndarray  # at each step, the library's included
    means: np.ndarray


def emulate(
    source: Path,
    rows: np.ndarray,
    states: int,
    arguments: str = "",
    flags: Sequence[str] = CORTEX_M4F,
) -> Run:
    """Take a step for each of `rows`. The `arguments` after `y` are C, in terms of `row`."""
    import unicorn
    from unicorn import arm_const as arm

    def tool(name: str, *words: object) -> str:
        command = [TOOLS + name, *map(str, words)]
        return subprocess.check_output(command, cwd=source.parent, text=True)

    word = "float" if rows.dtype.kind == "f" else f"{rows.dtype.name}_t"
    main = _MAIN.format(name=source.stem, word=word, arguments=arguments and f", {arguments}")
    (source.parent / "main.c").write_text(main)
    tool("gcc", *flags, "-c", source.name, "-o", "filter.o")
    link = "-nostartfiles", f"-Wl,-Ttext={_START:#x},-e,start", "-lm", "-o", "main.elf"
    tool("gcc", *flags, "main.c", "filter.o", *link)
    tool("objcopy", "-O", "binary", "main.elf", "main.bin")
    symbols = [line.split() for line in tool("nm", "--defined-only", "main.elf").splitlines()]
    address = {name: int(at, 16) for at, _, name in symbols}

    core = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB | unicorn.UC_MODE_MCLASS)
    core.ctl_set_cpu_model(arm.UC_CPU_ARM_CORTEX_M4)
    core.mem_map(0, _MEMORY)
    core.mem_write(_START, (source.parent / "main.bin").read_bytes())
    core.mem_write(_MEMORY - _STACK, _PAINT * _STACK)
    counts = [0]

    def count(*_: object) -> None:
        counts[-1] += 1

    def call(name: str) -> int:
        core.reg_write(arm.UC_ARM_REG_SP, _MEMORY)
        core.reg_write(arm.UC_ARM_REG_LR, 0x101)
        core.emu_start(address[name] | 1, 0x100)
        return core.reg_read(arm.UC_ARM_REG_R0)

    core.hook_add(unicorn.UC_HOOK_CODE, count)
    at, means = call("mean"), []
    call("start")
    for row in rows:
        core.mem_write(address["row"], row.tobytes())
        counts.append(0)
        if status := call("step"):
            raise RuntimeError(f"step {len(means)} returned the status {status}")
        means.append(np.frombuffer(core.mem_read(at, states * rows.itemsize), rows.dtype))
    stack = len(bytes(core.mem_read(_MEMORY - _STACK, _STACK)).lstrip(_PAINT))
    flash = int(tool("size", "filter.o").splitlines()[1].split()[0])
    return Run(flash, stack, np.array(counts[1:]), np.array(means))
