"""A linear model whose matrices are all unknown, and a learned correction of it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...data.columns import last_true, without_padding
from ...data.labels import column_names
from ...data.series import check_observations
from ...inference.verbs import smooth
from ...learning.em.marks import in_full
from ...linalg import matmul, symmetrize
from ...models import LinearModel, Model
from ...models.checks import check_count, check_function, float_dtype, is_traced, numbers_of
from ...models.learnable import is_learnable, values
from ...models.learnable.entries import entries
from ...models.learnable.marking import covariance, free
from ...models.step import Step
from .minimal import LowRank, learnable_entries
from .subspace import identify

_SHOWN = 10  # singular values, or more for a high order
_CARRIED = "R", "params", "dt", "predict_first", "observed_angles", "density"


def _records(ys: Any, inputs: Any) -> tuple[Float[np.ndarray, "B T m"], Float[np.ndarray, "B T k"]]:
    """The data as `fit` reads them, in float64. No inputs are k = 0 of them."""
    if isinstance(inputs, dict):
        raise TypeError("`inputs` must be one array, with a column for each input; got a dict")
    y, u = numbers_of("ys", ys), None if inputs is None else numbers_of("inputs", inputs)
    if is_traced((y, u)):
        raise TypeError("`ys` and `inputs` must be known values, and so cannot be traced")
    if not 1 <= y.ndim <= 3 or not y.size:
        raise ValueError(f"`ys` must have shape (T,), (T, m) or (B, T, m), got shape {y.shape}")
    check_observations("ys", y)
    is_batch, y = y.ndim == 3, y.reshape(len(y), -1)[None] if y.ndim < 3 else y
    count, length = y.shape[:2]
    u = np.zeros((length, 0)) if u is None else u.astype(float)
    is_own = is_batch and u.shape[:2] == (count, length) and (u.ndim == 3 or count != length)
    if u.shape[is_own:][:1] != (length,) or u.ndim > 2 + is_own:
        shapes = f"({length}, k)" + f" or ({count}, {length}, k)" * is_batch
        raise ValueError(f"`inputs` must have shape {shapes}, like `ys`; got shape {u.shape}")
    u = without_padding("inputs", u, is_own, last_true((y == y).any(-1), -1))
    u = u.reshape(count if is_own else 1, length, -1)
    return y.astype(float), np.broadcast_to(u, (count, *u.shape[1:]))


def _units(name: str, rows: np.ndarray, labels: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean and standard deviation."""
    highest = np.fmax.reduce(rows, initial=-np.inf)
    for column in np.flatnonzero(~(rows < highest).any(0)):
        raise ValueError(
            f"column {repr(labels[column]) if labels else column} of `{name}` has fewer than two "
            "different values, so it tells nothing of the dynamics: leave it out"
        )
    means, units = np.nanmean(rows, 0), np.nanstd(rows, 0)
    whole, count = (rows[~np.isnan(rows).any(1)] - means) / units, len(units)
    if len(whole) > count > 1 and np.linalg.matrix_rank(whole - whole[0], rtol=1e-6) < count:
        raise ValueError(f"a column of `{name}` is a linear function of the others: leave it out")
    return means, units


def _is_computed(value: Any) -> bool:
    return callable(value) or isinstance(value, str)


class Affine(eqx.Module):
    """`matrix` x + `gain` (u - `usual`) + `offset`. Centred so, a gain moves no mean."""

    matrix: Any
    offset: Any
    gain: Any = None
    usual: Float[Array, " k"] | None = None

    def __call__(self, x: Float[Array, " n"], step: Step) -> Array:
        plain = values(self)
        result = matmul(plain.matrix, x) + plain.offset
        if self.usual is None:
            return result
        if not eqx.is_array(step.u) or step.u.size != len(self.usual):
            raise ValueError(f"the model needs `inputs`: an array with {len(self.usual)} columns")
        return result + matmul(plain.gain, jnp.ravel(step.u) - self.usual)


class StateSpaceModel(LinearModel):
    """The `LinearModel` of `state_space`, which can take a nonlinear correction."""

    counts_steps: ClassVar[bool] = True  # and so takes no notice of `times`

    if TYPE_CHECKING:
        # Type checkers do not know that an Equinox module inherits its constructor.
        def __init__(self, **arguments: Any) -> None: ...

    @property
    def state_names(self) -> tuple[str, ...]:
        return tuple(f"x{i}" for i in range(self.state_size))

    def _check_plain(self) -> None:
        """Refuse what `replace` may have put in, and a change of basis cannot carry over."""
        names = [slot.name for slot in self.slots if slot.name != "R"]
        others = "diffuse", "state_angles", "encoder", "process_density", "modes", "bounds"
        unfit = [
            name for name in names if name in self.stacks() or _is_computed(getattr(self, name))
        ]
        unfit += [name for name in others if getattr(self, name) not in (None, False, ())]
        if unfit:
            raise ValueError(
                f"`with_residual` cannot carry `{unfit[0]}` into its new states: set that on the "
                "model that it returns"
            )

    def with_residual(
        self, correction: Callable[..., Any], ys: Any, inputs: Any = None, **options: Any
    ) -> Model:
        """The same model as a `kf.Model`, whose `f` has a marked correction that starts at zero.

        Its states are changed to ones that, smoothed over these data, are uncorrelated with mean 0
        and variance 1. B, H, D and d are marked too, and so are Q, R and m0 if they were.

        Args:
            correction: `kf.Residual.polynomial`, `splines` or `network`; or any function that
                makes an `f` from the linear one and the states.
            ys: The observations, as in `state_space`.
            inputs: The inputs, likewise.
            options: Further arguments of `correction`.
        """
        check_function("correction", correction, ("known", "states"))
        self._check_plain()
        y, u = _records(ys, inputs)
        n, dtype, is_seen = self.state_size, self.dtype, ~np.isnan(y).all(-1)
        unit, (usual, push) = _units("ys", y[is_seen])[1], _units("inputs", u[is_seen])
        # A model that was fitted by simulation has no noise, and any R finds its first state.
        noisy = self if np.any(values(self.Q)) else self.replace(R=np.diag(unit**2).astype(dtype))
        states = np.asarray(smooth(noisy, ys, inputs=inputs).mean, float).reshape(*y.shape[:2], n)
        centre, m, k = states[is_seen].mean(0), len(unit), len(usual)
        _, sizes, axes = np.linalg.svd(states[is_seen] - centre, full_matrices=False)
        if len(sizes) < n or sizes[-1] <= 10 * np.finfo(dtype).eps * sizes[0]:
            raise ValueError(f"these data do not move all {n} states: lower the `order`")
        # The symmetric root turns the states least, and has no signs to choose.
        out = axes.T * sizes @ axes / np.sqrt(is_seen.sum())
        into = np.linalg.inv(out)

        def read(name: str, *shape: int) -> np.ndarray:
            value = getattr(self, name)
            return np.zeros(shape) if value is None else in_full(value, shape).astype(float)

        def affine(matrix: Any, offset: Any, B: np.ndarray, units: np.ndarray) -> Affine:
            if not k:
                return Affine(matrix, offset)
            gain = free(B.astype(dtype), scale=units[:, None] / push)
            return Affine(matrix, offset, gain, jnp.asarray(usual, dtype))

        F, B, H, D = read("F", n, n), read("B", n, k), read("H", m, n), read("D", m, k)
        b = into @ (F @ centre + B @ usual + read("b", n) - centre)
        d = H @ centre + D @ usual + read("d", m)
        # F and b are left plain, since each correction has a linear part of its own.
        kept = jnp.asarray(into @ F @ out, dtype)
        f = affine(kept, jnp.asarray(b, dtype), into @ B, np.ones(n))
        matrix = free((H @ out).astype(dtype), scale=unit[:, None])
        h = affine(matrix, free(d.astype(dtype), scale=unit), D, unit)
        states = np.where(is_seen[..., None], (states - centre) @ into, np.nan).astype(dtype)
        Q, P0 = (symmetrize(into @ read(name, n, n) @ into) for name in ("Q", "P0"))
        m0 = (into @ (read("m0", n) - centre)).astype(dtype)
        return Model(
            f=correction(f, states if np.ndim(ys) == 3 else states[0], **options),
            h=h,
            Q=LowRank.near(Q, m, dtype) if is_learnable(self.Q) else Q.astype(dtype),
            m0=free(m0, scale=1.0) if is_learnable(self.m0) else m0,
            P0=P0.astype(dtype),
            **{name: getattr(self, name) for name in _CARRIED},
        )


def state_space(ys: Any, inputs: Any, order: int) -> StateSpaceModel:
    """x = F x + B u + b + w and y = H x + D u + d + v, a linear model with nothing known.

    The values start where a subspace method puts them, which needs no search and so has no local
    optimum. It prints that method's singular values: each is the size of one state's effect on the
    coming outputs, as a share of their standard deviation. Choose the `order` after which they
    level off. `fit` then refines the model, and its `with_residual` makes it nonlinear.

    The states are a basis of no physical meaning. Some entries are held to fix that basis, and Q
    has the rank of the outputs, so the data can determine all that is marked. Every record starts
    from one broad prior, which is the states' own spread.

    Args:
        ys: The outputs at even steps, of shape (T,), (T, m) or (B, T, m), with NaN in the gaps.
        inputs: The inputs, as `fit` takes them; or None.
        order: How many states there are.
    """
    order = check_count("order", order)
    y, u = _records(ys, inputs)
    dtype = float_dtype(numbers_of("ys", ys))
    is_seen = ~np.isnan(y).all(-1)
    level, unit = _units("ys", y[is_seen], column_names(ys))
    usual, push = _units("inputs", u[is_seen], column_names(inputs))
    found, sizes = identify((y - level) / unit, (u - usual) / push, order)
    shown = [f"{size:.3g}" for size in sizes[: max(_SHOWN, order + 4)]]
    print("Singular values:", *shown[:order], "|", *shown[order:])

    B, D, moves = found.B / push, unit[:, None] * found.D / push, learnable_entries(found)

    def marked(name: str, start: np.ndarray, scale: Any) -> Any:
        if not moves[name].any():
            return start.astype(dtype) if start.size else None
        return entries(start.astype(dtype), moves[name], scale=scale)

    return StateSpaceModel(
        F=marked("F", found.F, 1.0),
        B=marked("B", B, 1 / push),
        b=marked("b", found.b - B @ usual, 1.0),
        Q=LowRank.near(found.Q, len(unit), dtype),
        H=marked("H", unit[:, None] * found.H, unit[:, None]),
        D=marked("D", D, unit[:, None] / push),
        d=marked("d", level + unit * found.d - D @ usual, unit),
        R=covariance((np.outer(unit, unit) * found.R).astype(dtype)),
        m0=np.zeros(order, dtype),
        P0=found.P0.astype(dtype),
    )
