"""Whether a checkpoint belongs to a call.

The data, the key and the options are compared by a digest. The model, the method, the loss and the
penalty are compared by what they compute: the losses that the file records must come out again. So
no class's fields or arithmetic need stay as they are for a file's sake.
"""

import hashlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..objectives.problem import Problem
from . import descent
from .checkpoint import CURE, FORMAT_1, FORMAT_2, Checkpoint, plain
from .history import Record

Validate = Callable[[np.ndarray], float] | None


def _digest(tree: Any) -> str:
    """Of a tree's numbers and strings. Functions differ from one process to the next."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree, is_leaf=lambda node: node is None):
        array = plain("" if leaf is None or callable(leaf) else leaf)
        digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


def _are_close(problem: Problem, found: Any, recorded: Any, first_loss: float) -> bool:
    """But for another machine's rounding, which a random method's discrete choices magnify."""
    share = 1e-2 if problem.pair[1].needs_key else 1e-4
    least = problem.observations or 1e-3 * abs(first_loss)
    return np.allclose(found, recorded, rtol=share, atol=share * least)


def _has_same_losses(problem: Problem, record: Record, key: Any, validate: Validate) -> bool:
    """At the record's best points. Much that shapes a loss has no effect at the start."""
    if record.best.shape != problem.start.shape or record.has_scores != (validate is not None):
        return False
    keys = descent.split_key(key)[1]
    found, recorded = [problem.judge(record.best, keys)], [record.best_loss]
    record.validate = validate
    if validate is not None and record.choice.score < np.inf:
        found, recorded = [*found, validate(record.choice.point)], [*recorded, record.choice.score]
    return _are_close(problem, found, recorded, record.history[0])


def _has_same_optimizer(
    problem: Problem, record: Record, optimizer: Any, key: Any, is_newton: bool
) -> bool:
    """For format 1, whose digest covered private arrays and so cannot be taken again."""
    if is_newton:
        return not record.solver and bool(np.all(np.diff(record.history) <= 0))
    if not descent.can_resume(problem, record, optimizer):
        return False
    if optimizer is None:  # whose schedule depends on `iterations`, which may change
        return True
    first = record.history[:4]
    # The gains, since a small learning rate hardly moves the loss itself.
    found = descent.first_losses(problem, optimizer, key, len(first) - 1)
    noise = 10 * problem.noise(first[0]) + 1e-2 * abs(first[0]) * problem.pair[1].needs_key
    return np.allclose(np.diff(found), np.diff(first), rtol=0.05, atol=noise)


def open_checkpoint(
    path: Any,
    call: Any,
    problem: Problem,
    first_loss: float,
    validate: Validate,
    optimizer: Any,
    key: Any,
    is_newton: bool,
) -> Checkpoint:
    """The file at `path`, begun afresh or brought to format 2. That of another run is refused.

    `call` holds the user's data, and the arguments that say which loss to take of them.
    """
    file, steps = Checkpoint(path), optimizer
    if optimizer is not None and not is_newton:
        steps = descent.signature(optimizer, problem.rounded(problem.start))
    header = {
        "format": FORMAT_2,
        "call": _digest((call, key, is_newton, steps)),
        "start": problem.start,
        "first_loss": first_loss,
    }

    def is_same_run(saved: dict[str, Any]) -> bool:
        if not np.isclose(saved["first_loss"], first_loss, rtol=1e-5, atol=0):
            return False
        if saved["format"] == FORMAT_2 and not (
            saved["call"] == header["call"]
            and saved["start"].shape == problem.start.shape
            and np.allclose(saved["start"], problem.start, rtol=1e-5, atol=1e-6)
        ):
            return False
        if 0 not in file.states:
            return True
        record = Record("", problem.start, 0, False)
        record.restore(file.states[0])
        return _has_same_losses(problem, record, key, validate) and (
            saved["format"] != FORMAT_1
            or _has_same_optimizer(problem, record, optimizer, key, is_newton)
        )

    if file.header and not is_same_run(file.header):
        raise ValueError(
            f"the checkpoint {file.path} belongs to another run: the data, the model, its "
            f"starting values, the key or an option differs. {CURE}"
        )
    file.header = header
    # A path that cannot be written should fail now, and not after hours.
    file.write()
    return file
