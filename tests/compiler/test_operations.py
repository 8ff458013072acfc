"""Every scalar operation on every dtype, at every pair of edge values.

Plain JAX is compared with the fused loop, alone and in a batch, with the folding of constants,
and with C. All of a dtype's operations are compiled together, which keeps this quick.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxkf import compiler
from jaxkf.compiler.c.expressions import ATOM, Expression, Library, c_type
from jaxkf.compiler.c.routine import Place, Routine
from jaxkf.compiler.c.statements import statements
from jaxkf.compiler.graph import FOLDS, Graph, Node
from jaxkf.compiler.graph.blocks import constants
from jaxkf.compiler.graph.program import inputs
from jaxkf.compiler.graph.scalarize import scalarize
from tests.firmware.compiled import CC, FLAGS, STRICTER, needs_compiler, shell

# Adding zero is dropped, as XLA's simplifier drops it, so a -0 stays -0.
ADDS_ZERO = {"add(0, a)", "add(a, 0)", "sub(a, -0)"}

INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
DTYPES = ["bool", *INTEGERS, "float32", "float64"]
each_dtype = pytest.mark.parametrize("dtype", DTYPES)

# These are correct to a few roundings, and all others to the last bit and the sign of zero.
ROUNDED = (
    "rsqrt", "cbrt", "exp", "exp2", "expm1", "log", "log1p", "sin", "cos", "tan", "asin", "acos",
    "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "logistic", "erf", "erfc", "lgamma",
)  # fmt: skip
INEXACT = {*ROUNDED, "pow", "atan2", "log2", "log10", "hypot", "cube", "inverse square"}


def edges(dtype):
    if dtype == "bool":
        return np.array([False, True])
    if dtype in INTEGERS:
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        wanted = {low, low + 1, -129, -7, -2, -1, 0, 1, 2, 3, 7, 128, 256, 40_000, 2**31, 2**32 + 5}
        wanted |= {high // 2, high // 2 + 1, high - 1, high}
        return np.array(sorted(value for value in wanted if low <= value <= high), dtype)
    # XLA flushes subnormal numbers to zero, and C does not: these stay clear of them.
    sizes = [0, 1e-30, np.nextafter(np.array(0.5, dtype), 0), 0.5, 1, 1.5, 2.5, 8, 200.7]
    sizes += [2.0**31, 2.0**63, 1e30, np.inf]
    return np.array([*sizes, *np.negative(sizes), np.nan], dtype)


def pairs(dtype):
    return tuple(np.array(list(itertools.product(edges(dtype), repeat=2)), dtype).T)


def special_operands(dtype):
    """The constants that a simplifier looks for."""
    values = {"0": 0, "1": 1} | ({} if dtype == "bool" else {"2": 2})
    values |= {"-1": -1} if np.dtype(dtype).kind in "if" else {}
    values |= {"-0": -0.0, "inf": np.inf, "nan": np.nan} if "float" in dtype else {}
    return {name: np.array(value, dtype) for name, value in values.items()}


def operations(a, b, also_a, special):
    kind, both = a.dtype.kind, jnp.stack([a, b])
    binary = ["eq", "ne", "lt", "le", "gt", "ge", "max", "min"]
    binary += ["add", "sub", "mul", "div", "rem"] * (kind != "b")
    binary += ["pow", "atan2"] if kind == "f" else ["bitwise_and", "bitwise_or", "bitwise_xor"]
    binary += ["shift_left", "shift_right_logical", "shift_right_arithmetic"] * (kind in "iu")
    unary = ["neg", "sign"] * (kind != "b") + ["abs"] * (kind in "if")
    unary += ["sqrt", "floor", "ceil", "round", "is_finite", *ROUNDED] * (kind == "f")
    unary += ["bitwise_not"] * (kind != "f")
    found = {name: getattr(lax, name)(a) for name in unary}
    for name in binary:
        operation = getattr(lax, name)
        found |= {name: operation(a, b), f"{name}(a, a)": operation(a, also_a)}
        for label, value in special.items():
            found[f"{name}(a, {label})"] = operation(a, value)
            found[f"{name}({label}, a)"] = operation(value, a)
    found |= {f"to {other}": a.astype(other) for other in DTYPES}
    found |= {
        "where": jnp.where(a < b, a, b),
        "reduce_max": both.max(),
        "reduce_min": both.min(),
        "argmax": both.argmax(),
        "argmin": both.argmin(),
        "any": both.any(),
        "all": both.all(),
        "sorted first": jnp.sort(both)[0],
        "scattered max": both.at[0].max(b)[0],
        "scattered min": both.at[0].min(b)[0],
    }
    if kind == "b":
        return found | {"count": both.sum(), "dot": both @ both[::-1], "not not": ~jnp.invert(a)}
    found |= {
        "clamp": lax.clamp(special["1"], a, b),
        "square": a**2,
        "cube": a**3,
        "neg neg": -jnp.negative(a),
        "a + -b": a + -b,
        "a - -b": a - -b,
        "-a + b": -a + b,
        "cumulative max": lax.cummax(both)[1],
        "product": both.prod(),
    }
    if kind == "f":
        return found | {
            "round_even": jnp.rint(a),
            "inverse square": a**-2,
            "log2": jnp.log2(a),
            "log10": jnp.log10(a),
            "hypot": jnp.hypot(a, b),
            "floor of log2": jnp.floor(jnp.log2(jnp.where(a == 8, a, 1))),
            "signbit": jnp.signbit(jnp.where(a == a, a, 1)),
            "mod": jnp.mod(a, b),
        }
    table = jnp.array([3.0, 1.0, 4.0, 1.5])
    return found | {
        "sum": both.sum(),
        "floor_divide": a // b,
        "mod": a % b,
        "difference as int16": (a - b).astype(np.int16),
        "lookup": lax.dynamic_index_in_dim(table, a, keepdims=False, allow_negative_indices=False),
    }


@functools.cache
def names(dtype):
    """The results' names, by their dtype."""
    zero, groups = np.zeros((), dtype), {}
    shapes = jax.eval_shape(operations, zero, zero, zero, special_operands(dtype))
    for name, result in shapes.items():
        groups.setdefault(result.dtype.name, []).append(name)
    return dict(sorted(groups.items()))


def packed(a, b, *hidden):
    """All results, as a vector for each of their dtypes."""
    found = operations(a, b, *(hidden or (a, special_operands(a.dtype.name))))
    return [jnp.stack([found[name] for name in group]) for group in names(a.dtype.name).values()]


@functools.cache
def plain_jax(dtype):
    # Special and repeated operands are arguments here, which hides them from XLA's simplifier.
    a, b = pairs(dtype)
    return jax.jit(jax.vmap(packed, (0, 0, 0, None)))(a, b, a, special_operands(dtype))


def differs(name, ours, theirs):
    if theirs.dtype.kind != "f":
        return ours != theirs
    limits = np.finfo(theirs.dtype)
    same = (ours == theirs) & (np.signbit(ours) == np.signbit(theirs))
    same |= np.isnan(ours) & np.isnan(theirs)
    same |= (theirs == 0) & (ours != 0) & (np.abs(ours) < limits.tiny)
    if name.partition("(")[0] in INEXACT:
        # XLA's lgamma has an absolute error where it passes through zero.
        floor = 20 * limits.eps * (name == "lgamma")
        with np.errstate(all="ignore"):
            same |= np.isclose(ours, theirs, rtol=100 * limits.eps, atol=floor)
    return ~same


def assert_agrees(dtype, results, leave_out=()):
    wrong, (a, b) = [], pairs(dtype)
    for group, ours, theirs in zip(names(dtype).values(), results, plain_jax(dtype), strict=True):
        ours, theirs = np.asarray(ours).reshape(theirs.shape), np.asarray(theirs)
        assert ours.dtype == theirs.dtype
        for name, found, wanted in zip(group, ours.T, theirs.T, strict=True):
            if name in leave_out:
                continue
            if name == "floor of log2":
                # JAX 0.10 multiplies the logarithm by 1 / log(2), and makes 2 of it at 8.
                wanted = np.where(a == 8, 3, 0).astype(wanted.dtype)
            if name in ADDS_ZERO:
                found, wanted = found + 0, wanted + 0
            for k in np.flatnonzero(differs(name, found, wanted))[:1]:
                wrong.append(f"{name} at a = {a[k]}, b = {b[k]} is {found[k]}, not {wanted[k]}")
    assert not wrong, "\n".join(wrong)


def loop(a, b):
    return compiler.scan(lambda count, row: (count + 1, packed(*row)), jnp.int32(0), (a, b))[1]


@functools.cache
def reduced(dtype):
    graph, zero = Graph(100_000), np.zeros((), dtype)
    arguments = [inputs(graph, zero), inputs(graph, zero)]
    return graph, arguments, scalarize(graph, jax.make_jaxpr(packed)(zero, zero), arguments)


def test_no_operation_is_left_out():
    unknown_to_jax = set() if hasattr(lax, "log2_p") else {"log2"}
    tested = {node.op for dtype in DTYPES for node in reduced(dtype)[0].nodes}
    assert tested >= set(FOLDS) - unknown_to_jax - {"erf_inv"}  # C has none: see test_random.py


@each_dtype
def test_the_fused_loop(dtype):
    lowered = jax.jit(loop).lower(*pairs(dtype))
    assert "jaxkf_handler" in lowered.as_text()
    assert_agrees(dtype, lowered.compile()(*pairs(dtype)))


@each_dtype
def test_a_batch_of_fused_loops(dtype, on_lanes):
    runs = len(edges(dtype))
    assert_agrees(dtype, jax.jit(jax.vmap(loop))(*(x.reshape(runs, runs) for x in pairs(dtype))))


@each_dtype
@pytest.mark.core("uint8")
def test_the_folding_of_constants(dtype):
    graph, (a, b) = Graph(10**7), pairs(dtype)
    arguments = [constants(graph, x, x.dtype) for x in (a, b)]
    results = scalarize(graph, jax.make_jaxpr(jax.vmap(packed))(a, b), arguments)
    values = [
        np.array([graph.value(node) if graph.value(node) is not None else 0 for node in nodes.flat])
        for nodes in results
    ]
    values = [found.astype(kind) for found, kind in zip(values, names(dtype), strict=True)]
    unfolded = [op for op, fold in FOLDS.items() if fold is None]
    assert_agrees(dtype, values, leave_out=unfolded)


PROGRAM = """
#include <math.h>
#include <stdio.h>
{definitions}
static void put(const void *bytes, size_t size)
{{
    for (size_t at = 0; at < size; at++)
        printf("%02x", ((const unsigned char *)bytes)[at]);
}}
int main(void)
{{
    {kind} x[2];
    {declarations}
    while (fread(x, sizeof x, 1, stdin) == 1) {{
{statements}
        {writes}
    }}
    return 0;
}}
"""
NUMPY_TYPES = {
    "float": "f", "double": "d", "int": "i", "long": "l", "long long": "q",
    "unsigned long long": "Q",
}  # fmt: skip


@needs_compiler
@each_dtype
@pytest.mark.core("uint16")
def test_c(dtype, tmp_path):
    graph, arguments, results = reduced(dtype)
    reads = {int(node): Place("x", (k,), False) for k, node in enumerate(arguments)}
    outputs = {f"out_{kind}": nodes for kind, nodes in zip(names(dtype), results, strict=True)}
    kinds = {name: c_type(np.dtype(name.removeprefix("out_"))) for name in outputs}
    writes = [
        (Place(name, (k,), False), int(node))
        for name, nodes in outputs.items()
        for k, node in enumerate(nodes)
    ]
    library = Library()
    lines = statements(Routine(graph, reads, writes, None, [], {}), library)
    source = PROGRAM.format(
        definitions="\n".join(library.definitions()),
        kind=c_type(np.dtype(dtype)),
        declarations=" ".join(f"{kinds[name]} {name}[{len(outputs[name])}];" for name in outputs),
        statements="\n".join(lines),
        writes=" ".join(f"put({name}, sizeof {name});" for name in outputs),
    )
    (tmp_path / "main.c").write_text(source)
    # With -ftrapv a signed overflow, which C leaves undefined, ends the program.
    shell(CC, *FLAGS, *STRICTER, "-ftrapv", "main.c", "-lm", "-o", "main", cwd=tmp_path)
    rows = np.stack(pairs(dtype), 1).astype(NUMPY_TYPES[c_type(np.dtype(dtype))])
    layout = [(name, NUMPY_TYPES[kinds[name]], nodes.shape) for name, nodes in outputs.items()]
    found = np.frombuffer(bytes.fromhex(shell(tmp_path / "main", input=rows.tobytes())), layout)
    values = [found[f"out_{kind}"].astype(kind) for kind in names(dtype)]
    for name, value in zip(outputs, values, strict=True):
        np.testing.assert_array_equal(found[name], value, "a value is outside its dtype's range")
    assert_agrees(dtype, values)


@pytest.mark.parametrize(
    ("op", "dtype", "message"),
    [
        ("digamma", "float64", "`digamma` on values of type float64"),
        ("xor", "float32", "`xor` on values of type float32"),
        ("sqrt", "int32", "`sqrt` on values of type int32"),
        ("sub", "bool", "`sub` on values of type bool"),
        ("add", "float16", "values of type float16"),
    ],
)
def test_c_refuses_what_it_does_not_know(op, dtype, message):
    operands = [Expression(name, ATOM, np.dtype(dtype)) for name in "ab"]
    with pytest.raises(ValueError, match=message):
        Library().operation(Node(op, (0, 1), np.dtype(dtype)), operands)
