"""The same answers on one device, on several, and over two processes."""

import json
import os
import pickle
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.experimental.serialize_executable import serialize
from numpy.testing import assert_allclose

import jaxkf as kf
from tests.evaluation import devices_script


def start(*arguments, script=devices_script.__name__, **settings):
    command = [sys.executable, "-m", script, *map(str, arguments)]
    # No proxy: the processes talk to each other over loopback only.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    return subprocess.Popen(
        command,
        cwd=Path(__file__).parents[2],
        env=environment | {"JAX_PLATFORMS": "cpu"} | settings,
        stdout=subprocess.PIPE,
        text=True,
    )


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def check(running, devices):
    try:
        expected = devices_script.results()
        for process in running:
            output = process.communicate(timeout=400)[0]
            assert process.returncode == 0
            found = json.loads(next(line for line in output.splitlines() if line.startswith("{")))
            assert found["devices"] == devices
            for got, wanted in zip(found["results"], expected, strict=True):
                assert_allclose(got, wanted, rtol=1e-6)
    finally:
        for process in running:
            process.kill()
            process.communicate()


def test_results_do_not_depend_on_the_devices():
    check([start(3)], devices=3)


def test_two_processes_agree_with_an_empty_compilation_cache_and_a_filled_one(tmp_path):
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for _ in range(2):
        port = free_port()
        check([start(2, port, number, **cache) for number in (0, 1)], devices=4)
        assert any(tmp_path.iterdir()), "programs of one device are still cached"


def finish(process):
    try:
        output = process.communicate(timeout=400)[0]
    finally:
        process.kill()
    assert process.returncode == 0, output
    return output


def test_meshes_shard_map_and_a_chosen_device_change_no_result():
    finish(
        start(
            "-q",
            "-n0",
            "tests/evaluation/on_four_devices.py",
            script="pytest",
            JAX_NUM_CPU_DEVICES="4",
        )
    )


LOAD = """
import pickle, sys, numpy as np
from jax.experimental.serialize_executable import deserialize_and_load
for saved in pickle.load(sys.stdin.buffer):
    try:
        print(deserialize_and_load(*saved)(np.ones(43, np.float32)))
    except Exception as error:
        print(error)
"""


@pytest.fixture
def uncached():
    """XLA cannot serialise again an executable that it has read from the persistent cache."""
    before = jax.config.jax_persistent_cache_min_compile_time_secs
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 1e9)
    yield
    jax.config.update("jax_persistent_cache_min_compile_time_secs", before)


@pytest.mark.usefixtures("defaults", "uncached")
def test_a_serialised_executable_names_the_cure_with_which_it_loads(monkeypatch):
    model = kf.LinearModel(F=0.9, H=1.0, Q=1.0, R=2.0, m0=0.0, P0=1.0)

    def likelihood(ys):
        return kf.filter(model, ys).log_likelihood

    def saved(length):
        return serialize(jax.jit(likelihood).lower(np.ones(length, np.float32)).compile())

    fused, expected = saved(41), likelihood(np.ones(43))
    monkeypatch.setenv("JAXKF_FUSE", "0")
    given = pickle.dumps([fused, saved(43)])  # A new length is traced anew.
    command, environment = [sys.executable, "-c", LOAD], os.environ | {"JAX_PLATFORMS": "cpu"}
    done = subprocess.run(command, input=given, env=environment, capture_output=True, check=True)
    refusal, loaded = done.stdout.decode().splitlines()
    assert "JAXKF_FUSE_set_to_0" in refusal
    assert float(loaded) == pytest.approx(float(expected), rel=1e-5)
