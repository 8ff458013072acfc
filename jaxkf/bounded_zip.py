"""Reading a zip archive of `.npy` arrays in memory that is bounded by the file's own size."""

import io
import math
import os
import zipfile
from typing import BinaryIO

import numpy as np

# jaxkf stores members as they are. These leave room for a file that another tool compressed.
_ALLOWANCE, _RATIO = 16 * 2**20, 4


class BadArchive(ValueError):
    """The message says what is wrong with "it", the file."""


class BoundedZip:
    def __init__(self, file: BinaryIO) -> None:
        self._limit = _ALLOWANCE + _RATIO * file.seek(0, os.SEEK_END)
        try:
            self._zipped = zipfile.ZipFile(file)
        except Exception as error:  # Damage surfaces as a dozen kinds, from zipfile and its codecs.
            raise BadArchive(f"it is damaged or incomplete ({error})") from None
        self.names = list(dict.fromkeys(self._zipped.namelist()))

    def _check_size(self, size: int) -> None:
        if size > self._limit:
            raise BadArchive(
                f"it would unpack to {size / 2**20:,.0f} MiB, and the limit is "
                f"{_ALLOWANCE // 2**20} MiB plus {_RATIO} times the file's size. If you compressed "
                "it yourself, zip it again without compression"
            )

    def member(self, name: str) -> bytes:
        """A member in full, which is what makes zipfile verify its checksum."""
        info = self._zipped.getinfo(name)
        self._check_size(info.file_size)
        # The other codecs cannot be told to stop at a size.
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise BadArchive(f"it is damaged, or {name!r} is compressed but not by deflate")
        try:
            with self._zipped.open(info) as stream:
                return stream.read(info.file_size + 1)
        except Exception as error:
            raise BadArchive(f"it is damaged or incomplete ({error})") from None

    def arrays(self) -> dict[str, np.ndarray]:
        """Every `.npy` member, by its name without that ending."""
        self._check_size(sum(self._zipped.getinfo(name).file_size for name in self.names))
        found = {}
        for name in self.names:
            content = self.member(name)
            if name.endswith(".npy"):
                found[name.removesuffix(".npy")] = _array(name, content)
        return found


def _array(name: str, content: bytes) -> np.ndarray:
    stream, npy = io.BytesIO(content), np.lib.format
    is_short = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0)(stream)
    # NumPy allocates what the header claims before it reads anything.
    count, held = math.prod(shape), len(content) - stream.tell()
    if not dtype.hasobject and count * max(dtype.itemsize, 1) != held:
        raise BadArchive(
            f"it is damaged: {name!r} claims {count:,} values of {dtype} in {held:,} bytes"
        )
    return npy.read_array(io.BytesIO(content), allow_pickle=False)
