"""The scalar graph of a function, evaluated with NumPy, against JAX itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax

from jaxkf import compiler
from jaxkf.compiler.graph import FOLDS, Graph, NotScalar, TooLarge
from jaxkf.compiler.graph.blocks import constants
from jaxkf.compiler.graph.program import inputs
from jaxkf.compiler.graph.scalarize import SHORTCUT, scalarize
from tests import functions

UNFOLDED = {"erf": scipy.special.erf, "erfc": scipy.special.erfc}


def reduce(function, limit=100_000, precompute=False):
    graph, x = Graph(limit, precompute), np.zeros(4)
    arguments = inputs(graph, x)
    (results,) = scalarize(graph, jax.make_jaxpr(function)(x), [arguments])
    return graph, arguments, results


def evaluate(graph, arguments, results, x):
    """Fold the graph, with constants in place of its inputs."""
    folded = Graph(10**6)
    new = dict(zip(arguments.tolist(), constants(folded, x, x.dtype).tolist(), strict=True))
    for name in sorted(graph.live(results.ravel().tolist()) - set(new)):
        op, args, dtype, value = graph.nodes[name]
        args = [new[arg] for arg in args]
        if op == "select":
            assert 0 <= int(folded.value(args[0])) < len(args) - 1
            new[name] = folded.select(*args)
        elif op == "convert":
            new[name] = folded.convert(args[0], dtype)
        elif FOLDS.get(op):
            new[name] = folded.apply(op, *args)
        else:
            value = UNFOLDED[op](folded.value(args[0])) if args else value
            new[name] = folded.constant(value, dtype)
        assert folded.nodes[new[name]].dtype == dtype
    return np.array([folded.value(new[name]) for name in results.flat]).reshape(results.shape)


def operations(function):
    graph, _, results = reduce(function)
    nodes = [graph.nodes[name] for name in graph.live(results.ravel().tolist())]
    return sorted(node.op for node in nodes if node.args)


def assert_agrees(function, points, **options):
    program, compiled = reduce(function, **options), jax.jit(function)
    for x in points:
        np.testing.assert_allclose(evaluate(*program, x), compiled(x), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("function", functions.ALL)
@pytest.mark.core("rounding")
def test_values(function):
    assert_agrees(functions.flat(function), functions.points())


@pytest.mark.parametrize("function", functions.SMOOTH)
def test_derivatives_in_both_modes(function):
    def derivatives(x):
        values, forward = jax.jvp(functions.flat(function), (x,), (jnp.arange(1.0, 5.0),))
        (backward,) = jax.vjp(functions.flat(function), x)[1](np.cos(np.arange(len(values))))
        return jnp.concatenate([forward, backward])

    assert_agrees(derivatives, functions.points()[:5])


def test_the_fused_loop_runs_every_kind_of_node():
    def body(carry, x):
        i = functions.whole(x)
        row = (
            jnp.interp(x[0], functions.KNOTS, functions.LEVELS),
            jnp.asarray(functions.MAP)[i[0], i[1]],
            jnp.linalg.solve(functions.square(x), x[1:]),
            jnp.argmax(x) + i[2] // i[3],
            x.at[i[1]].max(0.3),
        )
        return carry + row[0], row

    points = functions.points()

    def fused(points):
        return compiler.scan(body, jnp.zeros(()), points)

    assert "scan" not in [eqn.primitive.name for eqn in jax.make_jaxpr(fused)(points).eqns]
    results = jax.jit(fused)(points), lax.scan(body, jnp.zeros(()), points)
    for ours, theirs in zip(*map(jax.tree.leaves, results), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10)


def test_zeros_ones_and_repeats_cost_nothing():
    matrix = np.array([[1.0, 0, 0, 0], [0, -1, 1, 0], [0, 0, 0, 0], [0, 0, 0, 3]])
    assert operations(lambda x: matrix @ x) == ["mul", "sub"]
    assert operations(lambda x: jnp.outer(x, x)) == ["mul"] * 10
    assert operations(lambda x: x[0] * jnp.exp(jnp.sum(jnp.arange(3.0)))) == ["mul"]


def test_a_subtracted_term_leaves_a_jacobian_as_sparse_as_an_added_one():
    def zeros(combine):
        def turned(x):
            return x[:3] * jnp.cross(x[3:6], combine(np.ones(6), x[10:])[:3])

        graph, x = Graph(100_000, dense=True), np.zeros(16)
        # The sines are one block, as a filter's mean of this size is.
        jacobian = jax.make_jaxpr(lambda x: jax.jacfwd(turned)(jnp.sin(x)))(x)
        (names,) = scalarize(graph, jacobian, [inputs(graph, x)])
        return graph.is_constant(names)

    expected = np.ones((3, 16), bool)
    expected[:, 3:6] = expected[:, 10:13] = np.eye(3)
    expected[:, :3] = 1 - np.eye(3)
    np.testing.assert_array_equal(zeros(jnp.add), expected)
    np.testing.assert_array_equal(zeros(jnp.subtract), expected)


def test_a_constant_map_is_one_lookup():
    def look_up(x):
        return lax.dynamic_slice(
            functions.MAP, functions.whole(x[:2]), (1, 1), allow_negative_indices=False
        )

    assert operations(look_up).count("select") == 1


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (jax.scipy.special.digamma, "`digamma`"),
        (lambda x: lax.while_loop(lambda v: v[0] < 9, jnp.exp, x), r"`while` at .*test_scalarize"),
        (lambda x: jnp.linalg.eigh(jnp.diag(x))[0], "`eigh`"),
        (lambda x: x + jax.random.normal(jax.random.key(0, impl="rbg")), "key<rbg>"),
        (lambda x: jnp.fft.fft(x).real, "complex"),
        (lambda x: (jax.debug.print("{}", x), x)[1], "side effects"),
    ],
)
@pytest.mark.core
def test_what_has_no_scalar_form_is_named(function, message):
    with pytest.raises(NotScalar, match=message):
        reduce(function)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.zeros(10**9).at[0].set(x[0]),
        lambda x: lax.fori_loop(0, 10**9, lambda k, v: jnp.sin(v), x),
        lambda x: lax.while_loop(lambda v: True, lambda v: v + 0, x),
    ],
)
def test_the_limit_ends_the_work(function):
    with pytest.raises(TooLarge, match="more than 1,000"):
        reduce(function, limit=1000)


def test_jax_computes_what_is_constant():
    def function(x):
        root = lax.while_loop(lambda v: v * v > 2.001, lambda v: v / 2 + 1 / v, jnp.float64(9))
        return jnp.linalg.eigvalsh(functions.MAP @ functions.MAP.T) * x + root

    assert_agrees(function, functions.points()[:2], precompute=True)


def test_a_shortcut_gives_way_to_its_fallback():
    def function(x):
        with jax.named_scope(SHORTCUT):
            quick = jnp.linalg.qr(x[:, None], mode="r")
        return lax.cond(quick[0, 0] ** 2 > 0, lambda: quick[0, 0] ** 2, lambda: x @ x)

    assert set(operations(function)) == {"add", "mul"}
    assert_agrees(function, functions.points()[:2])


def test_an_output_of_a_call_or_a_branch_that_nothing_reads_is_not_built():
    @jax.jit
    def both(x, unread):
        return lax.cond(x[0] > 0, lambda: (jnp.sin(x), jnp.fft.fft(unread).real), lambda: (x, x))

    def first(x):
        squares = x * x  # only summed, but for the argument that is not read
        return jax.checkpoint(both)(x, squares)[0] + squares.sum()

    assert_agrees(first, functions.points())
    with pytest.raises(NotScalar):
        reduce(lambda x: both(x, x)[1])
