"""The same answers on one device, on several, and over two processes."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from tests.evaluation import devices_script


def start(*arguments):
    command = [sys.executable, "-m", devices_script.__name__, *map(str, arguments)]
    # No proxy: the processes talk to each other over loopback only.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    return subprocess.Popen(
        command,
        cwd=Path(__file__).parents[2],
        env=environment | {"JAX_PLATFORMS": "cpu"},
        stdout=subprocess.PIPE,
        text=True,
    )


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.mark.parametrize("processes", [1, 2])
def test_results_do_not_depend_on_the_devices(processes):
    port = free_port()
    running = [start(3)] if processes == 1 else [start(2, port, number) for number in (0, 1)]
    try:
        expected = devices_script.results()
        for process in running:
            output = process.communicate(timeout=400)[0]
            assert process.returncode == 0
            found = json.loads(next(line for line in output.splitlines() if line.startswith("{")))
            assert found["devices"] == 2 + processes
            for got, wanted in zip(found["results"], expected, strict=True):
                assert_allclose(got, wanted, rtol=1e-6)
    finally:
        for process in running:
            process.kill()
            process.communicate()
