"""Arrays of names that step regularly through one block, and so can be read in place."""

import functools

import numpy as np

Nodes = np.ndarray  # names, in the shape of the array that they stand for
# Entry k of the block at node b has the name (b + 1) * ENTRY + k.
ENTRY = 1 << 32


def entries(block: int, size: int) -> Nodes:
    """A block's names. No other array both owns its memory and is read-only."""
    names = np.arange((block + 1) * ENTRY, (block + 1) * ENTRY + size)
    names.flags.writeable = False
    return names


def is_view(names: Nodes) -> bool:
    """Whether NumPy made it from `entries` without a copy, so that its names need not be read."""
    owner = names if names.base is None else names.base
    return isinstance(owner, np.ndarray) and owner.flags.owndata and not owner.flags.writeable


def strides(names: Nodes) -> tuple[int, ...] | None:
    """The steps through memory along each axis, if the array is a regular view of one block."""
    first = names.item(0)
    if first < ENTRY:
        return None
    if is_view(names):
        axes = zip(names.strides, names.shape, strict=True)
        return tuple(step // names.itemsize if size > 1 else 1 for step, size in axes)
    corner = [0] * names.ndim
    steps = tuple(
        names.item(*corner[:axis], 1, *corner[axis + 1 :]) - first if size > 1 else 1
        for axis, size in enumerate(names.shape)
    )
    last = sum(step * (size - 1) for step, size in zip(steps, names.shape, strict=True))
    if names.item(-1) != first + last or max(map(abs, steps), default=0) >= ENTRY // 2:
        return None
    return steps if (names - first == _offsets(names.shape, steps)).all() else None


@functools.lru_cache(maxsize=64)
def _offsets(shape: tuple[int, ...], steps: tuple[int, ...]) -> Nodes:
    return np.asarray(
        sum(step * index for step, index in zip(steps, np.indices(shape), strict=True))
    )


def is_uniform(names: Nodes) -> bool:
    if names.item(0) != names.item(-1):
        return False
    return not any(names.strides) or bool((names == names.item(0)).all())
