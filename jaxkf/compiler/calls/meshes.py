"""On a mesh, the library's code is traced as if for one device, and then run on each.

JAX's types say how an array is sharded and, within `shard_map`, on which axes it varies. Every loop
and branch would have to keep them consistent, and a kernel knows nothing of them. So they are
taken off at the edge of the traced code, and put back on its results.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec, get_abstract_mesh, use_abstract_mesh

from .. import jax_names
from .sealed import sealed, varying_axes

Flat = Callable[[list[Any]], list[Any]]
PASS_IT = "pass it in the model's `params` or in `inputs`"
WHOLE = PartitionSpec()

_axis_env = jax_names.find("jax._src.core.get_axis_env")


def _unvarying(function: Flat, arrays: list[Any]) -> list[Any]:
    if not (axes := varying_axes(list(map(jax.typeof, arrays)))):
        return function(arrays)
    return sealed(lambda *args: function(list(args)), arrays, get_abstract_mesh(), axes)


def with_plain_types(function: Flat, arrays: list[Any]) -> list[Any]:
    """`function(arrays)`, which sees nothing vary within a caller's `shard_map`.

    Explicit axes that `on_each_device` cannot take away become automatic.
    """
    mesh = _mesh_of(arrays)
    if not mesh.explicit_axes or can_run_apart(mesh):
        return _unvarying(function, arrays)
    automatic = jax.sharding.auto_axes(
        functools.partial(_unvarying, function),
        axes=mesh.explicit_axes,
        out_sharding=NamedSharding(mesh, WHOLE),
    )
    try:
        with use_abstract_mesh(mesh):
            return automatic(arrays)
    except ValueError as error:
        if "should match the aval mesh" not in str(error):
            raise
        raise ValueError(
            "under `jax.vmap` over an explicit axis, or on a mesh with axes of both kinds, a "
            f"model's function cannot close over an array on the mesh: {PASS_IT}, or use NumPy's"
        ) from error


def _sharding(array: Any) -> Any:
    """A concrete array's own, which also names automatic axes, or else that of its type."""
    own = None if isinstance(array, jax.core.Tracer) else array.sharding
    return own if isinstance(own, NamedSharding) else jax.typeof(array).sharding


def _mesh_of(tree: Any) -> Any:
    """The caller's mesh, or else that of the first array that has one."""
    if (mesh := get_abstract_mesh()).empty:
        for leaf in jax.tree.leaves(tree):
            if isinstance(leaf, jax.Array) and not leaf.aval.sharding.mesh.empty:
                return _sharding(leaf).mesh
    return mesh


def _axes(sharding: NamedSharding) -> tuple[Any, ...]:
    """Those of the mesh along which an array's first axis is split."""
    return tuple(jax.tree.leaves(tuple(sharding.spec)[:1]))


def is_split(array: Any) -> bool:
    """Whether its type says that it is sharded, as it does on explicit axes."""
    return any(jax.typeof(array).sharding.spec)


def can_run_apart(mesh: Any) -> bool:
    """Whether `on_each_device` works: on axes of one kind, of which `vmap` has taken none."""
    is_of_one_kind = bool(mesh.auto_axes) != bool(mesh.explicit_axes)
    is_traced = not (jax.config.jax_disable_jit or jax_names.missing)  # type: ignore[attr-defined]
    return is_of_one_kind and is_traced and not _axis_env().explicit_mesh_axis_names


def shares_of(spread: NamedSharding | None) -> int:
    """Into how many parts a batch is split."""
    return math.prod(spread.mesh.shape[axis] for axis in _axes(spread)) if spread else 1


def spread_of(batch: Any, arrays: Sequence[Any], others: Any) -> NamedSharding | None:
    """Where to run a batch of these arrays, or one sequence. None leaves that to XLA.

    A batch stays split as it is. If that is not known, it takes the automatic axes that divide it.
    """
    if not can_run_apart(mesh := _mesh_of((arrays, others))):
        return None
    if not isinstance(batch, int):
        # On automatic axes a caller's `vmap` may hold a split batch, which must not be gathered.
        return None if mesh.auto_axes or batch is not None else NamedSharding(mesh, WHOLE)
    axes = max((_axes(_sharding(array)) for array in arrays), key=len, default=())
    for axis in () if axes else mesh.auto_axes:
        if batch % math.prod(mesh.shape[each] for each in (*axes, axis)) == 0:
            axes = (*axes, axis)
    return NamedSharding(mesh, PartitionSpec(axes) if axes else WHOLE)


def on_each_device(
    function: Callable[..., Any], args: Any, split: Any, spread: NamedSharding
) -> Any:
    """`function(*args)` on each device's share of the leaves whose flag in `split` is set.

    Their first axis, and that of every result, is split as in `spread`. On explicit axes the
    results are gathered again if the arguments came whole.
    """
    mesh, outer = spread.mesh, get_abstract_mesh()
    (leaves, tree), flags = jax.tree.flatten(args), jax.tree.leaves(split)

    def share(leaf: Any, flag: bool) -> Any:
        shape = (len(leaf) // shares_of(spread), *leaf.shape[1:]) if flag else leaf.shape
        return jax.typeof(leaf).update(shape=shape, sharding=NamedSharding(outer, WHOLE))

    def typed(values: Any, spec: PartitionSpec) -> Any:
        return jax.reshard(values, spread.update(spec=spec)) if mesh.explicit_axes else values

    # It is traced out here, since within `shard_map` it could not close over arrays on the mesh.
    shares = jax.tree.unflatten(tree, map(share, leaves, flags))
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*shares)
    specs = [spread.spec if flag else WHOLE for flag in [False] * len(closed.consts) + flags]
    count = len(closed.consts)

    def run(*given: Any) -> list[Any]:
        return jax.core.eval_jaxpr(closed.jaxpr, given[:count], *given[count:])

    results = jax.shard_map(
        lambda *given: sealed(run, given, outer, frozenset()),
        mesh=mesh,
        in_specs=tuple(specs),
        out_specs=spread.spec,
        axis_names={*mesh.auto_axes, *mesh.explicit_axes},
        check_vma=False,
    )(*map(typed, (*closed.consts, *leaves), specs))
    results = results if any(map(is_split, leaves)) else typed(results, WHOLE)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
