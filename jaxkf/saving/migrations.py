"""From each version of the format to the next.

A change that old files cannot follow (a field renamed, dropped or given a new meaning) raises
`archive.VERSION` and adds an entry to `MIGRATIONS`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]


def _rename_beliefs(node: Any, arrays: Arrays) -> None:
    """In version 1 a tracker's Gaussian had other names, and followed less of its rounding."""
    if isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            _rename_beliefs(child, arrays)
    if not (isinstance(node, dict) and node.get("kind") == "own object"):
        return
    fields = node["fields"]
    if node["name"] != "Gaussian" or list(fields) != ["mean", "cov", "factor", "vague", "peaks"]:
        return
    cov = arrays[fields["cov"]["name"]]

    def zeros(name: str, shape: tuple[int, ...], dtype: Any) -> dict[str, str]:
        name = f"{fields['cov']['name']}.{name}"
        arrays[name] = np.zeros(shape, dtype)
        return {"kind": "array", "name": name}

    rounding = {
        name: zeros(name, cov.shape[:-1], cov.dtype) for name in ("own", "inherited", "drift")
    }
    rounding["noiseless"] = zeros("noiseless", cov.shape[:-2], bool)
    rounding |= (fields.pop("peaks") or {"fields": {}})["fields"]
    fields["rounding"] = {"kind": "own object", "name": "Rounding", "fields": rounding}
    fields["diffuse"] = fields.pop("vague")


# `MIGRATIONS[v]` turns the tree and the arrays of a version v file, in place, into version v + 1.
MIGRATIONS: dict[int, Callable[[Any, Arrays], None]] = {1: _rename_beliefs}
