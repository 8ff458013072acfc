"""The users' functions that a tracker began with, which it keeps whatever they read later."""

import dataclasses
from typing import Any

import numpy as np

from ...compiler.calls.float64 import is_widened, widening
from ...compiler.calls.snapshot import Call, Snapshot, Trace, holds_users_code, precision, recording
from ...compiler.devices import precise_jit
from ...data.timeline import Rows
from .advance import advance, observation_size, shown


@precise_jit
def _rehearse(pair: Any, key: Any, row: Rows) -> None:
    y = np.zeros(observation_size(shown(pair[0]), row))
    advance(pair, key, advance(pair, key, None, y, row).progress, y, row)


@dataclasses.dataclass(frozen=True)
class _Version:
    precision: Any
    digests: Any = dataclasses.field(hash=False)


class Pinned(Snapshot):
    """A snapshot that is part of a tracker's structure. Two differ if their functions are known to.

    Attributes:
        digests: What a step's functions compute, for each precision in which they were rehearsed.
        takes_float64: False once the functions have proved to be written for float32 alone.
    """

    def __init__(self) -> None:
        super().__init__()
        self.digests, self.takes_float64 = dict[Any, Any](), True

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pinned) and all(
            other.digests.get(key, own) == own for key, own in self.digests.items()
        )

    def __hash__(self) -> int:
        return 0

    def version(self, pair: Any) -> _Version:
        """Equal for two trackers only if they can share a quick step."""
        digests = holds_users_code(shown(pair)) and self.digests.get(precision(), object())
        return _Version(precision(), digests)

    def rehearsed(self, pair: Any, key: Any, row: Rows) -> "Pinned":
        """A copy with all that steps with rows like this one will call."""
        if not holds_users_code(shown(pair)):
            return self
        new, sources = Pinned(), dict[Call, Trace]()
        new.traces, new.takes_float64 = dict(self.traces), self.takes_float64
        with new.in_use(), recording(sources):
            _rehearse(pair, key, row)
        new.digests[precision()] = [trace.digest for trace in sources.values()]
        if is_widened():
            # Under `jit` the tracker will go on in float32.
            with widening(False):
                new.digests[precision()] = [new[call.in_present_dtype()].digest for call in sources]
        return new
