"""The public interface as lines of text, one for each thing that a program can lean on.

At a release, `python -m tests.released.interface` adds to `interface.txt` what is new and is shown
in the manual.
"""

import argparse
import contextlib
import dataclasses
import enum
import functools
import inspect
import re
from pathlib import Path
from unittest import mock

import jaxkf as kf
from jaxkf import cli

RELEASED = Path(__file__).with_name("interface.txt")
DOCS = Path(kf.__file__).parents[1] / "docs"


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
        if base is kf.Method or (
            base.__module__ == "builtins" and base in cls.__bases__ != (object,)
        ):
            yield f"{name} is a {base.__name__}"
    if dataclasses.is_dataclass(cls):
        yield from (f"{name}.{f.name}" for f in dataclasses.fields(cls) if f.name[0] != "_")
    members = {key for owner in filter(_is_ours, cls.__mro__) for key in vars(owner)}
    if issubclass(cls, kf.Method) and cls is not kf.Method:
        members -= set(dir(kf.Method))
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


def _members_named(owner, *pages):
    """Those that follow the pattern `owner` and a dot, or open a piece of code in the text."""
    text = "\n".join(page.read_text() for page in pages)
    return set(re.findall(rf"(?:(?<={owner}\.)|`)(\w+)", text))


def shown(lines):
    """Without the members that are not arguments of their class, and that the manual omits."""
    others = "contributing", "compiler", "changelog"
    for_users = (page for page in DOCS.rglob("*.md") if page.stem not in others)
    anywhere = _members_named(r"[\w)\]]", *for_users)
    taught = _members_named("model", DOCS / "guides" / "own-method.md")

    def is_shown(line):
        *path, member = re.match(r"[\w.]+", line)[0].split(".")
        owner = functools.reduce(getattr, path[1:], kf)
        if not inspect.isclass(owner) or issubclass(owner, enum.Enum):
            return True
        is_argument = f"{'.'.join(path)}({member})" in lines
        if is_argument or re.search(rf"^ +{member}:|`{member}\b", owner.__doc__ or "", re.M):
            return True
        # One page says what methods and models offer each other.
        if owner is kf.Method or hasattr(owner, "slots"):
            return member in taught | {"replace"}
        return member in (anywhere - taught if issubclass(owner, kf.Method) else anywhere)

    return set(filter(is_shown, lines))


def released():
    return set(RELEASED.read_text().splitlines())


if __name__ == "__main__":
    RELEASED.touch()
    RELEASED.write_text("".join(f"{line}\n" for line in sorted(released() | shown(current()))))
