"""The report on a device and the runner of its tests keep their deadlines, and survive failures."""

import json
import math
import subprocess
import sys
import time

import jax
import long_decimals
import numpy as np
import on_device
import pytest
import reference
from problems import regression

from bench.device import plan, problems, report, table
from fastquartic_jax.check import measurement
from fastquartic_jax.check import reference as host

# A worker that fails in each way, by the problem's name.
WORKER = """
import json, os, sys, time
cases = json.loads(sys.argv[1])["cases"]
say = lambda key, **facts: print(json.dumps({key: facts}), flush=True)
if not cases:
    say("device", setting="A device.", has_float64=False, scale=1, copy_rate=1e9, finished=True)
for key, name, dtype in cases:
    print("a library's own output")
    say(key, shape="9×2", data_bytes=10**6, first_seconds=2.0)
    if name == "tall":
        time.sleep(600)
    if name == "batch":
        print("out of memory", file=sys.stderr, flush=True)
        os.kill(os.getpid(), 9)
    say(key, seconds=0.01, steps=3, loose_seconds=0.006, loose_steps=1, result="ok")
    say(key, newton_seconds=0.025, newton_arrived=True, finished=True)
"""


def test_a_hang_or_a_crash_costs_only_its_own_measurement(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "WORKER", [sys.executable, "-Sc", WORKER])
    path, begun = tmp_path / "report.json", time.monotonic()
    report.Report(path, seconds=15).run(["longley", "tall", "batch", "targets"])
    assert time.monotonic() - begun < 15
    stored = json.loads(path.read_text())
    text = table.markdown(stored)
    assert "float64" not in text and "| Longley | 9×2 | float32 | ok |" in text
    assert "| Tall | 9×2 | float32 | out of time |" in text and "| Tall | 2.0 | – |" in text
    assert "| Batch | 9×2 | float32 | failed |" in text and "out of memory" in text
    assert "| Many targets | 2.0 | 10 | 25 | 2.50× | 5 | 50.0% | 50.0% |" in text
    assert table.has_faults(stored)
    del stored["batch float32"]
    assert not table.has_faults(stored)


def test_a_report_that_checked_nothing_does_not_pass(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "WORKER", [sys.executable, "-Sc", "raise SystemExit('no driver')"])
    empty = report.Report(tmp_path / "report.json", seconds=60)
    empty.run([])
    assert table.has_faults(empty.facts) and "no driver" in table.markdown(empty.facts)


def test_each_case_has_its_problem():
    assert all(hasattr(problems, case.problem) for job in plan.CHECKED + plan.TIMED for case in job)


@pytest.mark.parametrize("name", ["nonnegative", "median", "sparse", "gradient"])
def test_each_newton_reaches_the_hosts_optimum(name):
    problem = getattr(problems, name)(1e-9)
    A, b = measurement._rounded(problem.arrays, "float64")
    best = problem.optimum(A, -b, np.zeros(A.shape[1]))
    x = measurement._first(
        jax.jit(problem.newton)(*measurement._on_device((A, b)), best * (1 + 1e-8))
    )
    assert host.value(A @ np.asarray(x) - b, problem.power) == pytest.approx(best, rel=2e-8)


@pytest.mark.slow
def test_the_command_from_end_to_end(tmp_path):
    def command(*options):
        options = [sys.executable, "-m", "bench.device", *options, str(tmp_path / "report.json")]
        return subprocess.check_output(options, cwd=on_device.ROOT, text=True)

    printed = command("--only", "stackloss", "--out")
    assert "| Stack loss | 21×4 | float32 | ok |" in printed and command("--show") == printed


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("def test_one(): import sklearn\ndef test_two(): pass", {"skipped": 1, "passed": 1}),
        ("import sklearn.base", {"files skipped": 1}),
        ("import a_misspelt_name", {"error": 1}),
        ("def test_one(): assert 0", {"failed": 1}),
        ("import os\ndef test_one(): os._exit(3)", {"error": 1}),
    ],
)
def test_the_runner_skips_only_for_an_optional_package(tmp_path, monkeypatch, body, expected):
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    monkeypatch.setenv("PYTEST_ADDOPTS", "-p missing_packages")
    monkeypatch.setenv("PYTHONPATH", str(on_device.ROOT / "tests"))
    (tmp_path / "sklearn.py").write_text("raise ModuleNotFoundError(name='sklearn')")
    (tmp_path / "test_it.py").write_text(body)
    assert on_device.run(tmp_path / "test_it.py", "", time.monotonic() + 120) == expected


def test_the_runner_stops_a_file_at_its_deadline(tmp_path):
    (tmp_path / "test_it.py").write_text("import time\ndef test_one(): time.sleep(600)")
    counts = on_device.run(tmp_path / "test_it.py", "", time.monotonic() + 1)
    assert counts == {"files out of time": 1}


def test_the_runners_files_exist():
    assert all((on_device.ROOT / "tests" / f"{name}.py").exists() for name, _ in on_device.JOBS)


def test_the_reference_is_the_same_without_mpmath(rng, monkeypatch):
    (A, b), equality = regression(rng), (rng.normal(size=(2, 6)), np.ones(2))
    x, value = reference.Reference(A, b, ridge=0.5).minimum(equality=equality)
    x, high, low = x.astype(float), float(value), float(value - float(value))
    for name in ("Long", "sqrt"):
        monkeypatch.setattr(reference, name, getattr(long_decimals, name))
    same_x, same = reference.Reference(A, b, ridge=0.5).minimum(equality=equality)
    assert isinstance(same, long_decimals.Long) and abs(same - high - low) < 1e-29 * high
    assert np.float32(0) < same < math.inf and not same <= math.nan
    np.testing.assert_allclose(same_x.astype(float), x, rtol=1e-14)
    np.testing.assert_allclose(equality[0] @ x, equality[1], rtol=1e-14)
