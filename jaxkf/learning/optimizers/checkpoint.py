"""The state of an optimisation in a file, from which the same call goes on."""

import os
import time
import warnings
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...atomic_files import replacing
from ...bounded_zip import BoundedZip

INTERVAL = 10.0  # seconds between writes
FORMAT_1, FORMAT_2 = "jaxkf checkpoint 1", "jaxkf checkpoint 2"
CURE = "It is left as it is: give another path, or delete it to start afresh"
_HEADERS = {FORMAT_1: {"digest", "first_loss"}, FORMAT_2: {"call", "start", "first_loss"}}


def _is_key(leaf: Any) -> bool:
    return eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def plain(leaf: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)


def like(template: Any, array: Any) -> Any:
    """The inverse of `plain`."""
    if _is_key(template):
        return jax.random.wrap_key_data(array, impl=jax.random.key_impl(template))
    return jnp.asarray(array, jnp.result_type(template))


class Checkpoint:
    """An .npz file, which need not exist yet.

    Attributes:
        header: Its format, and what says which run it belongs to.
        states: The `Record.state` of each start.
    """

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"`checkpoint` must be the path of a file, got {path!r}")
        self.path = Path(os.path.realpath(os.path.expanduser(path)))
        self.header: dict[str, Any] = {}
        self.states: dict[int, dict[str, Any]] = {}
        self._written: float | None = None
        try:
            if self.path.exists():
                self._read()
        except (OSError, ValueError, KeyError, EOFError, AttributeError, TypeError):
            raise ValueError(f"{self.path} is damaged, or is not a checkpoint. {CURE}") from None

    def _read(self) -> None:
        with open(self.path, "rb") as file:
            found = {
                name: a if a.ndim else a.item() for name, a in BoundedZip(file).arrays().items()
            }
        names = "format", *_HEADERS[str(found["format"])]
        self.header = {name: found.pop(name) for name in names}
        for name, value in found.items():
            start, _, field = name.partition(".")
            self.states.setdefault(int(start), {})[field] = value

    def keep(self, start: int, state: dict[str, Any]) -> None:
        self.states[start] = state
        if self._written is None or time.monotonic() - self._written >= INTERVAL:
            self.write()

    def write(self) -> None:
        entries = {f"{i}.{k}": v for i, state in self.states.items() for k, v in state.items()}
        arrays: dict[str, Any] = {k: plain(v) for k, v in (self.header | entries).items()}
        try:
            with replacing(self.path) as file:
                np.savez(file, **arrays)
        except OSError as error:
            if self._written is None:
                raise
            # The run itself is worth more than its checkpoint.
            warnings.warn(f"could not update the checkpoint: {error}", stacklevel=2)
        self._written = time.monotonic()
