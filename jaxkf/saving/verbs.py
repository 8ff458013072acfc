"""`save` and `load`."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

from ..models.learnable import tied
from . import archive
from .archive import Archive, LoadError
from .decode import ABSENT, Decoder
from .encode import Encoder


def _check_path(path: Any) -> None:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`path` comes first and must name a file, got a {type(path).__name__}")


def save_with_notes(path: str | os.PathLike[str], tree: Any, notes: dict[str, Any]) -> None:
    from .. import __version__

    _check_path(path)
    encoder = Encoder()
    with contextlib.suppress(ValueError):  # JAX cannot sort the keys of every dict
        tree = tied(tree)
    root = encoder.node(tree)
    if isinstance(root, dict) and root["kind"] == "own":
        raise TypeError(
            f"`tree` must be a model, a method, a fit or a pytree of them, got {root['name']}"
        )
    archive.write(path, Archive(root, encoder.arrays, notes, __version__))


def save(path: str | os.PathLike[str], tree: Any) -> None:
    """Write a model, a method, a fit, or a tuple, list or dict of them to one file.

    The file holds named arrays and no code, and every later release reads it. Marks stay marks.
    An existing file is replaced only once the new one is whole.

    Args:
        path: The file, used as given; by custom its name ends in `.npz`.
        tree: What to save. Of your own functions and classes only the arrays and settings are
            kept, so `load` will need `like`.
    """
    save_with_notes(path, tree, {})


@contextlib.contextmanager
def loading(path: str | os.PathLike[str]) -> Iterator[None]:
    """Name the file in whatever goes wrong with its contents."""
    try:
        yield
    except LoadError as error:
        raise LoadError(f"cannot load {os.fspath(path)}: {error}") from None
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        cause = f"{type(error).__name__}: {error}"
        raise LoadError(f"cannot load {os.fspath(path)}: it is damaged ({cause})") from error


def load(path: str | os.PathLike[str], like: Any = None) -> Any:
    """Read what `save` wrote. Nothing in the file is executed.

    Args:
        path: The file.
        like: Needed where the saved object has functions or classes of your own: an object built
            in the same way, with any values. It gives the code, and the file gives every value.
            For a fit, give its model, its method or the pair `(model, method)`.

    Raises:
        LoadError: The file is damaged, comes from a newer release, does not match `like`, or
            would unpack to more than 16 MiB plus four times its size.
    """
    _check_path(path)
    with loading(path):
        contents = archive.read(path)
        return Decoder(contents).value(contents.tree, ABSENT if like is None else like)
