"""The `jaxkf` command."""

import argparse
import sys
from collections.abc import Sequence

import jax

from .. import __version__
from . import demo


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="jaxkf", description="Differentiable filtering.")
    parser.add_argument("--version", action="version", version=f"jaxkf {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    demo.register(commands)
    options = parser.parse_args(arguments)
    try:
        with jax.enable_x64(True):
            options.run(options)
    except (OSError, ValueError) as error:
        print(f"jaxkf: {error}", file=sys.stderr)
        return 1
    return 0
