"""Saved fits and users' own models, as the commands open them."""

import importlib.util
import sys
import traceback
from pathlib import Path
from typing import Any, NamedTuple

from ..learning.result import Fit
from ..methods.protocol import Method
from ..models import AbstractModel
from ..saving import archive
from ..saving.decode import ABSENT, Decoder
from ..saving.verbs import loading


class Part(NamedTuple):
    """A model, and the columns that it observes if they are known."""

    columns: tuple[str, ...]
    model: Any
    method: Method | None
    tracks: tuple[str, ...] | None = None  # the ids, if it is not for all

    @property
    def name(self) -> str:
        if self.tracks is None:
            return ", ".join(self.columns)
        more = f" and {len(self.tracks) - 1:,} more" * (len(self.tracks) > 1)
        return f"{self.columns[0]} [{self.tracks[0]}{more}]"


class Saved(NamedTuple):
    parts: list[Part]
    notes: dict[str, Any]  # empty unless `jaxkf fit` wrote the file


def _pair(found: Any) -> tuple[Any, Any] | None:
    if isinstance(found, Fit):
        return found.model, found.method
    if isinstance(found, AbstractModel):
        return found, None
    match found:
        case (AbstractModel() as model, Method() as method):
            return model, method
    return None


def source_file(spec: str) -> Path:
    return Path(spec.rpartition(":")[0])


def own_model(spec: str) -> Part:
    """Run `file.py:name`, which is a model, (model, method), or a function that returns either."""
    path, name = source_file(spec), spec.rpartition(":")[2]
    if path.suffix != ".py" or not name.isidentifier():
        raise ValueError(f"--model: your own model is written as file.py:name, got {spec!r}")
    if not path.is_file():
        raise ValueError(f"--model: there is no file {path}")
    found = importlib.util.spec_from_file_location("jaxkf_own_model", path.resolve())
    assert found is not None and found.origin is not None
    module = sys.modules[found.name] = importlib.util.module_from_spec(found)
    # As for a script, the file may import its neighbours.
    sys.path.insert(0, str(path.resolve().parent))
    try:
        # Nor is its bytecode left beside it.
        exec(compile(path.read_bytes(), found.origin, "exec", dont_inherit=True), vars(module))
        value = getattr(module, name, ABSENT)
        value = value() if callable(value) else value
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == found.origin]
        where = f"{path}{''.join(lines[-1:])}"
        raise ValueError(f"--model: {where}: {type(error).__name__}: {error}") from None
    finally:
        sys.path.remove(str(path.resolve().parent))
    if value is ABSENT:
        raise ValueError(f"--model: {path} does not define {name}")
    if (pair := _pair(value)) is None:
        raise ValueError(
            f"--model: {name} must be a model, a pair (model, method), or a function that returns "
            f"one; got a {type(value).__name__}"
        )
    return Part((), *pair)


def load_saved(path: Path, own: str | None = None) -> Saved:
    """What `jaxkf fit --save` or `kf.save` wrote. `own` names the code that the file lacks."""
    part = None if own is None else own_model(own)
    with loading(path):
        contents = archive.read(path)
        like = ABSENT
        if part is not None:
            alone = part.method is None or contents.tree.get("name") not in ("Fit", None)
            like = part.model if alone else (part.model, part.method)
        try:
            found = Decoder(contents).value(contents.tree, like)
        except archive.LoadError as error:
            message = str(error).replace("`like=`", "--model file.py:name")
            raise archive.LoadError(message.replace("`like`", "--model")) from None
    columns = tuple(contents.notes.get("columns", ()))
    groups = (
        {(name,): found[name] for name in found} if isinstance(found, dict) else {columns: found}
    )
    parts = [
        Part(names, pair[0], pair[1]) for names, item in groups.items() if (pair := _pair(item))
    ]
    if len(parts) < len(groups) or not parts:
        raise ValueError(f"{path} holds a {type(found).__name__}, and not a fit or a model")
    for i, part in enumerate(parts):
        if own_tracks := contents.notes.get("tracks", {}).get(part.name):
            parts[i] = part._replace(columns=(own_tracks[0],), tracks=tuple(own_tracks[1]))
    return Saved(parts, contents.notes)
