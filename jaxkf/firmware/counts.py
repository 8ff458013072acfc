"""What a step of a filter costs."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from ..compiler.c.routine import Routine
from ..compiler.calls.snapshot import with_snapshot
from ..methods.default import choose_method
from ..methods.protocol import Method
from ..models import AbstractModel
from ..models.checks import check_choice
from .program import Program
from .reduction import real_type, reduce_filter


@dataclasses.dataclass(frozen=True)
class Cost:
    """The operations in one step of the code that `export_c` writes, its checks included.

    Both sides of every choice are counted, so the code does at most this much.

    Attributes:
        multiplications: Of floats.
        additions: Of floats, subtractions included.
        divisions: Of floats.
        functions: Calls such as `sqrt`, `sin`, `pow` and `floor`.
        other: Comparisons, choices, lookups, changes of sign, and all work on integers.
        memory: The numbers in the filter's state struct. A step's local values are not counted.
        constants: The entries of lookup tables, and the other distinct numbers in the step.
    """

    multiplications: int
    additions: int
    divisions: int
    functions: int
    other: int
    memory: int
    constants: int


def count(program: Program, routine: Routine) -> Cost:
    graph, tables, numbers = routine.graph, set(), set()
    for node in (graph.nodes[name] for name in routine.live()):
        fixed = [arg for arg in node.args if graph.value(arg) is not None]
        if node.op == "select" and len(fixed) == len(node.args) - 1 > 2:
            tables.add(node.args[1:])
        else:
            numbers.update(fixed)
    counts = routine.counts()
    return Cost(
        counts["multiplications"],
        counts["additions"],
        counts["divisions"],
        counts["functions"],
        counts["other"],
        memory=1 + sum(math.prod(field.shape) for field in program.fields),
        constants=len(numbers) + sum(map(len, tables)),
    )


@with_snapshot
def cost(
    model: AbstractModel,
    method: Method | None = None,
    *,
    u: Any = None,
    times: bool = False,
    outputs: Sequence[str] | None = None,
    worst: bool = False,
) -> Cost:
    """Count the scalar operations of one step: a prediction and an update.

    The model's numbers are folded in, so its zeros and ones cost nothing, and what is computed
    twice counts once.

    Args:
        model: The model.
        method: As in `filter`.
        u: As in `export_c`.
        times: As in `export_c`.
        outputs: As in `export_c`.
        worst: Count the code that also handles the first step, gaps and a diffuse start. By
            default the count is for any other step.
    """
    check_choice("worst", worst, (False, True))
    method = choose_method(model, method)
    program = reduce_filter(model, method, real_type(model, None), u, times, outputs)
    return count(program, program.general if worst else program.usual()[0])
