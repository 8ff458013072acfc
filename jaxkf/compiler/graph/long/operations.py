"""The operations that act along the long axis.

"total_add", "total_max" and so on reduce it; the largest and the least pass over NaN, which is five
times quicker. "running" is a cumulative sum. "take" reads a wide node at a wide position, and
"pick" at one position. "tally" is the transpose of "take": it adds each point's value at that
point's position. Positions lie within the axis.
"""

from ..nodes import INT, Graph, NotScalar

TOTALS = {f"total_{op}": op for op in ("add", "max", "min", "and", "or")}
IN_TURN = {"running", "tally"}  # which visit one point after another
OPERATIONS = {*TOTALS, *IN_TURN, "take", "pick", "position"}


def total(graph: Graph, op: str, name: int) -> int:
    dtype = graph.dtype(name)
    if f"total_{op}" not in TOTALS:
        raise NotScalar(f"it reduces its long axis by `{op}`")
    if name in graph.wide:
        return graph.operation(f"total_{op}", (name,), dtype)
    return graph.apply("mul", name, graph.constant(graph.long, dtype)) if op == "add" else name


def take(graph: Graph, name: int, place: int) -> int:
    if name not in graph.wide or place == graph.position():
        return name
    op = "take" if place in graph.wide else "pick"
    return graph.operation(op, (name, graph.convert(place, INT)), graph.dtype(name))


def tally(graph: Graph, name: int, place: int) -> int:
    place, dtype = graph.convert(place, INT), graph.dtype(name)
    if graph.value(name) == 0:
        return name
    return graph.operation("tally", (name, place), dtype)


def apply(graph: Graph, op: str, *args: int) -> int:
    """One of `OPERATIONS`."""
    if op in TOTALS:
        return total(graph, TOTALS[op], *args)
    if op == "running":
        return graph.operation(op, args, graph.dtype(args[0]))
    return (
        graph.position() if op == "position" else (tally if op == "tally" else take)(graph, *args)
    )


def transposed(graph: Graph, op: str, change: int, args: list[int]) -> int:
    """What flows back to the first argument of a linear operation, at each point."""
    if op == "pick":
        is_here = graph.apply("eq", graph.position(), args[1])
        return graph.select(is_here, graph.constant(0, graph.dtype(change)), change)
    if op in ("take", "tally"):
        return (tally if op == "take" else take)(graph, change, args[1])
    if op == "running":
        later = graph.apply("sub", total(graph, "add", change), apply(graph, op, change))
        return graph.apply("add", later, change)
    return change
