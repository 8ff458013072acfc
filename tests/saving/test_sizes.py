"""A small file must not make `load` take much memory."""

import io
import json
import tracemalloc
import zipfile

import numpy as np
import pytest

import jaxkf as kf

MANIFEST = "jaxkf.json"


def header(shape, descr="<f8"):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        stream, dict(descr=descr, fortran_order=False, shape=shape)
    )
    return stream.getvalue()


def rewritten(path, changes, compression=zipfile.ZIP_DEFLATED):
    kf.save(path, {"a": np.arange(3.0)})
    with zipfile.ZipFile(path) as zipped:
        members = {name: zipped.read(name) for name in zipped.namelist()}
    with zipfile.ZipFile(path, "w", compression, compresslevel=1) as zipped:
        for name, content in (members | changes).items():
            if content is not None:
                zipped.writestr(name, bytes(content))
    return path


def manifest(tree, version=1):
    return json.dumps(dict(version=version, release="9", notes={}, tree=tree)).encode()


ARRAY = {"kind": "numpy", "name": "a"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"b.npy": 30_000_000}, "unpack to 29 MiB, and the limit is 16 MiB plus 4 times"),
        ({f"{k}.npy": 10_000_000 for k in range(3)}, "unpack to 29 MiB"),
        ({MANIFEST: 30_000_000}, "unpack to 29 MiB"),
        ({MANIFEST: None, "b.npy": 10_000_000}, "not a file that jaxkf saved"),
        ({MANIFEST: manifest(None, 99), "b.npy": 10_000_000}, "newer jaxkf"),
        ({"a.npy": header((2**45,))}, "claims 35,184,372,088,832 values of float64 in 0 bytes"),
        ({"a.npy": header((2**45,), "|V0")}, "claims"),
        ({MANIFEST: manifest({"kind": "list", "items": [ARRAY] * 2})}, "used twice"),
        ({MANIFEST: manifest(ARRAY | {"dtype": "S100000000"})}, "has the type"),
    ],
)
@pytest.mark.core
def test_it_is_refused_before_it_is_unpacked(tmp_path, changes, message):
    path = rewritten(tmp_path / "file.npz", changes)
    tracemalloc.start()
    try:
        with pytest.raises(kf.LoadError, match=message):
            kf.load(path)
        assert tracemalloc.get_traced_memory()[1] < 2_000_000
    finally:
        tracemalloc.stop()


def test_compressed_and_large_files_load(tmp_path):
    path = tmp_path / "file.npz"
    assert kf.load(rewritten(path, {}))["a"].tolist() == [0, 1, 2]
    kf.save(path, {"a": np.zeros(3_000_000)})
    assert kf.load(path)["a"].shape == (3_000_000,)
    with pytest.raises(kf.LoadError, match="not by deflate"):
        kf.load(rewritten(path, {}, zipfile.ZIP_BZIP2))


def test_a_checkpoint_is_read_with_the_same_care(tmp_path):
    path = rewritten(tmp_path / "file.npz", {"a.npy": header((2**45,))})
    model = kf.LinearModel(F=1.0, Q=kf.learn.positive(1.0), H=1.0, R=1.0, m0=0.0, P0=1.0)
    with pytest.raises(ValueError, match="is damaged, or is not a checkpoint"):
        kf.fit(model, np.arange(4.0), checkpoint=path)
