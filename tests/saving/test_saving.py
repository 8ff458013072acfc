import collections
import dataclasses
import io
import json
import os
import pickle
import zipfile

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkf as kf
from jaxkf.saving import archive


def nile(**changes):
    noise = dict(Q=kf.learn.positive(1e3), R=kf.learn.positive(1e4))
    return kf.LinearModel(F=1.0, H=1.0, diffuse=True, **noise | changes)


def identical(a, b):
    return bool(eqx.tree_equal(a, b, typematch=True))


def edited(path, change):
    """Rewrite a saved file after `change(manifest, members)`."""
    with zipfile.ZipFile(path) as zipped:
        members = {name: zipped.read(name) for name in zipped.namelist()}
    manifest = json.loads(members["jaxkf.json"])
    change(manifest, members)
    with zipfile.ZipFile(path, "w") as zipped:
        for name, content in (members | {"jaxkf.json": json.dumps(manifest)}).items():
            zipped.writestr(name, content)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.npz"


def test_every_kind_of_value_comes_back_as_it_was(path):
    tree = {
        "marks": [
            kf.learn.free([1.0, -2.0]),
            kf.learn.bounded(0.3, 0, 1),
            kf.learn.diagonal([1.0, 0.0]),
            kf.learn.covariance([[2.0, 1.0], [1.0, 2.0]]),
        ],
        "plain": (None, True, 3, 0.1, float("inf"), "Größe", np.dtype("float32")),
        "arrays": [jnp.ones(2, jnp.float32), np.arange(3), np.float32(2), jnp.asarray(1.5)],
        "narrow": jnp.array([1.5], jnp.bfloat16),
        "a/b": {1: jnp.zeros((0, 2)), 2: jnp.ones(1)},
        "a_b": {1: jnp.ones(3)},
    }
    kf.save(path, tree)
    loaded = kf.load(path)
    assert identical(loaded, tree)
    assert loaded["arrays"][3].weak_type
    kf.save(path, jax.random.key(3))
    assert kf.load(path) == jax.random.key(3)


def test_a_fit_keeps_its_results_and_other_programs_can_read_them(path):
    flows = kf.problems.nile()[1]
    fitted = kf.fit(nile(), flows)
    kf.save(path, fitted)
    loaded = kf.load(path)
    assert repr(loaded) == repr(fitted)
    assert identical((loaded.model, loaded.method), (fitted.model, fitted.method))
    np.testing.assert_array_equal(loaded.history, fitted.history)
    with np.load(path, allow_pickle=False) as arrays:
        assert arrays["model.Q"] == pytest.approx(1469.1, rel=1e-3)
    for like in (fitted, nile(), kf.Kalman(), (nile(), kf.Kalman())):
        assert identical(kf.load(path, like).model, fitted.model)


class Drift(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, x, step):
        return self.network(x)


def first(x, step):
    return x[:1]


def own(seed=0, width=3, h=first, **changes):
    f = Drift(kf.learn.free(eqx.nn.MLP(2, 2, width, 1, key=jax.random.key(seed))))
    params = collections.OrderedDict(gain=jnp.full(2, seed + 1.0))
    arguments = dict(f=f, h=h, Q=seed + 1.0, R=1.0, m0=[0.0, 0.0], P0=1.0, params=params)
    return kf.Model(**arguments | changes)


def test_own_code_comes_from_like_and_every_value_from_the_file(path):
    saved = own(Q=kf.learn.positive(7.0), state_angles=[1])
    kf.save(path, saved)
    with pytest.raises(kf.LoadError, match=r"your own code .*like="):
        kf.load(path)
    assert identical(kf.load(path, like=own(seed=1)), saved)
    with pytest.warns(UserWarning, match="`h` was saved as first, but is add"):
        kf.load(path, like=own(h=jnp.add))


@pytest.mark.parametrize(
    ("like", "message"),
    [
        (lambda: own(width=4), r"`f.network.layers.0.weight` is .* \(3, 2\), but .* \(4, 2\)"),
        (lambda: own(m0=[0.0] * 3), r"`m0` is an array of shape \(2,\), but"),
        (lambda: own(f=first), "`f` is a Drift with the fields .* but the function first"),
        (lambda: own(Q=lambda step: 1.0), "`Q` is an array of shape .* but the function"),
        (nile, "is a Model, but a LinearModel"),
    ],
)
@pytest.mark.core("nile-is a Model, but a LinearModel")
def test_a_mismatch_is_named(path, like, message):
    kf.save(path, own())
    with pytest.raises(kf.LoadError, match=message):
        kf.load(path, like=like())


def test_damage_is_reported_or_harmless(path):
    model = nile()
    kf.save(path, model)
    whole, refused = path.read_bytes(), 0
    for position in range(0, len(whole), 23):
        path.write_bytes(whole[:position])
        with pytest.raises(kf.LoadError, match="saved.npz"):
            kf.load(path)
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 16]) + whole[position + 1 :])
        try:
            assert identical(kf.load(path), model)
        except kf.LoadError:
            refused += 1
    assert refused > len(whole) / 23 / 2


def test_foreign_files_are_refused_and_nothing_is_unpickled(path):
    path.write_bytes(pickle.dumps({}))
    with pytest.raises(kf.LoadError, match="not a file that jaxkf saved"):
        kf.load(path)
    np.savez(path, a=1)
    with pytest.raises(kf.LoadError, match="not a file that jaxkf saved"):
        kf.load(path)
    pickled = io.BytesIO()
    np.save(pickled, np.array([{}]), allow_pickle=True)
    kf.save(path, nile())
    edited(path, lambda _, members: members.update({"F.npy": pickled.getvalue()}))
    with pytest.raises(kf.LoadError, match="damaged.*pickle"):
        kf.load(path)


@pytest.mark.parametrize(
    "change",
    [
        lambda manifest: manifest.update(version=archive.VERSION + 1),
        lambda manifest: manifest["tree"].update(name="FutureFilter"),
        lambda manifest: manifest["tree"].update(kind="future"),
        lambda manifest: manifest["tree"]["fields"].update(damping=0.5),
    ],
)
@pytest.mark.core
def test_a_newer_file_names_the_release_it_needs(path, change):
    kf.save(path, kf.EKF())
    edited(path, lambda manifest, _: (change(manifest), manifest.update(release="9.1")))
    with pytest.raises(kf.LoadError, match=r"9\.1.*Upgrade"):
        kf.load(path)


def test_fields_added_later_get_their_defaults(path):
    kf.save(path, kf.EKF(iterations=3, sqrt=True))
    edited(path, lambda manifest, _: manifest["tree"]["fields"].pop("sqrt"))
    assert kf.load(path) == kf.EKF(iterations=3)
    edited(path, lambda manifest, _: manifest["tree"]["fields"].pop("iterations"))
    assert kf.load(path) == kf.EKF()


def test_an_older_version_is_migrated(path, monkeypatch):
    def doubled(tree, arrays):
        tree["fields"]["iterations"] *= 2

    kf.save(path, kf.EKF(iterations=3))
    monkeypatch.setitem(archive.MIGRATIONS, archive.VERSION, doubled)
    monkeypatch.setattr(archive, "VERSION", archive.VERSION + 1)
    assert kf.load(path) == kf.EKF(iterations=6)


def test_a_failed_save_leaves_the_old_file_and_nothing_else(path, monkeypatch):
    def full(*_):
        raise OSError("no space left")

    kf.save(path, kf.EKF(2))
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        kf.save(path, nile())
    assert kf.load(path) == kf.EKF(2)
    assert list(path.parent.iterdir()) == [path]


def test_float64_files_load_in_float32(path):
    kf.save(path, nile())
    with jax.enable_x64(False):
        assert kf.load(path).dtype == np.float32
    kf.save(path, nile(Q=1e-60))
    with jax.enable_x64(False), pytest.warns(kf.PrecisionWarning, match="`Q`"):
        kf.load(path)


def test_wrong_calls(path):
    with pytest.raises(TypeError, match="`path` comes first"):
        kf.save(nile(), path)
    with pytest.raises(TypeError, match="must be a model"):
        kf.save(path, dataclasses.field)
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda x: kf.save(path, nile(Q=x)))(1.0)
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda x: kf.save(path, kf.learn.positive(x)))(1.0)
    with pytest.raises(FileNotFoundError, match="does not exist"):
        kf.save(path / "x", nile())
    with pytest.raises(FileNotFoundError):
        kf.load(path)
