"""Run the tests that matter on JAX's default device, within a deadline: see docs/devices.md."""

import argparse
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parents[1]
# A file and a -k expression for each process, the most valuable first. These rest on the device's
# arithmetic and libraries. The rest of the suite checks inputs, traces and imitations of devices.
JOBS = [
    ("test_known_answers", ""),
    ("test_hard_data", "float32"),
    ("test_check", "route"),
    ("test_accelerator_risks", ""),
    ("test_products", ""),
    ("test_derivatives", ""),
    ("test_hard_data", "not float32"),
    ("test_large_shapes", ""),
    ("test_statuses", ""),
    ("test_rounding_level", ""),
    ("test_singular_derivatives", "float32"),
    ("test_solvable", ""),
    ("test_many_columns", ""),
    ("test_wide", ""),
    ("test_more_problems", ""),
    ("test_absent_rows", ""),
    ("test_singular_sparse", ""),
    ("test_transforms", "not lowers"),
    ("test_interior_point", ""),
    ("test_constrained", ""),
    ("test_lp_regression", ""),
    ("test_sparse", ""),
]
CORES_OF_A_PROCESS = 2
GRACE = 20.0  # seconds for pytest to report once it is interrupted
OUTCOME = re.compile(r"^\S+::.* (PASSED|FAILED|ERROR|SKIPPED)\b", re.M)
NO_FAULT = (0, 5)  # pytest's exit statuses; 5 if the whole file was skipped


def run(path, expression, stop_at):
    """The counts of one process's outcomes. It prints a line, and pytest's output if one failed."""
    name = f"{path.name} {expression}".strip()
    if time.monotonic() >= stop_at:
        print(f"{name}: not reached", flush=True)
        return Counter({"files out of time": 1})
    command = [sys.executable, "-um", "pytest", "-v", "--color=no", "-k", expression, str(path)]
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        process = subprocess.Popen(command, cwd=ROOT, stdout=log, stderr=subprocess.STDOUT)
        is_late = not ends(process, stop_at - time.monotonic())
        if is_late:
            process.send_signal(signal.SIGINT)
            ends(process, GRACE - 2)
        process.kill()
        process.wait()
        log.seek(0)
        output = log.read()
    counts = Counter(outcome.lower() for outcome in OUTCOME.findall(output))
    if is_late:
        counts["files out of time"] = 1
    elif process.returncode not in NO_FAULT and not has_faults(counts):
        counts["error"] = 1  # a crash, or a file that did not collect
    elif not counts:
        counts["files skipped"] = 1
    print(f"{name}: {summary(counts)}" + f"\n{output}" * has_faults(counts), flush=True)
    return counts


def ends(process, seconds):
    try:
        process.wait(max(seconds, 0))
    except subprocess.TimeoutExpired:
        return False
    return True


def has_faults(counts):
    return bool(counts["failed"] or counts["error"])


def summary(counts):
    return ", ".join(f"{count} {outcome}" for outcome, count in counts.items())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="test files; by default, a chosen few")
    parser.add_argument("--minutes", type=float, default=9.5, help="the deadline; by default 9.5")
    options = parser.parse_args()
    jobs = [(path.resolve(), "") for path in options.files]
    jobs = jobs or [(ROOT / "tests" / f"{name}.py", expression) for name, expression in JOBS]
    stop_at = time.monotonic() + 60 * options.minutes - GRACE
    with ThreadPoolExecutor(max((os.cpu_count() or 1) // CORES_OF_A_PROCESS, 2)) as pool:
        counts = sum(pool.map(lambda job: run(*job, stop_at), jobs), Counter())
    print(f"In all: {summary(counts)}")
    sys.exit(has_faults(counts) or not counts["passed"])


if __name__ == "__main__":
    main()
