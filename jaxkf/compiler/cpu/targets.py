"""The names by which XLA calls kernels.

XLA needs a target's address before it compiles the program around it. So handlers are made ahead,
each with an empty slot, and the program and its kernels compile side by side.
"""

import ctypes
import itertools
import threading
from concurrent.futures import Future
from typing import Any

import jax

from ..ir.kernel import Kernel
from ..ir.writer import Symbol
from .handler import FAILED, SLOT, handler
from .llvm import Loader

_HANDLERS_AT_ONCE = 24
# A serialised executable holds only the name, which is all that XLA's error shows in a new process.
_CURE = (
    "__exists_only_in_the_process_that_compiled_it__to_serialize_compile_with_JAXKF_FUSE_set_to_0"
)


class _Slot(ctypes.Structure):
    _fields_ = [(name, ctypes.c_uint64) for name in SLOT]


class Targets:
    def __init__(self, loader: Loader) -> None:
        self._loader, self._lock, self._numbers = loader, threading.Lock(), itertools.count()
        self._registered: set[str] = set()
        self._spare = self._new_handlers()

    def _new_handlers(self) -> list[tuple[Symbol, Symbol]]:
        loader = self._loader
        pairs = [handler(loader.machine, next(self._numbers)) for _ in range(_HANDLERS_AT_ONCE)]
        loader.start([entry for entry, _ in pairs], in_haste=True)
        return pairs

    def name(self, kernel: Kernel, in_haste: bool) -> str:
        """The kernel's target. A call of it waits until the kernel has been compiled."""
        # With a name of its own in haste, so that a long run of the loop gets the better code.
        function = kernel.function.twin() if in_haste else kernel.function
        name = f"jaxkf_handler_{function.name}_{kernel.scratch}_{kernel.lanes}{_CURE}"
        with self._lock:
            if name in self._registered:
                return name
            self._spare = self._spare or self._new_handlers()
            self._loader.start(function.needs)
            self._loader.start([function], in_haste)
            address, place = map(self._loader.address, self._spare.pop())
            slot = _Slot.from_address(place)
            slot.bytes, slot.lanes = kernel.scratch, kernel.lanes

            def fill(done: Future[Any]) -> None:
                slot.run = FAILED if done.exception() else done.result()[function.name]

            self._loader.library(function).add_done_callback(fill)
            capsule = jax.ffi.pycapsule(ctypes.CFUNCTYPE(None)(address))
            jax.ffi.register_ffi_target(name, capsule, platform="cpu")
            self._registered.add(name)
        return name
