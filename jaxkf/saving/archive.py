"""The container of a saved file: a zip archive of one JSON manifest and named `.npy` arrays."""

import io
import json
import os
import zipfile
from typing import Any, NamedTuple

import numpy as np

from ..atomic_files import replacing
from ..bounded_zip import BadArchive, BoundedZip
from .migrations import MIGRATIONS

VERSION = 2
_MANIFEST = "jaxkf.json"


class LoadError(ValueError):
    """A saved file is damaged, comes from a newer release, or does not match `like`."""


class Archive(NamedTuple):
    """What a file holds."""

    tree: Any  # the saved object as JSON, which refers to the arrays by name
    arrays: dict[str, np.ndarray]
    notes: dict[str, Any]  # what the command line remembers about the data
    release: str


def write(path: str | os.PathLike[str], archive: Archive) -> None:
    manifest = {"version": VERSION, "release": archive.release}
    manifest |= {"notes": archive.notes, "tree": archive.tree}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as zipped:
        # A ZipInfo has a fixed date, so the same object always gives the same bytes.
        zipped.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest, allow_nan=False))
        for name, array in archive.arrays.items():
            content = io.BytesIO()
            np.save(content, array, allow_pickle=False)
            zipped.writestr(zipfile.ZipInfo(f"{name}.npy"), content.getvalue())


def read(path: str | os.PathLike[str]) -> Archive:
    """The contents of a file, brought up to the present version."""
    with open(path, "rb") as file:
        if (start := file.read(2)) != b"PK":
            raise LoadError("it is not a file that jaxkf saved" if start else "it is empty")
        # A pipe cannot be read out of order.
        source = file if file.seekable() else io.BytesIO(start + file.read())
        try:
            return _contents(BoundedZip(source))
        except BadArchive as error:
            raise LoadError(str(error)) from None


def _contents(zipped: BoundedZip) -> Archive:
    if _MANIFEST not in zipped.names:
        raise LoadError(f"it is not a file that jaxkf saved: it has no {_MANIFEST}")
    manifest = json.loads(zipped.member(_MANIFEST))
    version, release = manifest["version"], manifest["release"]
    if version > VERSION:
        raise LoadError(
            f"it comes from a newer jaxkf, {release}, and has format version {version}; this one "
            f"reads up to version {VERSION}. Upgrade jaxkf"
        )
    archive = Archive(manifest["tree"], zipped.arrays(), dict(manifest["notes"]), release)
    for old in range(version, VERSION):
        MIGRATIONS[old](archive.tree, archive.arrays)
    return archive
