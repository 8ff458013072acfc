"""Run a study, a tuning and a batched fit, and print the results as JSON.

Arguments: the number of CPU devices, and for two processes the port and this one's number.
"""

import json
import sys
import warnings

import jax
import numpy as np

import jaxkf as kf


def results():
    truth, key = kf.LinearModel(F=0.9, H=1.0, Q=1.0, R=2.0, m0=0.0, P0=1.0), jax.random.key(0)
    start = truth.replace(R=kf.learn.positive(0.1))
    report = kf.monte_carlo(truth, {"a": start}, runs=23, steps=6, key=key, chunk=8)
    ys = np.random.default_rng(0).normal(size=(5, 6, 1)) * 3
    with warnings.catch_warnings(action="ignore", category=kf.ConvergenceWarning):
        tuned = kf.tune(start, truth=truth, steps=6, runs=7, key=key, loss="nll", iterations=4)
    found = report["a"].mse, report["a"].mse_se, tuned.history, kf.fit(start, ys).model.R
    return [np.ravel(part).tolist() for part in found]


if __name__ == "__main__":
    devices, *cluster = map(int, sys.argv[1:])
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", devices)
    if cluster:
        address = f"127.0.0.1:{cluster[0]}"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=cluster[1],
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
            initialization_timeout=120,
        )
    print(json.dumps({"devices": jax.device_count(), "results": results()}))
