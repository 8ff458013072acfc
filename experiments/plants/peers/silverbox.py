"""jax-sysid on the Silverbox benchmark, with the same split and score as `plants.silverbox`.

jax-sysid needs an older JAX than jaxkf does, so run this file by its path in an environment of its
own. Each model is fitted from three random starts, and the held-out part chooses among them.
"""

import itertools
import math
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax_sysid.models import LinearModel, Model
from scipy.io import loadmat

TRAIN, TESTS = slice(40650, 105712), (slice(105712, 127400), slice(100, 40575))


def cubic_terms(x: Any, _: Any) -> Any:
    products = (itertools.combinations_with_replacement(list(x), power) for power in (2, 3))
    return jnp.stack([math.prod(term) for term in itertools.chain(*products)])


def hidden_layer(x: Any, more: Any) -> Any:
    return jnp.tanh(more[0] @ x + more[1])


def corrected(linear: Any, terms: Any, more: list[np.ndarray]) -> Any:
    """The linear model, with weights that start at zero on the `terms` of the state."""
    n = linear.nx
    model = Model(
        n,
        1,
        1,
        state_fcn=lambda x, u, p: p[0] @ x + p[1] @ u + p[4] + p[6] @ terms(x, p[7:]),
        output_fcn=lambda x, u, p: p[2] @ x + p[3] @ u + p[5],
    )
    weights = np.zeros((n, len(terms(np.zeros(n), more))))
    model.init(params=[*linear.ssdata(), np.zeros(n), np.zeros(1), weights, *more])
    return model


def main(path: str) -> None:
    jax.config.update("jax_enable_x64", True)
    file = loadmat(path)
    u, y = (file[name].reshape(-1, 1) for name in ("V1", "V2"))
    unit = 1e3 * y[TRAIN].std()
    u, y = ((v - v[TRAIN].mean()) / v[TRAIN].std() for v in (u, y))
    cut = int(0.7 * len(y[TRAIN]))

    def millivolts(model: Any, span: slice, first: int, before: Any = None) -> float:
        inputs = np.vstack([np.zeros((200, 1)) if before is None else before, u[span]])
        errors = np.asarray(model.predict(np.zeros(model.nx), inputs)[0])[200:] - y[span]
        return unit * np.sqrt(np.mean(errors[first:] ** 2))

    def study(name: str, model: Any) -> Any:
        wall, cpu = time.perf_counter(), time.process_time()
        model.loss(rho_x0=1e-10, rho_th=1e-10)
        # Without some steps of Adam, the network's first line search can fail.
        model.optimization(adam_epochs=200 * (name == "network"), lbfgs_epochs=2000, iprint=-1)
        model.fit(y[TRAIN][:cut], u[TRAIN][:cut])
        seconds = time.process_time() - cpu, time.perf_counter() - wall
        scores = millivolts(model, TRAIN, cut), *(millivolts(model, span, 50) for span in TESTS)
        scores += (millivolts(model, TESTS[0], 50, u[TRAIN][-200:]),)
        print(name, model.nx, *(f"{x:.4g}" for x in (*seconds, *scores)), sep=" | ", flush=True)
        return model

    print("Model | Order | CPU s | Wall s | Held out | Multisine | Arrow | Multisine, run in")
    for order, seed in itertools.product((2, 3), range(3)):
        linear = study("linear", LinearModel(order, 1, 1, feedthrough=True, seed=seed))
        study("polynomial", corrected(linear, cubic_terms, []))
        if order == 2:
            rng = np.random.default_rng(seed)
            layer = [rng.normal(0, 0.5, shape) for shape in ((8, order), 8)]
            study("network", corrected(linear, hidden_layer, layer))


if __name__ == "__main__":
    main(sys.argv[1])
