"""A thread's function as a kernel in PTX, which NVIDIA's driver compiles for the card."""

import functools
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..ir.kernel import Kernel
from ..ir.module import closure, parsed
from ..ir.writer import Function, Symbol
from .thread import WARP, WIDEST

# One warp, so that a small batch is spread over many multiprocessors.
BLOCK = WARP
# Every later card runs this too.
_OLDEST_CARD = "sm_70"


class Ptx(NamedTuple):
    name: str
    text: str


@functools.cache
def libdevice() -> bytes:
    """NVIDIA's elementary functions, from the wheels that JAX has found or else the toolkit."""
    import jax._src.lib

    roots = [getattr(jax._src.lib, "cuda_path", None), os.getenv("CUDA_HOME"), "/usr/local/cuda"]
    for root in filter(None, roots):
        if (path := Path(root, "nvvm/libdevice/libdevice.10.bc")).is_file():
            return path.read_bytes()
    raise FileNotFoundError("libdevice was not found: set CUDA_HOME to the CUDA toolkit's folder")


def _entry(kernel: Kernel, arrays: int, length: int, batch: int) -> Symbol:
    """Its parameters are the arrays. The threads past the end of the batch do nothing."""
    out = Function("kernel", **{f"a{k}": f"ptr noalias align {WIDEST}" for k in range(arrays)})
    table = out.let(f"alloca [{arrays} x ptr]")
    scratch = out.let(f"alloca [{kernel.scratch} x i8], align {WIDEST}")
    for k in range(arrays):
        out.do(f"store ptr %a{k}, ptr {out.at(table, np.dtype(np.int64), k)}")
    block, lane = (
        out.let(f"zext i32 {out.let(f'call i32 @llvm.nvvm.read.ptx.sreg.{name}.x()')} to i64")
        for name in ("ctaid", "tid")
    )
    row = out.integer("add", out.integer("mul", block, BLOCK), lane)
    begun = out.begin_if(out.integer("icmp slt", row, batch))
    given = f"ptr {table}, ptr {scratch}, i64 {length}, i64 {row}, i64 {batch}"
    out.do(f"call void {out.use(kernel.function)}({given}) alwaysinline")
    out.end_if(begun)
    entry = out.finish()
    entry.text = entry.text.replace("define", "define ptx_kernel", 1)
    return entry


def _simplify(module: Any, target: Any) -> None:
    """Just enough to have a thread's arrays in registers. LLVM's usual passes use more of those."""
    from llvmlite import binding

    passes = binding.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    passes.add_always_inliner_pass()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, binding.create_pass_builder(target, binding.PipelineTuningOptions()))


def to_ptx(kernel: Kernel, arrays: int, length: int, batch: int) -> Ptx:
    from llvmlite import binding

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    target = binding.Target.from_triple("nvptx64-nvidia-cuda").create_target_machine(_OLDEST_CARD)
    entry = _entry(kernel, arrays, length, batch)
    symbols, context = closure([entry]), binding.create_context()
    with parsed(target, symbols, context) as module:
        for name in {need.name for symbol in symbols for need in symbol.needs if not need.text}:
            module.get_function(name).name = f"__nv_{name}"
        library = binding.parse_bitcode(libdevice(), context)
        library.triple, library.data_layout = module.triple, module.data_layout
        module.link_in(library)
        for symbol in (*module.functions, *module.global_variables):
            if symbol.name != entry.name and not symbol.is_declaration:
                symbol.linkage = "internal"
        _simplify(module, target)
        text = target.emit_assembly(module)
    # Only the driver would notice, and by then XLA has the call.
    if ".extern" in text:
        raise RuntimeError("libdevice lacks a function that the kernel calls")
    return Ptx(entry.name, text)
