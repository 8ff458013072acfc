"""The checkpoints of every released format resume, and only in their own run."""

import shutil

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxkf import learn
from tests.released.checkpoints import FLOWS, NAMES, arguments, level, path_of

pytestmark = pytest.mark.filterwarnings("ignore::jaxkf.ConvergenceWarning")


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_resumes(version, name, tmp_path):
    path = shutil.copy(path_of(name, version), tmp_path)
    with np.load(path) as saved:
        history = saved["0.history"]
        assert saved["format"] == f"jaxkf checkpoint {version}"
    verb, given = arguments(name)
    iterations = 12 if "key" in given else 5
    fitted = verb(**given, iterations=iterations, checkpoint=path)
    assert len(history) < len(fitted.history) == iterations + 1
    assert_array_equal(fitted.history[: len(history)], history)
    if "key" in given:  # It was stopped within a round, and the optimiser's state goes on too.
        assert_allclose(fitted.history, verb(**given, iterations=12).history, rtol=1e-7)
    else:
        assert fitted.loss < history[-1]
    with np.load(path) as saved:
        assert saved["format"] == "jaxkf checkpoint 2"
    assert verb(**given, iterations=iterations, checkpoint=path).loss == fitted.loss


def zero_at_the_start(model, method):
    return 1e-6 * (model.Q.sum() - 100) ** 2


OTHERS = {
    "data": ("lbfgs", lambda: dict(ys=FLOWS[::-1] * 1.01)),
    "model": ("lbfgs", lambda: dict(model=level(F=0.99))),
    "start": ("lbfgs", lambda: dict(model=level(Q=learn.positive(101.0)))),
    "kind of mark": ("lbfgs", lambda: dict(model=level(Q=learn.free(100.0)))),
    "number of marks": ("lbfgs", lambda: dict(model=level(Q=100.0))),
    "penalty": ("lbfgs", lambda: dict(penalty=zero_at_the_start)),
    "validation": ("lbfgs", lambda: dict(validation=dict(ys=FLOWS[:50]))),
    "optimiser": ("lbfgs", lambda: dict(optimizer=optax.adam(0.2))),
    "rate": ("adam", lambda: dict(optimizer=optax.adam(0.1))),
    "state of the optimiser": ("windows", lambda: dict(optimizer=optax.sgd(0.1))),
    "key": ("tune", lambda: dict(key=jax.random.key(4))),
}


@pytest.mark.parametrize("change", OTHERS)
@pytest.mark.parametrize("version", [1, 2])
def test_that_of_another_run_is_refused_and_kept(version, change, tmp_path):
    name, changes = OTHERS[change]
    path = shutil.copy(path_of(name, version), tmp_path / "run")
    verb, given = arguments(name)
    with pytest.raises(ValueError, match="another run"):
        verb(**given | changes(), checkpoint=path)
    assert path.read_bytes() == path_of(name, version).read_bytes()
