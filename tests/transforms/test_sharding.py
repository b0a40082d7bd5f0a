import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import irtd_jax as irtd
from tests.transforms import mesh_worker


def launch(*arguments):
    root = Path(__file__).resolve().parents[2]
    # A proxy setting would send the processes' own traffic away from this machine.
    settings = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    command = [sys.executable, "-m", mesh_worker.__name__, *map(str, arguments)]
    return subprocess.Popen(command, cwd=root, env=settings, stdout=subprocess.PIPE, text=True)


def results(*processes):
    try:
        outputs = [process.communicate(timeout=600)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return [json.loads(output.splitlines()[-1]) for output in outputs]


@pytest.fixture(scope="module")
def alone():
    return mesh_worker.summary(irtd.decompose(mesh_worker.problem()[1], method=mesh_worker.METHOD))


def assert_agrees(result, alone):
    assert result["rank"] == alone["rank"] == list(mesh_worker.RANK)
    assert result["error"] == pytest.approx(alone["error"], rel=0.005)


def test_four_devices_agree_with_one_and_exchange_only_row_equations(alone):
    [found] = results(launch())
    assert found.pop("complete")["error"] < alone["error"]
    uneven = found.pop("decompose uneven blocks")
    assert uneven["rank"] == alone["rank"] and uneven["error"] < 1.1 * alone["error"]
    for result in found.values():
        assert_agrees(result, alone)
    transfers = [result["transfer"] for name, result in found.items() if "solve" in name]
    assert len(transfers) == 3 and max(transfers) <= max(mesh_worker.SHAPE) ** 2


def test_two_processes_with_uneven_parts_agree_with_one(alone):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    first, second = results(launch(port, 0), launch(port, 1))
    assert first == second
    assert_agrees(first["dense"], alone)
    assert_agrees(first["listed"], alone)
