"""Symbols gathered into one of LLVM's modules."""

from collections.abc import Iterable, Sequence
from typing import Any

from .writer import Symbol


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


def parsed(target: Any, symbols: Sequence[Symbol], context: Any = None) -> Any:
    """A checked module, in a context of its own, so that any thread may compile it."""
    from llvmlite import binding

    defined = {symbol.name for symbol in symbols}
    others = {n.declaration for symbol in symbols for n in symbol.needs if n.name not in defined}
    text = "\n".join([*sorted(others), *(symbol.text for symbol in symbols)])
    module = binding.parse_assembly(text, context or binding.create_context())
    module.triple, module.data_layout = target.triple, str(target.target_data)
    try:
        module.verify()
    except RuntimeError:
        module.close()  # The collector might free the context first.
        raise
    return module
