"""Compiling symbols with llvmlite, and loading them into this process for good."""

import functools
import platform
import threading
from collections.abc import Iterable, Sequence
from typing import Any

from .writer import Machine, Symbol

# Loaded code stays, since an executable may call it at any time. Each library takes a few of the
# process's memory mappings, of which Linux allows 65,530.
_MOST_LIBRARIES = 6_000


def closure(roots: Iterable[Symbol], without: Any = ()) -> list[Symbol]:
    """`roots` and all they need that is ours to define, but for the names in `without`."""
    found: dict[str, Symbol] = {}
    pending = list(roots)
    while pending:
        symbol = pending.pop()
        if symbol.text and symbol.name not in found and symbol.name not in without:
            found[symbol.name] = symbol
            pending.extend(symbol.needs)
    return list(found.values())


def assemble(target: Any, symbols: Sequence[Symbol]) -> bytes:
    """An object file. No pass runs before the code generator: the graph is simplified already."""
    from llvmlite import binding

    defined = {symbol.name for symbol in symbols}
    others = {n.declaration for symbol in symbols for n in symbol.needs if n.name not in defined}
    text = "\n".join([*sorted(others), *(symbol.text for symbol in symbols)])
    with binding.create_context() as context, binding.parse_assembly(text, context) as module:
        module.triple, module.data_layout = target.triple, str(target.target_data)
        module.verify()
        return target.emit_object(module)


class Loader:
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
        self._target = functools.cache(
            lambda level: binding.Target.from_triple(
                binding.get_process_triple()
            ).create_target_machine(
                cpu=binding.get_host_cpu_name(),
                features=features.flatten(),
                opt=level,
                reloc="default" if is_windows else "pic",
                codemodel="jitdefault" if is_windows else "small",
                jit=True,
            )
        )
        # Small code reaches 2 GB. JITLink keeps an object's code and constants together, where the
        # default linker maps them apart, and aborts the process if they land further off than that.
        self._jit = binding.create_lljit_compiler(use_jit_link=not is_windows)
        self._builder = binding.JITLibraryBuilder
        self._addresses: dict[str, int] = {}
        self._libraries: list[Any] = []
        self._lock = threading.Lock()

    def address(self, symbol: Symbol, in_haste: Sequence[Symbol] = ()) -> int:
        """Where `symbol` is loaded. Those `in_haste` compile much sooner, and run slower."""
        with self._lock:
            missing = closure([symbol], self._addresses)
            self._load([other for other in missing if other not in in_haste], 1)
            self._load([other for other in missing if other in in_haste], 0)
            return self._addresses[symbol.name]

    def _load(self, symbols: Sequence[Symbol], level: int) -> None:
        if not symbols:
            return
        if len(self._libraries) >= _MOST_LIBRARIES:
            raise RuntimeError("this process has compiled too many different loops")
        builder = self._builder().add_object_img(assemble(self._target(level), symbols))
        builder.add_current_process()
        for name in {n.name for symbol in symbols for n in symbol.needs} & self._addresses.keys():
            builder.import_symbol(name, self._addresses[name])
        for symbol in symbols:
            builder.export_symbol(symbol.name)
        library = builder.link(self._jit, f"jaxkf_{len(self._libraries)}")
        # Not even the interpreter's exit may unload it: XLA's threads may still be running it.
        library.detach()
        self._jit._owned = True
        self._libraries.append(library)
        self._addresses.update({symbol.name: library[symbol.name] for symbol in symbols})
