"""Several sensors as one `h` and one block-diagonal `R`, which every method can read."""

import itertools
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...compiler.calls.snapshot import call_user
from ...linalg import matmul
from ..arguments import as_field
from ..checks import check_function
from ..learnable import values
from ..matrices import Slot, evaluate, is_stated, needs_state
from ..step import Step
from .sensor import Sensor

# For each sensor in order: its name, its number of components, its angles and its gate.
Layout = tuple[tuple[str, int, tuple[int, ...], float | None], ...]


def columns(layout: Layout) -> dict[str, slice]:
    """Where each sensor lies in the whole observation."""
    ends = itertools.accumulate(width for _, width, *_ in layout)
    return {name: slice(end - m, end) for (name, m, *_), end in zip(layout, ends, strict=True)}


def _slots(name: str) -> tuple[Slot, Slot]:
    place = f"sensors[{name!r}]"
    noise = Slot(f"{place}.R", "mm", is_covariance=True, may_vary=False, may_need_state=True)
    return Slot(f"{place}.h", "mn", may_vary=False), noise


class _Joined(eqx.Module):
    of: dict[str, Any]
    layout: Layout = eqx.field(static=True)


class Matrices(_Joined):
    """A `LinearModel`'s H."""

    states: int = eqx.field(static=True)

    def __call__(self, step: Step) -> Float[Array, "m n"]:
        sizes = {name: {"m": m, "n": self.states} for name, m, *_ in self.layout}
        return jnp.concatenate(
            [_slots(k)[0].read(self.of[k], step, sizes[k], step.dt.dtype) for k in sizes]
        )


def _observed(name: str, h: Any, m: int | None, x: Array, step: Step) -> Float[Array, " m"]:
    if not callable(h):
        return matmul(_slots(name)[0].read(h, step, {"m": m, "n": len(x)}, x.dtype), x)
    return evaluate(f"sensors[{name!r}].h", h, x, step, m, "to match its `R`")


class Functions(_Joined):
    """The other models' h."""

    def __call__(self, x: Float[Array, " n"], step: Step) -> Float[Array, " m"]:
        return jnp.concatenate([_observed(k, self.of[k], m, x, step) for k, m, *_ in self.layout])


class Noises(_Joined):
    """R.

    Attributes:
        foresees: Whether a step at which none reports must still predict them all.
    """

    foresees: bool = eqx.field(static=True, default=False)

    def __call__(self, step: Step) -> Float[Array, "m m"]:
        return self._blocks(None, step)

    def _blocks(self, x: Any, step: Step) -> Float[Array, "m m"]:
        blocks = []
        for name, m, *_ in self.layout:
            slot, R = _slots(name)[1], values(self.of[name])
            block = slot.read(R, step, {"m": m}, step.dt.dtype, *[x] * needs_state(R))
            blocks.append(slot.symmetric(block))
        return jax.scipy.linalg.block_diag(*blocks)


class StateNoises(Noises):
    """R, if that of some sensor depends on the state."""

    def __call__(self, x: Float[Array, " n"], step: Step) -> Float[Array, "m m"]:  # type: ignore[override]
        return self._blocks(x, step)


def _width(name: str, h: Any, R: Any, n: int, step: Step) -> int:
    if is_stated(R) and len(R.shape) == 2:
        return R.shape[0]
    if callable(h):
        x = jax.ShapeDtypeStruct((n,), step.dt.dtype)
        try:
            if needs_state(h):
                return len(jax.eval_shape(lambda x: _observed(name, h, None, x, step), x))
            h = jax.eval_shape(lambda: jnp.asarray(call_user(values(h), step)))
        except Exception as error:
            error.add_note(
                f"`sensors[{name!r}].h` was tried without inputs, to count its components. If it "
                "reads step.u, give its `R` as a matrix, which tells their number."
            )
            raise
    return h.shape[0] if len(h.shape) == 2 else 1 if h.shape else n


def checked_sensors(sensors: Any) -> dict[str, Sensor]:
    is_named = isinstance(sensors, Mapping) and all(isinstance(name, str) for name in sensors)
    if not (is_named and sensors and all(isinstance(s, Sensor) for s in sensors.values())):
        raise TypeError(
            f'`sensors` must be a dict by name, such as {{"gps": kf.Sensor(h, R)}}; got {sensors!r}'
        )
    return dict(sensors)


def joined(sensors: dict[str, Sensor], n: int, step: Step, is_linear: bool) -> tuple[Any, Noises]:
    """The `h` or `H`, and the `R`, of a model with n states and these sensors."""
    hs, Rs, layout = dict[str, Any](), dict[str, Any](), []
    for name, sensor in sensors.items():
        slots, h = _slots(name), sensor.h
        if is_linear and needs_state(h):
            raise TypeError(
                f"`{slots[0].name}` is a function of (x, step), and a LinearModel needs a matrix: "
                "use kf.Model"
            )
        is_function = callable(h) and not is_linear
        h = check_function(slots[0].name, h) if is_function else slots[0].checked(h)
        R = slots[1].checked(sensor.R)
        if h is None or R is None:
            raise ValueError(f"`sensors[{name!r}]` needs both `h` and `R`")
        m = _width(name, h, R, n, step)
        for slot, value, found in zip(slots, (h, R), (hs, Rs), strict=True):
            slot.check(value, {"m": m, "n": n})
            found[name] = as_field(value, step.dt.dtype) if eqx.is_array(value) else value
        if max(sensor.angles, default=0) >= m:
            raise ValueError(
                f"`sensors[{name!r}].angles` must hold indices below its {m} components, got "
                f"{sensor.angles}"
            )
        layout.append((name, m, sensor.angles, sensor.gate))
    kind = StateNoises if any(map(needs_state, Rs.values())) else Noises
    whole = tuple(layout)
    return Matrices(hs, whole, n) if is_linear else Functions(hs, whole), kind(Rs, whole)


def layout_fields(layout: Layout, sizes: Any) -> dict[str, Any]:
    """The model's fields that follow from its sensors' layout."""
    starts = [place.start for place in columns(layout).values()]
    angles = [start + k for start, own in zip(starts, layout, strict=True) for k in own[2]]
    sizes = dict(sizes, m=int(np.sum([own[1] for own in layout])))
    return {"observed_angles": tuple(angles), "sizes": tuple(sorted(sizes.items()))}
