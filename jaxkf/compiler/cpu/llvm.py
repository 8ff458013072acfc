"""Compiling symbols with llvmlite, and loading them into this process for good."""

import ctypes
import functools
import platform
import threading
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from ..devices import cores
from ..ir.module import closure, parsed
from ..ir.writer import Machine, Symbol

# Loaded code stays, since an executable may call it at any time. Each library takes a few of the
# process's memory mappings, of which Linux allows 65,530.
_MOST_LIBRARIES = 6_000
_MOST_COMPILERS = 4  # threads


def assemble(target: Any, module: Any) -> bytes:
    """An object file. No pass runs before the code generator: the graph is simplified already."""
    from llvmlite.binding import ffi

    # llvmlite holds one lock through every call, which would stop the parsing of the next module.
    # LLVM needs none for a context and a target that no other thread uses.
    emit = getattr(ffi.lib.LLVMPY_TargetMachineEmitToMemory, "_cfn", None)
    with module, ffi.OutputString() as error:
        if emit is None:
            return target.emit_object(module)
        if not (image := emit(target, module, 1, error)):
            raise RuntimeError(str(error))
    try:
        return ctypes.string_at(
            ffi.lib.LLVMPY_GetBufferStart(image), ffi.lib.LLVMPY_GetBufferSize(image)
        )
    finally:
        ffi.lib.LLVMPY_DisposeMemoryBuffer(image)


class Loader:
    """Code is generated on other threads, while the caller goes on."""

    def __init__(self) -> None:
        from llvmlite import binding

        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        features, is_windows = binding.get_host_cpu_features(), platform.system() == "Windows"
        vector_bytes = 64 if features.get("avx512f") else 32 if features.get("avx") else 16
        is_x86 = binding.get_process_triple().startswith("x86")
        self.machine = Machine(
            vector_bytes, 16 if is_x86 and vector_bytes < 64 else 32, platform.system()
        )
        self._new_target = functools.partial(
            binding.Target.from_triple(binding.get_process_triple()).create_target_machine,
            cpu=binding.get_host_cpu_name(),
            features=features.flatten(),
            reloc="default" if is_windows else "pic",
            codemodel="jitdefault" if is_windows else "small",
            jit=True,
        )
        self._own = threading.local()
        # Small code reaches 2 GB. JITLink keeps an object's code and constants together, where the
        # default linker maps them apart, and aborts the process if they land further off than that.
        self._jit = binding.create_lljit_compiler(use_jit_link=not is_windows)
        self._builder = binding.JITLibraryBuilder
        self._is_in_process = binding.address_of_symbol
        self._libraries: dict[str, Future[Any]] = {}  # by the name of each symbol in them
        self._count = 0
        self._compilers = ThreadPoolExecutor(min(cores(), _MOST_COMPILERS), "jaxkf_compiler")
        self._lock = threading.Lock()

    def start(self, symbols: Sequence[Symbol], in_haste: bool = False) -> None:
        """Begin to load these, with all that they need. Faulty text raises at once.

        `in_haste` they compile much sooner, and run slower.
        """
        with self._lock:
            self._submit(closure(symbols, self._libraries), 0 if in_haste else 1)

    def library(self, symbol: Symbol) -> Future[Any]:
        """What will hold the symbol's address under its name."""
        self.start([symbol])
        return self._libraries[symbol.name]

    def address(self, symbol: Symbol) -> int:
        """Where the symbol is loaded, once it is."""
        return self.library(symbol).result()[symbol.name]

    def _target(self, level: int) -> Any:
        targets = vars(self._own).setdefault("targets", {})
        if level not in targets:
            targets[level] = self._new_target(opt=level)
        return targets[level]

    def _submit(self, symbols: Sequence[Symbol], level: int) -> None:
        if not symbols:
            return
        if self._count >= _MOST_LIBRARIES:
            raise RuntimeError("this process has compiled too many different loops")
        # Once XLA has the call, it is too late to find that the kernel cannot be linked.
        for name in {n.name for symbol in symbols for n in symbol.needs if not n.text}:
            if not self._is_in_process(name):
                raise RuntimeError(f"the C library has no `{name}`")
        needed = {n.name for symbol in symbols for n in symbol.needs} & self._libraries.keys()
        imports = {name: self._libraries[name] for name in needed}
        names, self._count = [symbol.name for symbol in symbols], self._count + 1
        job = parsed(self._target(level), symbols), level, names, imports, f"jaxkf_{self._count}"
        if threading.main_thread().is_alive():
            library = self._compilers.submit(self._load, *job)
        else:  # The interpreter is exiting, and pools take no more work.
            library = Future()
            library.set_result(self._load(*job))
        self._libraries.update(dict.fromkeys(names, library))

    def _load(
        self, module: Any, level: int, names: list[str], imports: dict[str, Future[Any]], title: str
    ) -> Any:
        builder = self._builder().add_object_img(assemble(self._target(level), module))
        builder.add_current_process()
        for name, library in imports.items():  # Each was submitted, and so begun, before this.
            builder.import_symbol(name, library.result()[name])
        for name in names:
            builder.export_symbol(name)
        linked = builder.link(self._jit, title)
        # Not even the interpreter's exit may unload it: XLA's threads may still be running it.
        linked.detach()
        self._jit._owned = True
        return linked
