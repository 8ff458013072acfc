"""The same answers on one device, on several, and over two processes."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

from numpy.testing import assert_allclose

from tests.evaluation import devices_script


def start(*arguments, **settings):
    command = [sys.executable, "-m", devices_script.__name__, *map(str, arguments)]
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
