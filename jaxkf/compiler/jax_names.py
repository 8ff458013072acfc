"""The names in JAX that it does not promise to keep. A lost one costs speed, never an import."""

import importlib
import warnings
from collections.abc import Callable
from typing import Any

missing: list[str] = []
_warned: set[str] = set()


def find(*paths: str) -> Any:
    """What the first of these dotted paths leads to. If none does, None, noted in `missing`."""
    for path in paths:
        module, _, name = path.rpartition(".")
        try:
            return getattr(importlib.import_module(module), name)
        except (ImportError, AttributeError):
            pass
    missing.append(paths[0])
    return None


def _in_interpreters(name: str) -> Any:
    return find(f"jax.interpreters.{name}", f"jax._src.interpreters.{name}")


def register(primitive: Any, rule: Any, table: str) -> bool:
    """Like the others, it returns whether the rule could be registered."""
    if (rules := _in_interpreters(table)) is not None:
        rules[primitive] = rule
    return rules is not None


def register_lowering(primitive: Any, rule: Any, platform: str | None = None) -> bool:
    if (add := _in_interpreters("mlir.register_lowering")) is not None:
        add(primitive, rule, platform=platform)
    return add is not None


def register_batching(primitive: Any, rule: Callable[..., Any]) -> bool:
    """`rule(args, axes, **params)`, for a primitive with a list of results."""

    def with_axis(_: Any, args: Any, axes: Any, **params: Any) -> Any:
        if any(axis is not None for axis in axes):
            return rule(args, axes, **params)
        results = primitive.bind(*args, **params)
        return results, [None] * len(results)

    return register(primitive, with_axis, "batching.fancy_primitive_batchers")


def warn_once(cause: str) -> None:
    if cause not in _warned:
        _warned.add(cause)
        message = f"jaxkf runs its loops as jax.lax.scan, which is slower: {cause}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
