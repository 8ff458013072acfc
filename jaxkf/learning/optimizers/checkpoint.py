"""The state of an optimisation in a file, from which the same call goes on."""

import hashlib
import os
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...bounded_zip import BoundedZip

INTERVAL = 10.0  # seconds between writes
_FORMAT = "jaxkf checkpoint 1"


def _is_key(leaf: Any) -> bool:
    return eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def plain(leaf: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)


def like(template: Any, array: Any) -> Any:
    """The inverse of `plain`."""
    if _is_key(template):
        return jax.random.wrap_key_data(array, impl=jax.random.key_impl(template))
    return jnp.asarray(array, jnp.result_type(template))


def fingerprint(tree: Any) -> str:
    """A digest of a tree's numbers and strings. Functions differ from one process to the next."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if eqx.is_array_like(leaf) or isinstance(leaf, str):
            array = plain(leaf)
            digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


class Checkpoint:
    """An .npz file with the `Record.state` of each start."""

    def __init__(self, path: Any, digest: str, first_loss: float) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"`checkpoint` must be the path of a file, got {path!r}")
        self.path = Path(os.path.realpath(os.path.expanduser(path)))
        self.header: dict[str, Any] = {
            "format": _FORMAT,
            "digest": digest,
            "first_loss": first_loss,
        }
        self.states: dict[int, dict[str, Any]] = {}
        if self.path.exists():
            self._read()
        # A path that cannot be written should fail now, and not after hours.
        self.write()

    def _read(self) -> None:
        cure = "It is left as it is: give another path, or delete it to start afresh"
        try:
            with open(self.path, "rb") as file:
                arrays = BoundedZip(file).arrays()
            found = {name: a if a.ndim else a.item() for name, a in arrays.items()}
            header = {name: found.pop(name) for name in self.header}
        except (OSError, ValueError, KeyError, EOFError, AttributeError):
            header = {}
        if header.get("format") != _FORMAT:
            raise ValueError(f"{self.path} is damaged, or is not a checkpoint. {cure}")
        # The loss at the start stands in for the functions, which the digest cannot see.
        same = np.isclose(header["first_loss"], self.header["first_loss"], rtol=1e-5, atol=0)
        if header["digest"] != self.header["digest"] or not same:
            raise ValueError(
                f"the checkpoint {self.path} belongs to another run: the data, the model, its "
                f"starting values, the key or an option differs. {cure}"
            )
        for name, value in found.items():
            start, _, field = name.partition(".")
            self.states.setdefault(int(start), {})[field] = value

    def keep(self, start: int, state: dict[str, Any]) -> None:
        self.states[start] = state
        if time.monotonic() - self.written >= INTERVAL:
            self.write()

    def write(self) -> None:
        entries = {f"{i}.{k}": v for i, state in self.states.items() for k, v in state.items()}
        arrays: dict[str, Any] = {k: plain(v) for k, v in (self.header | entries).items()}
        try:
            with tempfile.TemporaryDirectory(dir=self.path.parent, prefix=".jaxkf") as folder:
                with open(Path(folder, "new"), "wb") as file:
                    np.savez(file, **arrays)
                    file.flush()
                    os.fsync(file.fileno())
                os.replace(file.name, self.path)
        except OSError as error:
            if not hasattr(self, "written"):
                message = f"cannot write the checkpoint {self.path}: {error.strerror}"
                raise type(error)(message) from None
            # The run itself is worth more than its checkpoint.
            warnings.warn(f"could not update {self.path}: {error.strerror}", stacklevel=2)
        self.written: float = time.monotonic()
