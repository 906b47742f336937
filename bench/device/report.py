"""Run the report's processes within its deadline, and store each fact as it arrives.

This process never imports JAX, so it holds none of the device's memory. A worker that hangs, is
killed or runs out of memory costs only its own measurement.
"""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from .plan import CHECKED, TIMED, Job

Facts = dict[str, Any]

WORKER = [sys.executable, "-m", "bench.device.worker"]
_ROOT = Path(__file__).parents[2]
_SHARE_OF_ONE_JOB = 1 / 3  # of all the time, so that a hang leaves some for the others
_CORES_OF_A_WORKER = 2
_LAST_SECONDS = 3.0  # to stop a worker and print; too few to start one


class Report:
    def __init__(self, path: Path, seconds: float, as_accelerator: bool = False) -> None:
        self.path, self.seconds, self.begun = path, seconds, time.monotonic()
        self.facts: dict[str, Facts] = {"device": {"as_accelerator": as_accelerator}}
        self._lock = threading.Lock()

    def run(self, only: list[str], scale: float | None = None) -> None:
        """`only` names problems, and if empty, means all."""
        self._work((), ["device"])
        device = self.facts["device"]
        if "failure" in device:
            return
        self._note({"device": {"scale": scale or device["scale"]}})
        checked, timed = (self._chosen(jobs, only) for jobs in (CHECKED, TIMED))
        with ThreadPoolExecutor(max((os.cpu_count() or 1) // _CORES_OF_A_WORKER, 1)) as pool:
            list(pool.map(self._measure, checked))
        for job in timed:
            self._measure(job)

    def _chosen(self, jobs: list[Job], only: list[str]) -> list[Job]:
        """Their cases enter the report at once, so that it shows what was never reached."""
        dtypes = ("float32", "float64") if self.facts["device"]["has_float64"] else ("float32",)
        chosen = [
            tuple(case for case in job if case.dtype in dtypes and case.problem in only)
            if only
            else tuple(case for case in job if case.dtype in dtypes)
            for job in jobs
        ]
        for case in (case for job in chosen for case in job):
            facts = {"title": case.title, "dtype": case.dtype, "is_timed": jobs is TIMED}
            self._note({case.key: facts})
        return list(filter(None, chosen))

    def _measure(self, job: Job) -> None:
        if self._seconds_left() > _LAST_SECONDS:
            self._work(job, [case.key for case in job])

    def _seconds_left(self) -> float:
        return self.begun + self.seconds - _LAST_SECONDS - time.monotonic()

    def _work(self, job: Job, keys: list[str]) -> None:
        device = self.facts["device"]
        request = {name: device.get(name) for name in ("scale", "as_accelerator")}
        request["cases"] = [(case.key, case.problem, case.dtype) for case in job]
        allowed = min(self._seconds_left(), _SHARE_OF_ONE_JOB * self.seconds)
        # Workers share the device, and the first call must not come from a cache.
        settings = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "JAX_ENABLE_COMPILATION_CACHE": "0"}
        if device["as_accelerator"]:
            settings["FASTQUARTIC_NATIVE"] = "0"
        with tempfile.TemporaryFile("w+", errors="replace") as log:
            with subprocess.Popen(
                [*WORKER, json.dumps(request)],
                cwd=_ROOT,
                env=os.environ | settings,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
            ) as worker:
                timer = threading.Timer(allowed, worker.kill)
                timer.start()
                try:
                    for line in worker.stdout or ():
                        if line.startswith('{"'):
                            with contextlib.suppress(json.JSONDecodeError):  # cut off by the timer
                                self._note(json.loads(line))
                    worker.wait()
                    is_late = worker.returncode < 0 and timer.finished.wait(0.1)
                finally:
                    timer.cancel()
                    worker.kill()
            log.seek(0)
            last_words = " ".join(log.read().strip().splitlines()[-3:])
        crash = {"failure": f"Exit status {worker.returncode}. {last_words}".strip()}
        late = {"late": True} if job else {"failure": "The device did not answer in time."}
        for key in keys:
            if not {"finished", "failure"} & self.facts[key].keys():
                self._note({key: late if is_late else crash})

    def _note(self, news: dict[str, Facts]) -> None:
        with self._lock:
            for key, facts in news.items():
                self.facts.setdefault(key, {}).update(facts)
            self.facts["device"]["report_seconds"] = time.monotonic() - self.begun
            draft = self.path.with_name(self.path.name + ".part")  # the file is whole at all times
            draft.write_text(json.dumps(self.facts, indent=1) + "\n", encoding="utf-8")
            draft.replace(self.path)
