"""Within `shard_map`, a call whose inside has the types of a program for one device.

Those types are false: they say that nothing differs between devices. So no value from within may
ever reach JAX's rules for `shard_map`, and every derivative is another such call, which computes
again what it needs. Each device works alone, and no rule sums over them.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import eval_jaxpr
from jax.extend.core import Primitive
from jax.sharding import ManualAxisType, get_abstract_mesh, use_abstract_mesh

from .. import jax_names
from ..body import chosen, merged

Zero = jax_names.find("jax.interpreters.ad.Zero")
UndefinedPrimal = jax_names.find("jax.interpreters.ad.UndefinedPrimal")
lower_fun = jax_names.find("jax.interpreters.mlir.lower_fun")
_dce = jax_names.find("jax.interpreters.partial_eval.dce_jaxpr")
_sealed_p = Primitive("jaxkf_sealed")
_sealed_p.multiple_results = True
_sealed_p.skip_canonicalization = True  # A derivative may bring out a constant of the outer mesh.


def varying_axes(kinds: Sequence[Any]) -> frozenset[Any]:
    """The axes of an enclosing `shard_map` along which values of these types may differ."""
    return frozenset().union(*(kind.manual_axis_type.varying for kind in kinds))


def _retyped(kind: Any, mesh: Any, varying: frozenset[Any] = frozenset()) -> Any:
    sharding, manual = kind.sharding.update(mesh=mesh), ManualAxisType(varying=varying)
    return kind.update(sharding=sharding, manual_axis_type=manual)


def sealed(
    function: Callable[..., list[Any]], args: Sequence[Any], mesh: Any, varying: frozenset[Any]
) -> list[Any]:
    """`function(*args)`, traced under `mesh`. Its results are typed as `varying` on those axes."""
    with use_abstract_mesh(mesh):
        closed = jax.make_jaxpr(function)(*(_retyped(jax.typeof(arg), mesh) for arg in args))
    if count := len(closed.consts):
        args = (*closed.consts, *args)
        return sealed(
            lambda *a: eval_jaxpr(closed.jaxpr, a[:count], *a[count:]), args, mesh, varying
        )
    # Here alone is the gradient of a replicated value summed, also if it was closed over.
    args = [lax.pcast(a, (*varying - varying_axes([jax.typeof(a)]),), to="varying") for a in args]
    return _sealed_p.bind(*args, jaxpr=closed.jaxpr, mesh=mesh, varying=varying)


def _abstract(*_: Any, jaxpr: Any, mesh: Any, varying: frozenset[Any]) -> Any:
    return [
        _retyped(var.aval, get_abstract_mesh(), varying) for var in jaxpr.outvars
    ], jaxpr.effects


def _jvp(args: Any, tangents: Any, *, jaxpr: Any, **types: Any) -> Any:
    results = _sealed_p.bind(*args, jaxpr=jaxpr, **types)
    moving = [not isinstance(t, Zero) and t.dtype != jax.dtypes.float0 for t in tangents]
    moved = [jnp.issubdtype(result.dtype, jnp.inexact) for result in results]

    def pushed(*given: Any) -> list[Any]:
        point, changes = given[: len(args)], list(given[len(args) :])

        def function(*free: Any) -> list[Any]:
            return chosen(eval_jaxpr(jaxpr, (), *merged(free, moving, point)), moved)

        return jax.jvp(function, chosen(point, moving), changes)[1]

    changes = sealed(pushed, [*args, *chosen(tangents, moving)], **types)
    return results, merged(changes, moved, [Zero(jax.typeof(x).to_tangent_aval()) for x in results])


def _transpose(cotangents: Any, *args: Any, jaxpr: Any, **types: Any) -> list[Any]:
    known = [not isinstance(arg, UndefinedPrimal) for arg in args]
    used, unknown = [not isinstance(ct, Zero) for ct in cotangents], [not flag for flag in known]

    def pulled(*given: Any) -> list[Any]:
        point, arriving = merged(given, known, args), list(given[sum(known) :])

        def function(*free: Any) -> list[Any]:
            return chosen(eval_jaxpr(jaxpr, (), *merged(free, unknown, point)), used)

        kinds = [var.aval for var in chosen(jaxpr.invars, unknown)]
        return list(jax.linear_transpose(function, *kinds)(arriving))

    found = sealed(pulled, [*chosen(args, known), *chosen(cotangents, used)], **types)
    return merged(found, unknown, [None] * len(args))


def _batch(args: Any, axes: Any, *, jaxpr: Any, **types: Any) -> Any:
    results = sealed(jax.vmap(lambda *a: eval_jaxpr(jaxpr, (), *a), tuple(axes)), args, **types)
    return results, [0] * len(results)


def _prune(wanted: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    eqn = rest[-1]  # newer versions of JAX pass more before it
    jaxpr, needed = _dce(eqn.params["jaxpr"], wanted)
    return needed, eqn.replace(
        invars=chosen(eqn.invars, needed),
        outvars=chosen(eqn.outvars, wanted),
        params=eqn.params | {"jaxpr": jaxpr},
        effects=jaxpr.effects,
    )


def _lowered(ctx: Any, *args: Any, jaxpr: Any, mesh: Any, **_: Any) -> Any:
    inner = ctx.replace(
        avals_in=[var.aval for var in jaxpr.invars], avals_out=[var.aval for var in jaxpr.outvars]
    )
    with use_abstract_mesh(mesh):
        results = lower_fun(lambda *a: eval_jaxpr(jaxpr, (), *a))(inner, *args)
    ctx.set_tokens_out(inner.tokens_out)
    return results


_sealed_p.def_effectful_abstract_eval(_abstract)
jax_names.register_lowering(_sealed_p, _lowered)
jax_names.register(_sealed_p, _jvp, "ad.primitive_jvps")
jax_names.register(_sealed_p, _transpose, "ad.primitive_transposes")
jax_names.register(_sealed_p, _prune, "partial_eval.dce_rules")
jax_names.register_batching(_sealed_p, _batch)
