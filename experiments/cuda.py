"""Compiling for an NVIDIA card that is not there, and counting what the program would do.

It needs JAX's CUDA plugin and the CUDA toolkit. Counts are read off XLA's optimised program: an
instruction that computes is one launch, and moves the bytes of its results and of what it reads.
"""

import collections
import math
import re
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
from jax.experimental import topologies

from jaxkf.compiler.gpu import call, cards

# From NVIDIA's data sheets: compute capability, multiprocessors, threads and shared bytes on each,
# clock in GHz, bandwidth in GB/s, L2 cache in MiB and memory in GiB.
CARDS = {
    "T4": ((7, 5), 40, 1024, 64 * 1024, 1.59, 320, 4, 15),
    "A100": ((8, 0), 108, 2048, 163 * 1024, 1.41, 1555, 40, 40),
    "H100": ((9, 0), 132, 2048, 227 * 1024, 1.755, 3350, 50, 80),
}
_NO_LAUNCH = {
    "parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all",
    "copy-done", "async-done", "fusion-done", "add-dependency",
}  # fmt: skip
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.+?) ([a-z][a-z\-]*)\((.*)")


def card(name: str) -> Any:
    (major, minor), cores, threads, shared, clock, bandwidth, cache, memory = CARDS[name]
    facts = {
        "core_count": cores, "fpus_per_core": 64, "clock_rate_ghz": clock, "threads_per_warp": 32,
        "threads_per_core_limit": threads, "threads_per_block_limit": 1024,
        "shared_memory_per_core": shared, "shared_memory_per_block_optin": shared,
        "shared_memory_per_block": 48 * 1024, "registers_per_core_limit": 2**16,
        "registers_per_block_limit": 2**16, "block_dim_limit_x": 2**31 - 1,
        "block_dim_limit_y": 2**16 - 1, "block_dim_limit_z": 2**16 - 1,
        "memory_bandwidth": bandwidth * 10**9, "l2_cache_size": cache << 20,
        "device_memory_size": memory << 30,
    }  # fmt: skip
    listed = " ".join(f"{key}: {value}" for key, value in facts.items())
    config = (
        f"gpu_device_info {{ {listed}"
        f" cuda_compute_capability {{ major: {major} minor: {minor} }} }}"
        f' platform_name: "CUDA" device_description_str: "{name}"'
        " dnn_version_info { major: 9 minor: 12 } runtime_version { major: 13 }"
    )
    topology = topologies.get_topology_desc("gpu", "cuda", target_config=config, topology="1x1x1")
    return topology.devices[0]


def compile_for(name: str, function: Callable[..., Any], *args: Any) -> tuple[Any, list[str]]:
    """The program that the card would get after its trial, and the PTX of jaxkf's kernels."""
    there, kernels, to_ptx = jax.sharding.SingleDeviceSharding(card(name)), [], call.to_ptx
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=there), args)

    def noted(*args: Any) -> Any:
        kernels.append(to_ptx(*args))
        return kernels[-1]

    share = CARDS[name][-1] * 3 * 2**28  # JAX takes three quarters of a card's memory.
    present = mock.Mock(core_count=CARDS[name][1], memory_stats=lambda: {"bytes_limit": share})
    with (
        mock.patch("jaxkf.compiler.checkpoint.memory_bytes", lambda: share),
        mock.patch.multiple(cards, cards=lambda: [present], gpu_obstacle=lambda _: None),
        mock.patch.object(call, "to_ptx", noted),
    ):
        lowered = jax.jit(lambda *args: function(*args)).lower(*shapes)
    return lowered.compile({"xla_gpu_autotune_level": 0}), [kernel.text for kernel in kernels]


def assembled(ptx: str, architecture: str) -> tuple[int, int]:
    """The registers of a thread and the bytes that it spills, according to `ptxas`."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = ["ptxas", "-v", f"-arch={architecture}", "kernel.ptx"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    spills = re.findall(r"(\d+) bytes spill stores", done.stderr)
    return int(re.search(r"Used (\d+) registers", done.stderr)[1]), sum(map(int, spills))


class Counts(NamedTuple):
    launches: int
    megabytes: float
    transposed_megabytes: float
    scratch_megabytes: float
    loops: int  # over time
    waits: int  # in a step of those: conditionals and loops of unknown length
    rounded_products: int  # float32 products that are free to use TF32


class _Instruction(NamedTuple):
    shape: str
    op: str
    operands: list[str]
    text: str


def _size(shape: str) -> int:
    arrays = re.findall(r"\b[a-z]+?(\d*)\[([\d,]*)\]", shape)
    return sum(
        max(int(bits or 8) // 8, 1) * math.prod(map(int, filter(None, sizes.split(","))))
        for bits, sizes in arrays
    )


class _Module:
    def __init__(self, text: str) -> None:
        self.parts: dict[str, dict[str, _Instruction]] = {}
        for line in text.splitlines():
            if header := re.match(r"(?:ENTRY )?%(\S+) \(.*\{$", line):
                part = self.parts[header[1]] = {}
                if line.startswith("ENTRY"):
                    self.entry = part
            elif found := _INSTRUCTION.match(line):
                operands = re.findall(r"%([\w.\-]+)", found[4].partition(")")[0])
                part[found[1]] = _Instruction(found[2], found[3], operands, found[4])

    def called(self, instruction: _Instruction) -> list[dict[str, _Instruction]]:
        names = re.findall(r"%([\w.\-]+)", instruction.text.partition(")")[2])
        return [self.parts[name] for name in names if name in self.parts]

    def moved(self, part: dict[str, _Instruction], launch: _Instruction) -> int:
        """A slice reads only itself, and an update in place writes only the update."""
        inside = self.called(launch)[0] if launch.op.startswith("fusion") else {"": launch}
        scope = inside if launch.op.startswith("fusion") else part

        def origin(name: str) -> str:
            return origin(scope[name].operands[0]) if scope[name].op == "bitcast" else name

        read, total = collections.Counter(), _size(list(inside.values())[-1].shape)
        for each in inside.values():
            for k, name in enumerate(map(origin, each.operands) if each.op != "bitcast" else ()):
                amount = _size(scope[name].shape)
                if k == 0 and each.op == "dynamic-update-slice":
                    total, amount = total - amount + _size(scope[each.operands[1]].shape), 0
                elif k == 0 and each.op in ("slice", "dynamic-slice", "gather"):
                    amount = _size(each.shape)
                if scope is part or scope[name].op == "parameter":
                    read[name] += amount
        return total + sum(min(amount, _size(scope[name].shape)) for name, amount in read.items())

    def transposes(self, launch: _Instruction) -> bool:
        inside = self.called(launch)[0].values() if launch.op.startswith("fusion") else [launch]
        return any(each.op == "transpose" for each in inside)

    def cost(self, part: dict[str, _Instruction]) -> collections.Counter:
        total = collections.Counter()
        for each in part.values():
            if each.op in ("while", "conditional", "call"):
                repeats = _trips(each) if each.op == "while" else 1
                total["waits"] += each.op == "conditional" or repeats is None
                inner = max(map(self.cost, self.called(each)), key=lambda c: c["launches"])
                total.update({key: value * (repeats or 1) for key, value in inner.items()})
            elif each.op not in _NO_LAUNCH:
                moved = self.moved(part, each)
                total.update(launches=1, moved=moved, transposed=moved * self.transposes(each))
        return total


def _trips(loop: _Instruction) -> int | None:
    known = re.search(r'known_trip_count":\{"n":"(\d+)', loop.text)
    return int(known[1]) if known else None


def count(compiled: Any, steps: int) -> Counts:
    """The loops over time are those of `steps` trips, or one fewer."""
    module, loops, waits, rounded = _Module(compiled.as_text()), 0, 0, 0
    for part in module.parts.values():
        for each in part.values():
            if each.op == "while" and _trips(each) in (steps, steps - 1):
                loops += 1
                waits += sum(module.cost(inner)["waits"] for inner in module.called(each))
            is_product = each.op in ("dot", "convolution") or "__cublas$gemm" in each.text
            is_product |= "__cublas$lt$matmul" in each.text
            rounded += is_product and "f32" in each.shape and "highest" not in each.text.lower()
    total, scratch = module.cost(module.entry), compiled.memory_analysis().temp_size_in_bytes
    sizes = (size / 1e6 for size in (total["moved"], total["transposed"], scratch))
    return Counts(total["launches"], *sizes, loops, waits, rounded)
