"""Ask XLA's CPU compiler for one kernel in place of one for each operation."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func as func_dialect
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir

func: Any = func_dialect  # its stubs lack the Python constructors


def _call(
    ctx: Any, argument: Any, types: list[Any], build: Callable[[Any], list[Any]], **marks: str
) -> list[Any]:
    """Call a new function of one argument that XLA will not inline."""
    module = ctx.module_context
    function = func.FuncOp("jaxkf", ([argument.type], types), visibility="private", ip=module.ip)
    module.symbol_table.insert(function)
    with ir.InsertionPoint(function.add_entry_block()):
        func.return_(build(function.arguments[0]))
    call = func.CallOp(function, [argument])
    texts: dict[str, ir.Attribute] = {
        name: ir.StringAttr.get(v) for name, v in {"inlineable": "false", **marks}.items()
    }
    call.operation.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(texts)
    return list(call.results)


def as_one_kernel(ctx: Any, args: Sequence[Any], lower: Callable[..., Any]) -> list[Any]:
    """Lower `lower(*args)`, which must hold no library call, scatter or collective, as one kernel.

    The mark is the one that XLA puts on the loops it compiles whole, which are only the very
    smallest. A version that did not know it would ignore it, and merely be slower.
    """

    # XLA aborts on a kernel with a parameter that nothing uses, and its own passes can leave one.
    # So there is a single parameter, a tuple, and its first element is always handed back.
    def build(packed: Any) -> list[Any]:
        inner = [stablehlo.get_tuple_element(packed, k) for k in range(len(args))]
        return [*lower(*inner), inner[0]]

    types = [
        *(ir.RankedTensorType.get(a.shape, mlir.dtype_to_ir_type(a.dtype)) for a in ctx.avals_out),
        args[0].type,
    ]
    return _call(ctx, stablehlo.tuple(list(args)), types, build, xla_cpu_small_call="true")[:-1]


_hold_p = Primitive("jaxkf_hold")
_hold_p.def_abstract_eval(lambda aval: aval)
mlir.register_lowering(_hold_p, lambda ctx, x: _call(ctx, x, [x.type], lambda x: [x]))


def hold(value: Any) -> Any:
    """`value`, which XLA may not fuse into its readers. For use inside a kernel only."""
    # Earlier versions drop barriers before they fuse; a call of the identity serves instead.
    barriers_hold = jax.__version_info__ >= (0, 12)
    return lax.optimization_barrier(value) if barriers_hold else _hold_p.bind(value)
