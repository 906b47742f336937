import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from reference import Reference

from examples.several_hosts import own_rows

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
DEVICES, HOSTS = ROOT / "tests" / "devices.py", ROOT / "examples" / "several_hosts.py"


def launch(*arguments):
    command = [sys.executable, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(ROOT)}, text=True, **pipes)


def finish(*processes):
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert not any(process.returncode for process in processes), "\n".join(outputs)
    return outputs


@pytest.mark.parametrize("axis_type", ["Auto", "Explicit"])
def test_sharded_rows_give_the_same_answer_and_never_move(axis_type):
    finish(launch(DEVICES, "rows", axis_type))


def test_rows_sharded_over_three_of_four_devices_never_move():
    finish(launch(DEVICES, "rows_on_some_devices"))


def test_the_default_sparse_solver_and_the_progress_bar_need_no_cpu_device():
    finish(launch(DEVICES, "no_cpu_device"))


def test_sharded_rows_with_bounds_in_another_norm():
    finish(launch(DEVICES, "rows_in_another_norm"))


@pytest.mark.parametrize("how", ["Auto", "Explicit", "shard_map"])
def test_a_sharded_batch(how):
    finish(launch(DEVICES, "batch", how))


def test_a_matrix_that_the_devices_share_under_shard_map():
    finish(launch(DEVICES, "shared_matrix"))


def test_calls_from_many_threads_at_once():
    finish(launch(DEVICES, "threads"))


def test_two_processes_that_each_hold_their_own_rows():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        port = listener.getsockname()[1]
    outputs = finish(*(launch(HOSTS, f"127.0.0.1:{port}", 2, index) for index in range(2)))
    halves = [own_rows(index) for index in range(2)]
    expected = Reference(*map(np.concatenate, zip(*halves, strict=True))).minimum()[0].astype(float)
    for output in outputs:
        x = np.array(output.split("x:")[1].split()[:5], float)
        np.testing.assert_allclose(x, expected, atol=1e-6)
