"""The public interface as lines of text, one for each thing that a program can lean on.

At a release, `python -m tests.released.interface` adds what is new to `interface.txt`.
"""

import argparse
import contextlib
import dataclasses
import enum
import inspect
from pathlib import Path
from unittest import mock

import jaxkf as kf
from jaxkf import cli

RELEASED = Path(__file__).with_name("interface.txt")
# What a model offers a method. Its other members serve the library itself.
MODEL_MEMBERS = [
    "prior",
    "move",
    "observe",
    "process_noise",
    "observation_noise",
    "linearize_move",
    "linearize_observation",
    "draw_move",
    "normals_per_move",
    "wrap_state",
    "wrap_observation",
    "state_size",
    "observation_size",
    "replace",
]


def _arguments(name, function):
    for position, argument in enumerate(inspect.signature(function).parameters.values()):
        if argument.name == "self" or argument.name.startswith("_"):
            continue
        yield f"{name}({argument.name})"
        if argument.kind <= argument.POSITIONAL_OR_KEYWORD:
            yield f"{name}({argument.name}) at {position}"
        default = argument.default
        if default is not argument.empty:
            plain = isinstance(default, bool | int | float | str | tuple | None)
            yield f"{name}({argument.name}) = {repr(default) if plain else '...'}"
        elif argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            yield f"{name}({argument.name}) required"


def _is_ours(owner):
    return owner.__module__.startswith("jaxkf")


def _members(name, cls):
    if issubclass(cls, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in cls)
    elif inspect.isfunction(cls.__init__):
        yield from _arguments(name, cls.__init__)
    for base in cls.__mro__[1:]:
        if base is kf.Method or base.__module__ == "builtins":
            yield f"{name} is a {base.__name__}"
    if dataclasses.is_dataclass(cls):
        yield from (f"{name}.{f.name}" for f in dataclasses.fields(cls) if f.name[0] != "_")
    members = {key for owner in filter(_is_ours, cls.__mro__) for key in vars(owner)}
    if issubclass(cls, kf.Method) and cls is not kf.Method:
        members -= {key for owner in filter(_is_ours, cls.__mro__[1:]) for key in vars(owner)}
        members = {k for k in members if inspect.ismethod(getattr(cls, k, None)) or k == "gains"}
    elif hasattr(cls, "slots"):
        members = MODEL_MEMBERS
    for key in members:
        if key[0] != "_" and hasattr(cls, key):
            yield f"{name}.{key}"
            if callable(getattr(cls, key)):
                yield from _arguments(f"{name}.{key}", getattr(cls, key))


def _names(prefix, module):
    for key in module.__all__:
        name, value = f"{prefix}.{key}", getattr(module, key)
        yield name
        if inspect.ismodule(value):
            yield from _names(name, value)
        elif inspect.isclass(value):
            yield from _members(name, value)
        elif callable(value):
            yield from _arguments(name, value)


def _flags(name, parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command, inner in action.choices.items():
                yield from _flags(f"{name} {command}", inner)
            continue
        for flag in action.option_strings or [f"<{action.dest}>"]:
            yield f"{name} {flag}"
            yield from (f"{name} {flag} {choice}" for choice in action.choices or ())
            if action.required:
                yield f"{name} {flag} required"


def current():
    parse = mock.patch.object(
        argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit
    )
    with parse as parsed, contextlib.suppress(SystemExit):
        cli.main([])
    return {*_names("kf", kf), *_flags("jaxkf", parsed.call_args.args[0])}


def released():
    return set(RELEASED.read_text().splitlines())


if __name__ == "__main__":
    RELEASED.touch()
    RELEASED.write_text("".join(f"{line}\n" for line in sorted(released() | current())))
