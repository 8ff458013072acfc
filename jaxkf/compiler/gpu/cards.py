"""Whether the cards of this process may be given kernels."""

import functools
import os
import threading
from typing import Any

import jax
import numpy as np

from ..devices import default_device
from ..ir.trial import try_out
from .call import launched

_USUAL_ROOM, _ROOMS = 2**14, (2**10, 2**16)
_USUAL_FRACTION, _THREADS_A_CORE = 0.75, 2048
_trying = threading.Lock()


def cards() -> list[Any]:
    """One of each kind, since JAX takes most of the memory of any card that it uses."""
    try:
        found = jax.local_devices(backend="cuda")
    except RuntimeError:
        return []
    chosen = default_device()
    ordered = sorted(found, key=lambda card: card == chosen)
    return list({card.device_kind: card for card in ordered}.values())


def room(card: Any) -> int:
    """The local memory that a thread may have, in bytes.

    The driver sets it aside for every thread that the card can hold, from what JAX has left.
    """
    share = (card.memory_stats() or {}).get("bytes_limit")
    if not (share and hasattr(card, "core_count")):
        return _USUAL_ROOM
    given = os.getenv("XLA_CLIENT_MEM_FRACTION") or os.getenv("XLA_PYTHON_CLIENT_MEM_FRACTION")
    fraction = float(given or _USUAL_FRACTION)
    # Whoever lowers JAX's share wants the rest for other programs.
    spare = 0.75 * share / fraction * (1 - max(fraction, _USUAL_FRACTION))
    return int(np.clip(spare / (card.core_count * _THREADS_A_CORE), *_ROOMS))


@functools.cache
def _obstacle(card: Any, dtype: np.dtype) -> str | None:
    try:
        try_out(functools.partial(launched, room=_USUAL_ROOM), card, dtype, length=5)
    except Exception as error:
        return f"its GPU back end cannot be used on this {card.device_kind} ({str(error)[:300]})"
    return None


def gpu_obstacle(dtype: np.dtype) -> str | None:
    """Why no loop in this dtype can be a kernel on the cards, if so."""
    with _trying:
        return next(filter(None, (_obstacle(card, dtype) for card in cards())), None)
