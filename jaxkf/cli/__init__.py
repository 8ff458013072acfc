"""The `jaxkf` command."""

import argparse
import contextlib
import gc
import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax

from .. import __version__
from ..errors import FilterError
from . import apply, check, demo, export, fit, flags


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"jaxkf: warning: {message}", file=sys.stderr)


def _explained(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, OSError | ValueError | TypeError | FilterError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory"
    return f"{type(error).__name__}: {error} (JAXKF_TRACEBACK=1 shows where)"


@contextlib.contextmanager
def _on_the_cpu() -> Iterator[None]:
    """One series gains nothing from a GPU, whose start takes seconds and most of its memory."""
    before = jax.config.jax_platforms  # type: ignore[attr-defined]
    jax.config.update("jax_platforms", "cpu")
    try:
        # In a program that has already started JAX, the setting above comes too late.
        with jax.default_device(jax.devices("cpu")[0]):
            yield
    finally:
        jax.config.update("jax_platforms", before)


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # Names may be beyond the terminal's encoding.
            stream.reconfigure(errors="backslashreplace")
    parser = argparse.ArgumentParser(prog="jaxkf", description="Differentiable filtering.")
    parser.add_argument("--version", action="version", version=f"jaxkf {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (fit, apply, export, demo, check):
        module.register(commands)
    words = flags.with_codes_attached(sys.argv[1:] if arguments is None else arguments)
    options = parser.parse_args(words, argparse.Namespace(arguments=words))
    place = contextlib.nullcontext if getattr(options, "uses_devices", False) else _on_the_cpu
    try:
        with place(), jax.enable_x64(True), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            options.run(options)
            sys.stdout.flush()
    except KeyboardInterrupt:
        print("jaxkf: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would complain again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if os.environ.get("JAXKF_TRACEBACK"):
            raise
        print(f"jaxkf: {_explained(error)}", file=sys.stderr)
        return 1
    return 0


def command() -> int:
    """`main` for a process of its own, where sweeping JAX's many objects only costs time."""
    gc.freeze()
    try:
        return main()
    finally:
        gc.freeze()
