"""From JSON and named arrays back to an object, with a user's code taken from `like`."""

import dataclasses
import functools
import inspect
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..compiler.calls.float64 import remembering
from ..errors import PrecisionWarning
from ..methods.protocol import Method
from ..models import AbstractModel
from ..models.learnable import is_learnable
from ..models.learnable.kinds import is_flax
from .archive import Archive, LoadError
from .encode import children_of, fields_of, is_array, within
from .names import PLACES, built_in, own_name, stable_name

ABSENT: Any = object()  # in place of a part of `like` that was not given


def _where(path: str) -> str:
    return f"`{path}`" if path else "the saved object"


def _describe(value: Any) -> str:
    if is_array(value) or is_learnable(value):
        return f"an array of shape {value.shape}"
    if value is None or isinstance(value, bool | int | float | str):
        return repr(value)
    if inspect.isroutine(value):
        return f"the function {own_name(value)}"
    return f"a {type(value).__name__}"


def _mismatch(path: str, saved: str, like: str) -> LoadError:
    return LoadError(f"it does not match `like`: {_where(path)} is {saved}, but {like} in `like`")


def _shape(value: Any) -> tuple[int, ...] | None:
    """The shape of a number, an array or a mark, any of which may stand for another in `like`."""
    if isinstance(value, int | float):
        return ()
    return tuple(value.shape) if is_array(value) or is_learnable(value) else None


def _form(value: Any) -> Any:
    return _shape(value), callable(value)


def _defaults(cls: type) -> dict[str, Any]:
    """The values of fields that a file lacks, because they were added after it was written."""
    parameters = inspect.signature(cls).parameters.values()
    found = {p.name: p.default for p in parameters if p.default is not p.empty}
    for field in dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ():
        if field.default_factory is not dataclasses.MISSING:
            found[field.name] = field.default_factory()
        elif field.default is not dataclasses.MISSING:
            found[field.name] = field.default
    return found


def _assemble(cls: Any, fields: dict[str, Any]) -> Any:
    """An instance made without its constructor, whose arguments need not be its fields."""
    if issubclass(cls, tuple):
        return cls(**fields)
    instance = object.__new__(cls)
    for name, value in fields.items():
        object.__setattr__(instance, name, value)
    return instance


class Decoder:
    """Every value comes from the file. `like` gives code, and is checked for its structure."""

    def __init__(self, archive: Archive) -> None:
        self.arrays, self.release = dict(archive.arrays), archive.release
        self.variables: dict[int, Any] = {}  # of Flax, by the id of their `like`

    def value(self, node: Any, like: Any = ABSENT, path: str = "") -> Any:
        kind = node["kind"] if isinstance(node, dict) else None
        if kind in ("own", "own object", "own tree"):
            return self._own(node, like, path)
        if kind in ("list", "tuple", "dict"):
            return self._container(node, like, path)
        if kind == "object" and not node["name"].startswith("learn."):
            return self._object(node, like, path)
        value = node if kind is None else self._leaf(node, path)
        if like is not ABSENT and _form(value) != _form(like):
            raise _mismatch(path, _describe(value), _describe(like))
        if like is not ABSENT and kind == "function" and like is not value:
            raise _mismatch(path, f"the built-in {node['name']}", _describe(like))
        return value

    def _newer(self, what: str) -> LoadError:
        return LoadError(
            f"it holds {what}, which this jaxkf does not know; jaxkf {self.release} saved it. "
            "Upgrade to that release or a newer one"
        )

    def _built_in(self, name: str) -> Any:
        if name not in PLACES:
            raise self._newer(repr(name))
        return built_in(name)

    def _leaf(self, node: dict[str, Any], path: str) -> Any:
        match node["kind"]:
            case "array" | "numpy":
                return self._array(node, path)
            case "key":
                data = jnp.asarray(self._take(node["name"]))
                return jax.random.wrap_key_data(data, impl=node["generator"])
            case "float":
                return float(node["value"])
            case "dtype":
                return jnp.dtype(node["name"])
            case "function":
                return self._built_in(node["name"])
            case "partial":
                function, args, keywords = (self.value(item) for item in node["items"])
                return functools.partial(function, *args, **keywords)
            case "object":
                return self._object(node, ABSENT, path)
        raise self._newer(f"a value of the kind {node['kind']!r}")

    def _take(self, name: str) -> np.ndarray:
        """Each array serves once, or a small manifest could ask for any number of copies."""
        if name not in self.arrays:
            raise LoadError(f"it is damaged: the array {name!r} is missing, or is used twice")
        return self.arrays.pop(name)

    def _array(self, node: dict[str, Any], path: str) -> Any:
        array = self._take(node["name"])
        if "dtype" in node:
            if not jnp.issubdtype(jnp.dtype(node["dtype"]), jnp.floating):
                raise LoadError(f"it is damaged: {_where(path)} has the type {node['dtype']!r}")
            array = array.astype(jnp.dtype(node["dtype"]))
        if node["kind"] == "numpy":
            return array[()] if node.get("scalar") else array
        with np.errstate(over="ignore", under="ignore"):
            held = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
        if held.dtype != array.dtype and not np.allclose(held, array, 1e-6, 0, equal_nan=True):
            warnings.warn(
                f"{_where(path)} was saved in {array.dtype} and lies outside the range of "
                f"{held.dtype}: call jax.config.update('jax_enable_x64', True) before loading",
                PrecisionWarning,
                stacklevel=2,
            )
        if node.get("weak"):
            return jnp.asarray(held.item())
        original = self._take(node["exact"]) if "exact" in node else array
        with np.errstate(over="ignore"):
            if not np.array_equal(original.astype(held.dtype), held, equal_nan=True):
                raise LoadError(f"it is damaged: {_where(path)} differs from its unrounded copy")
            return remembering(original, held.dtype)

    def _container(self, node: dict[str, Any], like: Any, path: str) -> Any:
        is_dict, items = node["kind"] == "dict", node["items"]
        keys = [self.value(key) for key in node["keys"]] if is_dict else range(len(items))
        if like is not ABSENT and not isinstance(like, dict if is_dict else list | tuple):
            raise _mismatch(path, f"a {node['kind']}", _describe(like))
        if like is not ABSENT and is_dict and set(like) != set(keys):
            raise _mismatch(path, f"a dict of {keys}", f"one of {list(like)}")
        if like is not ABSENT and len(like) != len(items):
            raise _mismatch(path, f"of length {len(items)}", f"of length {len(like)}")
        values = [
            self.value(item, like if like is ABSENT else like[key], within(path, key))
            for key, item in zip(keys, items, strict=True)
        ]
        if is_dict:
            return dict(zip(keys, values, strict=True))
        return tuple(values) if node["kind"] == "tuple" else values

    def _fields(self, node: dict[str, Any], likes: dict[str, Any], path: str) -> dict[str, Any]:
        return {
            name: self.value(item, likes.get(name, ABSENT), within(path, name))
            for name, item in node["fields"].items()
        }

    def _object(self, node: dict[str, Any], like: Any, path: str) -> Any:
        cls = self._built_in(node["name"])
        if node["name"] == "Fit":
            likes = _parts_of_fit(like, cls, path)
        elif node["name"] == "Fits" and like is not ABSENT:
            each = like.fits[0] if type(like) is cls else like
            likes = {"fits": (each,) * len(node["fields"]["fits"]["items"])}
        elif like is ABSENT or type(like) is cls:
            likes = _compared(like)
        else:
            raise _mismatch(path, f"a {cls.__name__}", _describe(like))
        is_dataclass = dataclasses.is_dataclass(cls)
        names = [field.name for field in dataclasses.fields(cls)] if is_dataclass else cls._fields
        for name in node["fields"]:
            if name not in names:
                raise self._newer(f"a {cls.__name__} with the field {name!r}")
        private = {name: None for name in names if name.startswith("_")}
        fields = private | _defaults(cls) | self._fields(node, likes, path)
        return _assemble(cls, {name: fields[name] for name in names})

    def _own(self, node: dict[str, Any], like: Any, path: str) -> Any:
        name = node["name"]
        if like is ABSENT:
            raise LoadError(
                f"{_where(path)} is your own code ({name}), and a saved file holds no code. Build "
                "the model or method as before, with any values, and pass it as `like=`"
            )
        if node["kind"] == "own object":
            likes = fields_of(like)
            # A file lacks the fields that a base class of ours has gained since.
            ours = [kind for kind in type(like).__mro__ if kind.__module__.startswith("jaxkf.")]
            defaults = _defaults(ours[0]) if likes and ours else {}
            later = {name: defaults[name] for name in likes or () if name in defaults}
            if likes is None or set(likes) != set(node["fields"]) | set(later):
                got = _describe(like) + ("" if likes is None else f" with {list(likes)}")
                raise _mismatch(path, f"a {name} with the fields {list(node['fields'])}", got)
            fields = getattr(like, "__dict__", {}) | later | self._fields(node, likes, path)
            value = _assemble(type(like), fields)
        elif node["kind"] == "own tree":
            children, structure = children_of(like)
            if type(like).__name__ != name:
                raise _mismatch(path, f"a {name}", _describe(like))
            value = structure.unflatten(self._container(node | {"kind": "list"}, children, path))
            if is_flax(like, "Variable"):
                first = self.variables.setdefault(id(like), value)
                value = first if eqx.tree_equal(first, value) else value
        elif like is None or _shape(like) is not None:
            raise _mismatch(path, f"your own {name}", _describe(like))
        else:
            value = like
        if own_name(like) != name and "<lambda>" not in (name, own_name(like)):
            message = f"{_where(path)} was saved as {name}, but is {own_name(like)} in `like`"
            warnings.warn(message, stacklevel=2)
        return value


def _is_own(value: Any) -> bool:
    return fields_of(value) is not None and stable_name(type(value)) is None


def _compared(like: Any) -> dict[str, Any]:
    """The fields of a built-in object that `like` must match. Its settings come from the file."""
    return {
        name: value
        for name, value in (fields_of(like) or {}).items()
        if any(not isinstance(leaf, bool | int | str) for leaf in jax.tree.leaves(value, _is_own))
    }


def _parts_of_fit(like: Any, fit: Any, path: str) -> dict[str, Any]:
    """A fit is like another fit, or like its model, its method or the pair of them."""
    if like is ABSENT:
        return {}
    if isinstance(like, fit):
        like = (like.model, like.method)
    parts = {}
    for part in like if isinstance(like, tuple | list) else [like]:
        if not isinstance(part, AbstractModel | Method):
            raise _mismatch(path, "a Fit, which needs a model, a method or both", _describe(part))
        parts["method" if isinstance(part, Method) else "model"] = part
    return parts
