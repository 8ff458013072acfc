"""Functions of a vector of four numbers, of the kinds that a model's f or h may be made of."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import linalg, ndimage, special

KNOTS = np.array([-2.0, -0.5, 0.0, 0.25, 1.0, 3.0])
LEVELS = np.array([1.0, -2.0, 0.5, 4.0, 3.0, -1.0])
MAP = np.sin(np.arange(20.0)).reshape(4, 5)


def whole(x):
    """Integers from about -8 to 8, so in and out of the arrays' range."""
    return jnp.floor(3 * x).astype(jnp.int32)


def square(x):
    return jnp.outer(x[:3], x[1:]) + jnp.diag(x[:3] + 0.3) + MAP[:3, :3]


def definite(x):
    return square(x) @ square(x).T + jnp.eye(3)


@jax.custom_jvp
def doubled_slope(x):
    return jnp.sin(x)


doubled_slope.defjvp(lambda x, t: (jnp.sin(x[0]), 2 * t[0]))


def elementary(x):
    small, large = jnp.tanh(x) / 2, 1.5 + x**2
    anywhere = jnp.sin, jnp.cos, jnp.tan, jnp.arctan, jnp.sinh, jnp.cosh, jnp.arcsinh, jnp.exp
    return (
        [f(x) for f in (*anywhere, jnp.expm1, jnp.exp2, jnp.square, jnp.sinc, jnp.deg2rad)],
        [f(small) for f in (jnp.arcsin, jnp.arccos, jnp.arctanh, jnp.log1p)],
        [
            f(large)
            for f in (jnp.sqrt, lax.rsqrt, jnp.cbrt, jnp.log, jnp.log10, jnp.log2, jnp.arccosh)
        ],
        (jnp.arctan2(x, large), jnp.hypot(x, large), jnp.logaddexp(x, small), doubled_slope(x)),
        (x**3, large**-2, large**0.3, large**x, 2.0**x, large ** whole(x), 1 / large),
        (
            x - (small - large),
            x / (large * small + 9),
            -(x + small) * -large,
            -jnp.negative(x),
            1 - x,
        ),
    )


def activations(x):
    nn = jax.nn
    return [
        f(x)
        for f in (nn.relu, nn.sigmoid, nn.softplus, nn.gelu, nn.silu, nn.elu, nn.softmax)
        + (special.erf, special.erfc, special.ndtr, special.logsumexp)
    ]


def rounding(x):
    return (
        [f(2 * x) for f in (jnp.floor, jnp.ceil, jnp.round, lax.round, jnp.trunc, jnp.sign)],
        (x % 0.75, x % -0.75, jnp.fmod(x, 0.75), x // 0.75, jnp.abs(x), jnp.unwrap(4 * x)),
        (
            jnp.clip(x, -0.5, 1),
            jnp.maximum(x, x[::-1]),
            jnp.minimum(x, 0.1),
            lax.clamp(0.0, x, 1.0),
        ),
        (jnp.copysign(x[::-1], x), jnp.signbit(-x), jnp.heaviside(x, 0.5)),
    )


def integers(x):
    i, j = whole(x), whole(x[::-1])
    return (
        (i + j, i - j, i * j, -i, abs(i), jnp.sign(i), i**2, jnp.maximum(i, j), jnp.clip(i, -1, 2)),
        (i // j, i % j, lax.div(i, j), lax.rem(i, j), i // 3, i % -3, i / 4, x.astype(int)),
        (
            i & j,
            i | j,
            i ^ j,
            ~i,
            i.astype(bool),
            i.astype(jnp.uint32) % 7,
            (1e12 * x).astype(i.dtype),
        ),
        (i.astype(jnp.uint32) // 3, i.sum(), i.max(), jnp.cumsum(i), i @ j, i * x),
    )


def booleans(x):
    a, b = x > 0, x[::-1] <= 0.25
    return (
        (a & b, a | b, a ^ b, ~a, a == b, a != b, a < b, a + b, a * b, a @ b, jnp.maximum(a, b)),
        (a.any(), a.all(), a.sum(), a * x, jnp.where(a, b, ~b), jnp.where(~a & b, x, 2.0)),
        (jnp.select([a, b], [x, -x], 7.0), jnp.isclose(x, 0.25), jnp.count_nonzero(x)),
        jnp.piecewise(x, [x < 0, x > 1], [jnp.sin, 3.0, jnp.exp]),
        jnp.where(a, jnp.where(a, x, 1.0), jnp.where(a, 2.0, -x)),
    )


def not_finite(x):
    z = jnp.where(x > 1, jnp.nan, jnp.where(x < -1, -jnp.inf, x))
    return (
        (jnp.isnan(z), jnp.isinf(z), jnp.isfinite(z), jnp.nan_to_num(z, neginf=-9), jnp.nansum(z)),
        (jnp.maximum(z, 0.1), jnp.minimum(0.1, z), jnp.sign(z), z.max(), jnp.argmax(z)),
        (z < jnp.nan, z != jnp.nan, z == z, z.astype(jnp.int32), jnp.argmin(z)),
        (jnp.searchsorted(KNOTS, z), jnp.searchsorted(KNOTS, z, "right")),
    )


def shapes(x):
    grid = jnp.outer(x, x[:3] + 1)
    return (
        (x[1], x[-1], x[1:3], x[::-2], x[np.array([2, 0, 2])], x[np.array([1, 0, 1, 0], bool)]),
        (grid.T, grid.reshape(2, 6), grid.ravel("F"), grid[1:, ::2], grid[None, :, 1], x[:0]),
        (jnp.roll(x, 1), jnp.tile(x, 2), jnp.repeat(x, 2), jnp.split(x, [1]), jnp.diff(x), [*grid]),
        (jnp.pad(x, (1, 2)), jnp.pad(x, 2, "edge"), lax.pad(x, 9.0, [(-1, 1, 1)])),
        (jnp.diag(x), jnp.diag(grid), jnp.trace(grid), jnp.tril(grid), jnp.kron(x, x[:2])),
        (jnp.block([[grid, x[:, None]]]), jnp.stack([x, -x], 1), linalg.block_diag(grid, x[0])),
        (jnp.linspace(x[0], x[1], 4), jnp.empty_like(x).at[:].set(x), jnp.eye(4) * x[0]),
    )


def reductions(x):
    grid = jnp.outer(x, x[:3] + 1)
    return (
        (grid.sum(0), grid.prod(1), grid.max(0), grid.min(), grid.mean(), grid.var(0)),
        (jnp.cumsum(grid, 1), jnp.cumprod(x), lax.cummax(x, reverse=True), jnp.argmin(grid, 1)),
        (grid.T @ x, jnp.einsum("ij,ik,i->kj", grid, grid, x), jnp.cross(x[:3], x[1:])),
        (jnp.linalg.norm(x + 9), jnp.polyval(LEVELS, x), jnp.argmax(x), x[:0].sum()),
        (jnp.sort(grid, 0), jnp.argsort(x), jnp.median(x)),
        jnp.matmul(grid.reshape(2, 2, 3), grid.reshape(2, 3, 2)),
    )


def computed_reads(x):
    i, grid = whole(x), jnp.outer(x, x[:3] + 1)
    return (
        (x[i[0]], x[i], jnp.asarray(LEVELS)[i], jnp.asarray(MAP)[i[0], i[1]], grid[i[0]]),
        (grid[:, i[1]], grid[i, i[::-1]], grid[2, i], x[np.array([7, -9])], x[:1][i]),
        (jnp.take(x, i), jnp.take(x, i, mode="clip"), jnp.take(x, i, mode="wrap")),
        (x.at[i].get(mode="fill", fill_value=5.0), jnp.take_along_axis(grid, i[:, None], 1)),
        (lax.dynamic_slice(grid, (i[0], i[1]), (2, 2)), jnp.roll(x, i[0]), jax.nn.one_hot(i, 3)),
        (jax.vmap(lambda row, k: row[k])(grid, i), x[jnp.argmax(x)], i[i]),
    )


def updates(x):
    i, grid = whole(x), jnp.outer(x, x[:3] + 1)
    return (
        (x.at[1].set(x[0] ** 2), x.at[1:3].add(x[:2]), x.at[::2].multiply(3.0), x.at[9].set(1.0)),
        (x.at[i[0]].set(x[1]), x.at[i].add(x), x.at[i].subtract(x), x.at[i[0]].divide(4.0)),
        (x.at[i].max(0.3), x.at[i].min(0.3), x.at[i].add(x, mode="clip"), x.at[i].set(2.0)),
        (grid.at[i[0], i[1]].set(x[2]), grid.at[i[0]].add(x[1:]), grid.at[:, i[2]].set(x)),
        (lax.dynamic_update_slice(grid, grid[:2, :2] ** 2, (i[0], i[1])), grid.at[0, i].add(x)),
        jax.vmap(lambda row, k: row.at[k].add(row[0]))(grid, i),
    )


def tables(x):
    return (
        (jnp.interp(x, KNOTS, LEVELS), jnp.interp(x[0], KNOTS, LEVELS, left=9.0, right=x[1])),
        (jnp.interp(0.4, KNOTS[1:5] + 0.01 * x, x), jnp.digitize(x, KNOTS)),
        [
            jnp.searchsorted(KNOTS, x, side, method=method)
            for side in ("left", "right")
            for method in ("scan", "scan_unrolled", "compare_all")
        ],
        ndimage.map_coordinates(MAP, [x[:2] + 1.1, x[2:] + 2.1], order=1, mode="nearest"),
    )


def control(x):
    def count(state):
        return state[0] + 1, jnp.sin(state[1]) + x

    return (
        lax.cond(x[0] > 0, lambda: jnp.sqrt(x[0]) * x, lambda: -x),
        lax.cond(jnp.float32(1) > 2, lambda v: jnp.fft.fft(v).real, jnp.cos, x),
        lax.switch(whole(x[1]), [jnp.sin, jnp.cos, jnp.exp], x),
        jax.vmap(lambda v: lax.cond(v > 0, jnp.sin, jnp.cos, v))(x),
        lax.fori_loop(0, 4, lambda k, v: v.at[k].add(v[3 - k] * k), x),
        lax.scan(lambda c, v: (c * v + x[0], (c, v)), x[1], x, reverse=True),
        (lax.map(jnp.sin, x), lax.associative_scan(jnp.add, x), jax.checkpoint(jnp.sin)(x)),
        lax.stop_gradient(lax.while_loop(lambda s: s[0] < 3, count, (0, lax.stop_gradient(x)))),
    )


def solves(x):
    lower, wide = jnp.linalg.cholesky(definite(x)), jnp.outer(x[:3], x[2:])
    return (
        (lower, linalg.cho_solve((lower, True), x[1:]), jnp.linalg.solve(square(x), wide)),
        (jnp.linalg.inv(square(x)), jnp.linalg.det(square(x)), jnp.linalg.slogdet(square(x))[1]),
        lax.linalg.lu(jnp.stack([square(x), definite(x)])),
        [
            lax.linalg.triangular_solve(
                definite(x), wide if left else wide.T, left_side=left, lower=low, transpose_a=turn
            )
            for left in (True, False)
            for low in (True, False)
            for turn in (True, False)
        ],
    )


def failed_factor(x):
    return jnp.linalg.cholesky(jnp.array([[x[0], x[1]], [x[1], 2.0]]))


SMOOTH = [elementary, activations, shapes, reductions, computed_reads, updates, tables, solves]
ALL = [*SMOOTH, control, rounding, integers, booleans, not_finite, failed_factor]


def flat(function):
    """`function` with all its results in one vector of floats."""

    def joined(x):
        return jnp.concatenate([jnp.ravel(v).astype(x.dtype) for v in jax.tree.leaves(function(x))])

    return joined


def points():
    """Random points, and some on the knots, the halves and the zeros where ties are broken."""
    ties = [[0.0, 0.25, -0.5, 1.0], [0.25, 0.25, -0.0, -2.0], [1.25, -0.75, 0.75, 0.0]]
    return np.concatenate([1.3 * np.random.default_rng(0).normal(size=(12, 4)), ties])
