"""From an object to JSON and named arrays. docs/file-format.md lists the kinds of node."""

import dataclasses
import functools
import math
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..compiler.calls.float64 import exact
from ..models.learnable import is_learnable
from .names import own_name, stable_name


def is_array(value: Any) -> bool:
    if isinstance(value, np.ndarray | np.generic):
        return not value.dtype.hasobject
    return isinstance(value, jax.Array)


def fields_of(value: Any) -> dict[str, Any] | None:
    """The saved fields of a module, a dataclass or a named tuple; None for anything else."""
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return value._asdict()
    if isinstance(value, type) or not dataclasses.is_dataclass(value):
        return None
    return {
        field.name: getattr(value, field.name)
        for field in dataclasses.fields(value)
        if field.metadata.get("saved", True) and hasattr(value, field.name)
    }


def children_of(value: Any) -> tuple[list[Any], Any]:
    """One level of a pytree."""
    return jax.tree.flatten(value, is_leaf=lambda node: node is not value)


def within(path: str, key: Any) -> str:
    return f"{path}.{key}" if path else str(key)


class Encoder:
    """Collects the arrays while it describes the rest."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}

    def node(self, value: Any, path: str = "") -> Any:
        if is_array(value):
            return self._array(value, path)
        if value is None or type(value) in (bool, int, str):
            return value
        if type(value) is float:
            return value if math.isfinite(value) else {"kind": "float", "value": str(value)}
        if isinstance(value, np.dtype):
            return {"kind": "dtype", "name": value.name}
        if type(value) in (list, tuple):
            return {"kind": type(value).__name__, "items": self._items(enumerate(value), path)}
        if type(value) is dict:
            keys = self._items(enumerate(value), within(path, "keys"))
            return {"kind": "dict", "keys": keys, "items": self._items(value.items(), path)}
        if type(value) is functools.partial and stable_name(value.func):
            parts = (value.func, value.args, value.keywords)
            return {"kind": "partial", "items": self._items(enumerate(parts), path)}
        if (fields := fields_of(value)) is not None:
            return self._object(value, fields, path)
        if name := stable_name(value):
            return {"kind": "function", "name": name}
        children, structure = children_of(value)
        if jax.tree_util.treedef_is_leaf(structure):
            return {"kind": "own", "name": own_name(value)}
        items = self._items(enumerate(children), path)
        return {"kind": "own tree", "name": type(value).__name__, "items": items}

    def _items(self, pairs: Any, path: str) -> list[Any]:
        return [self.node(item, within(path, key)) for key, item in pairs]

    def _object(self, value: Any, fields: dict[str, Any], path: str) -> dict[str, Any]:
        name = stable_name(type(value))
        if name:
            # Private fields hold work done during a run, and are no part of the format.
            fields = {
                key: item for key, item in fields.items() if key[0] != "_" or item is not None
            }
        nodes = dict(zip(fields, self._items(fields.items(), path), strict=True))
        if is_learnable(value):
            # Not needed for loading: it lets other programs read the learned value by its name.
            self._keep(np.asarray(value), path)
        kind = "object" if name else "own object"
        return {"kind": kind, "name": name or type(value).__name__, "fields": nodes}

    def _array(self, value: Any, path: str) -> dict[str, Any]:
        if isinstance(value, jax.core.Tracer):
            raise TypeError(f"save cannot be called under jit, grad or vmap: `{path}` is traced")
        node: dict[str, Any] = {"kind": "array" if isinstance(value, jax.Array) else "numpy"}
        if isinstance(value, np.generic):
            node["scalar"] = True
        elif jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            node = {"kind": "key", "generator": str(jax.random.key_impl(value))}
            value = jax.random.key_data(value)
        elif getattr(value, "weak_type", False) and value.ndim == 0:
            node["weak"] = True
        array = np.asarray(value)
        if array.dtype.kind == "V" and jnp.issubdtype(array.dtype, jnp.floating):
            # The .npy format has no bfloat16, and float32 holds it exactly.
            node["dtype"], array = array.dtype.name, array.astype(np.float32)
        node["name"] = self._keep(array, path)
        if exact(value) is not value:
            node["exact"] = self._keep(exact(value), within(path, "exact"))
        return node

    def _keep(self, array: np.ndarray, path: str) -> str:
        name = re.sub(r"[^\w.-]", "_", path) or "value"
        while name in self.arrays:
            name += "_"
        self.arrays[name] = array
        return name
