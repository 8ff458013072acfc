"""A method's start and step, traced and reduced to one graph of scalar operations."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

from ..compiler.body import like
from ..compiler.graph import INT, Graph, Nodes, NotScalar
from ..compiler.graph.blocks import constants, each
from ..compiler.graph.program import inputs, plain_dtype
from ..compiler.graph.scalarize import scalarize
from ..data.timeline import Instant, Rows, instant_at
from ..gaussian import with_infinities
from ..inference.blur import is_blurred
from ..inference.step import check_width, filter_step, first_status, step_fault
from ..linalg import diagonal
from ..methods.gain_tables.base import TableFilter
from ..methods.protocol import Estimate, Method
from ..models import AbstractModel
from ..models.learnable import resolved
from .tunable import with_tunable

MAX_SIZE = 128
MAX_OPERATIONS = 1_000_000


class Trace(NamedTuple):
    """Everything after `defaults` is a pytree of arrays of its nodes."""

    graph: Graph
    prior_mean: np.ndarray
    defaults: dict[str, np.ndarray]  # of `tunable`
    start_mean: Nodes  # the argument of the start
    tunable: dict[str, Nodes]  # arguments of the start and of a step
    start_state: Any
    start_outputs: dict[str, Nodes]
    state: Any  # from here to `row`, the arguments of a step
    steps: Nodes
    y: Nodes
    row: Rows
    predicted: Any
    innovation: Nodes | None
    new_state: Any
    outputs: dict[str, Nodes]
    status: Nodes
    own_status: Nodes | None  # the method's share of `status`


def _call(graph: Graph, function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, for pytrees of nodes. What is not an array passes through as it is."""
    arrays, rest = eqx.partition(args, eqx.is_array)
    leaves, tree = jax.tree.flatten(arrays)
    others = []

    def flat(*leaves: Any) -> list[Any]:
        result = function(*eqx.combine(jax.tree.unflatten(tree, leaves), rest))
        found, other = eqx.partition(result, eqx.is_array)
        others.extend([jax.tree.structure(found), other])
        return jax.tree.leaves(found)

    dtypes = [graph.nodes[leaf.flat[0]].dtype if leaf.size else INT for leaf in leaves]
    closed = jax.make_jaxpr(flat)(*map(jax.ShapeDtypeStruct, map(np.shape, leaves), dtypes))
    # What nothing reads must neither fill the graph nor be refused.
    needed, _ = dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)
    consts = [constants(graph, const, plain_dtype(const)) for const in closed.consts]
    results = scalarize(graph, needed, leaves, consts)
    return eqx.combine(jax.tree.unflatten(others[0], results), others[1])


def _reported(estimate: Estimate, wanted: Sequence[str] | None, method: Method) -> dict[str, Any]:
    own = ("mean", "cov", "log_likelihood", "innovation", "innovation_cov")
    found = estimate.extras | {name: getattr(estimate, name) for name in own}
    found = {name: value for name, value in found.items() if eqx.is_array(value)}
    for name in wanted or ():
        if name not in found:
            raise ValueError(
                f"`outputs` may name what {type(method).__name__} reports, which is "
                f"{', '.join(map(repr, found))}; got {name!r}"
            )
    names = ("mean", *(("cov",) if wanted is None else wanted))
    return {name: found[name] for name in names if name in found}


def _status(now: Instant, estimate: Estimate, y: Any, seen: Any, reported: dict[str, Any]) -> Any:
    """As in `filter`, but without what is not reported, and with no sum to find a NaN."""
    judged = [estimate.mean, reported.get("log_likelihood")]
    if estimate.cov is not None:
        variances = diagonal(estimate.cov)
        judged.append(jnp.where(variances > 0, 0, variances) if now.model.is_diffuse else variances)
    finite = jnp.isfinite(jnp.hstack(jax.tree.leaves(judged))).all()
    blurred = is_blurred(now, y, seen, estimate)
    return first_status(estimate, step_fault(now, estimate.mean, y), ~finite, blurred)


def trace(
    model: AbstractModel,
    method: Method,
    dtype: np.dtype,
    row: Rows,
    wanted: Sequence[str] | None,
    defaults: dict[str, np.ndarray],
) -> Trace:
    """Trace a step that equals `Tracker.step`. Only the shapes and dtypes of `row` matter."""
    graph = Graph(MAX_OPERATIONS, precompute=True)

    def fresh(tree: Any) -> Any:
        return jax.tree.map(lambda value: inputs(graph, like(value)), tree)

    def prepare(model: AbstractModel, method: Method, row: Rows, tunable: Any) -> Any:
        model, method = with_tunable((model, method), tunable)
        model = model.resolved(dtype)
        first = instant_at(model, jnp.int32(0), row)
        width = first.model.observation_size(first.step)
        check_width("y", first, width)
        if max(model.state_size, width) > MAX_SIZE:
            raise NotScalar(
                f"it has {model.state_size} states and {width} observed components, and the limit "
                f"is {MAX_SIZE} of each"
            )
        method = resolved(method, dtype).prepare(*first)
        method = method.frugal() if isinstance(method, TableFilter) else method
        return model, method, model.prior()[0], width

    def start(model: AbstractModel, method: Method, mean: Any, row: Rows) -> Any:
        model = model.with_arrays({"m0": mean})
        state = jax.tree.map(jnp.asarray, method.init(*instant_at(model, jnp.int32(0), row)))
        return state, with_infinities(model.prior()[1], model.vague_prior())

    def step(model: AbstractModel, method: Method, old: Any, index: Any, y: Any, row: Rows) -> Any:
        now, (y, seen) = instant_at(model, index, row), model.observations.split(y)
        is_first = None if model.predict_first else index <= 0
        predicted, new, estimate, _ = filter_step(
            method, old, now, y, seen, into=now, is_first=is_first, checked=False, branches=False
        )
        reported = _reported(estimate, wanted, method)
        reported["mean"] = model.wrap_state(reported["mean"])
        if "innovation" in reported:
            reported["innovation"] = jnp.where(seen, reported["innovation"], jnp.nan)
        status = _status(now, estimate, y, seen, reported)
        return jax.tree.map(
            jnp.asarray, (predicted, estimate.innovation, new, reported, status, estimate.status)
        )

    if model.state_size > MAX_SIZE:
        raise NotScalar(f"it has {model.state_size} states, and the limit is {MAX_SIZE}")
    fixed = jax.tree.map(
        lambda leaf: constants(graph, leaf, plain_dtype(leaf)) if eqx.is_array(leaf) else leaf,
        (model, method),
    )
    first_row, tunable = fresh((row, defaults))
    model, method, prior_mean, width = _call(graph, prepare, *fixed, first_row, tunable)
    start_mean = inputs(graph, jax.ShapeDtypeStruct(prior_mean.shape, dtype))
    start_state, start_cov = _call(graph, start, model, method, start_mean, first_row)

    state = jax.tree.map(
        lambda nodes: each(lambda node: graph.input(graph.nodes[node].dtype), nodes), start_state
    )
    index, y = fresh((np.int32(0), np.zeros(width, dtype)))
    arguments = state, index, y, fresh(row)
    results = _call(graph, step, model, method, *arguments)
    outputs = results[3]
    start_outputs = {
        name: each(lambda node: graph.constant(0, graph.nodes[node].dtype), nodes)
        for name, nodes in outputs.items()
    } | {"mean": start_mean, "cov": start_cov}
    if not graph.live(flatten(start_state, results)).isdisjoint(flatten(first_row)):
        raise NotScalar("its start depends on the first step's inputs or time")
    if None in (means := [graph.value(node) for node in prior_mean]):
        raise ValueError("`tunable` cannot name `m0`: give another mean to NAME_init_at")
    starting = start_mean, tunable, start_state, start_outputs
    return Trace(graph, np.array(means), defaults, *starting, *arguments, *results)


def flatten(*trees: Any) -> list[int]:
    """All the nodes of some pytrees."""
    return [node for nodes in jax.tree.leaves(trees) for node in np.ravel(nodes).tolist()]
