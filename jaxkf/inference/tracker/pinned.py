"""The users' functions that a tracker began with, which it keeps whatever they read later."""

import contextlib
from typing import Any

import numpy as np

from ...compiler.calls.float64 import is_widened, widening
from ...compiler.calls.snapshot import Call, Snapshot, Trace, holds_users_code, recording
from ...compiler.devices import precise_jit
from ...data.timeline import Rows
from .advance import advance, observation_size, shown


@precise_jit
def _rehearse(pair: Any, key: Any, row: Rows) -> None:
    y = np.zeros(observation_size(shown(pair[0]), row))
    advance(pair, key, advance(pair, key, None, y, row).progress, y, row)


class Pinned(Snapshot):
    """A snapshot that is part of a tracker's structure, and so equals one that computes the same.

    Attributes:
        takes_float64: False once the functions have proved to be written for float32 alone.
    """

    def __init__(self) -> None:
        super().__init__()
        self.digests, self.takes_float64 = list[Any](), True

    @staticmethod
    def unknown(pair: Any) -> "Pinned":
        """One that pins each function when it is first called, and so can equal no other."""
        pinned = Pinned()
        pinned.digests = [object()] * holds_users_code(shown(pair))
        return pinned

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pinned) and (self is other or self.digests == other.digests)

    def __hash__(self) -> int:
        return 0

    def rehearsed(self, pair: Any, key: Any, row: Rows) -> "Pinned":
        """A copy with all that steps with rows like this one will call."""
        if not holds_users_code(shown(pair)):
            return self
        new, sources = Pinned(), dict[Call, Trace]()
        new.traces, new.takes_float64 = dict(self.traces), self.takes_float64
        with new.in_use(), recording(sources):
            _rehearse(pair, key, row)
        # Under `jit` a tracker goes on in float32, and may have begun in it.
        with widening(False) if is_widened() else contextlib.nullcontext():
            new.digests = [new[call.in_present_dtype()].digest for call in sources]
        return new
