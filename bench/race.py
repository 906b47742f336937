"""Time this library and its peers on one problem, at equal accuracy."""

import contextlib
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from . import ours, reference
from .host_peers import on_one_thread
from .measure import LONG, PAUSE, best_times, timed
from .task import SPARSE, Call, Contestant, Task

OWN = OURS, PAPER, PLAIN = "fastquartic", "fastquartic, refine=0", "fastquartic, plain passes"
Row = dict[str, Any]

_RIVAL_WITHIN = 2  # of the fastest peer's time: these take turns with this library
_NOISE = 1.25  # a peer that takes so much longer than the fastest will not overtake it in a repeat
_LEAST_CAP = 0.5  # seconds


class Peer(NamedTuple):
    contestant: Contestant
    on_blas: bool = True  # then it is tried on one thread too
    is_floor: bool = False  # it solves an easier problem, and is there for scale
    first_call_tunes: bool = False
    compile: Callable[[Task], Any] = lambda task: None


def race(task: Task, peers: Mapping[str, Peer], ways: Mapping[str, ours.Way]) -> dict[str, Row]:
    """A row for each contestant. The peers that are likely to be fast should come first."""
    entries = {name: ours.enter(task, way) for name, way in ways.items()}
    if entries[OURS].is_plain:
        entries[OURS]()  # this one compiles
    solutions = {name: timed(entry) for name, entry in entries.items()}
    answers = {name: np.asarray(solution.x, float) for name, (_, solution) in solutions.items()}
    if task.kind == "targets":
        answers = {name: x.T for name, x in answers.items()}
    target, error_of = _judge(task, answers[OURS])
    task = task._replace(target=target)

    rows: dict[str, Row] = {}
    calls: dict[str, Any] = dict(entries)
    for name, (seconds, solution) in solutions.items():
        error = error_of(answers[name])
        outcome = "ok" if error <= task.accuracy else "inaccurate"
        rows[name] = {
            "outcome": outcome if np.all(solution.converged) else "failed",
            "seconds": seconds,
            "error": error,
            "steps": {key: int(np.max(count)) for key, count in vars(solution.stats).items()},
        }
    fastest = np.inf
    for name, peer in peers.items():
        # A first run is on one thread, and a dense peer on BLAS may be twice as fast on all.
        margin = _RIVAL_WITHIN if peer.on_blas and task.kind not in SPARSE else _NOISE
        own = task._replace(time_cap=min(task.time_cap, max(margin * fastest, _LEAST_CAP)))
        rows[name], calls[name] = _heat(peer, own, error_of)
        if rows[name]["outcome"] == "ok":
            fastest = min(fastest, rows[name]["seconds"])
    # An answer far below the optimum would show that the reference is wrong.
    assert min(row.get("error", 0) for row in rows.values()) > -task.accuracy / 10, rows

    rivals = [name for name in finishers(rows) if rows[name]["seconds"] <= _RIVAL_WITHIN * fastest]
    if PAPER in ways:
        rivals += [name for name in finishers(rows) if name.startswith("Newton")][:1]
    finalists = [*entries, *(name for name in dict.fromkeys(rivals) if calls[name] is not None)]
    slowest = max(rows[name]["seconds"] for name in finalists)
    times = best_times(*(calls[name] for name in finalists), rounds=1 if slowest > LONG else 3)
    for name, seconds in zip(finalists, times, strict=True):
        rows[name]["seconds"] = min(seconds, rows[name]["seconds"])
    rows[OURS] |= entries[OURS].work()
    return rows


def _judge(task: Task, start: np.ndarray) -> tuple[np.ndarray, Callable[[Any], float]]:
    """The value at which a peer may stop, and the relative error of an answer."""
    exact = task._replace(arrays=tuple(part.astype(float, copy=False) for part in task.arrays))

    def worst(errors: Any) -> float:
        return float(np.max(np.nan_to_num(errors, nan=np.inf, posinf=np.inf)))

    if task.kind == "wide":  # every exact fit has the value 0, so judge x itself
        best = reference.least_norm(exact)
        return np.zeros(()), lambda x: worst(np.sum((x - best) ** 2) / np.sum(best**2))
    optimum = reference.optimum(exact, start)
    # A float32 peer cannot read its own value to the last digit, so it aims a little lower.
    aim = task.accuracy * (0.8 if task.arrays[0].dtype == np.float32 else 1)
    return np.asarray(optimum + aim * np.abs(optimum)), lambda x: worst(
        (exact.value(np.asarray(x, float)) - optimum) / np.abs(optimum)
    )


def finishers(rows: dict[str, Row]) -> list[str]:
    """The peers that reached the accuracy, the fastest first."""
    names = [name for name in rows if name not in OWN and rows[name]["outcome"] == "ok"]
    return sorted(names, key=lambda name: rows[name]["seconds"])


def _heat(peer: Peer, task: Task, error_of: Callable[[Any], float]) -> tuple[Row, Call | None]:
    """A first time for a peer, and its fastest call if that is worth repeating."""
    try:
        call = peer.contestant(task)
        time.sleep(PAUSE)
        # Two threads are at best twice as fast as one, and far slower when a core is taken.
        seconds, (x, steps) = timed(on_one_thread(call) if peer.on_blas else call)
    except TimeoutError:
        return {"outcome": "capped", "cap": task.time_cap}, None
    except (np.linalg.LinAlgError, ArithmeticError, EOFError):
        return {"outcome": "failed"}, None
    row: Row = {
        "outcome": "ok",
        "seconds": seconds,
        "error": error_of(x),
        "steps": int(np.max(steps)),
    }
    if peer.is_floor:
        row["outcome"] = "floor"
    elif row["error"] > task.accuracy:
        # A jitted loop's cap is a count of steps, which only estimates the time.
        capped = seconds > 0.7 * task.time_cap and not peer.first_call_tunes
        return row | {"outcome": "capped" if capped else "inaccurate", "cap": task.time_cap}, None
    call = _to_repeat(call)
    if seconds > LONG and not peer.first_call_tunes:
        return row, call if seconds < 3 * LONG and peer.on_blas else None
    if peer.first_call_tunes:
        call()  # this one works out where to stop
    variants = [call, on_one_thread(call)] if peer.on_blas else [call]
    times = best_times(*variants, rounds=1, budget=0.05)
    return row | {"seconds": min(seconds, *times)}, variants[int(np.argmin(times))]


def _to_repeat(call: Call) -> Call:
    """A repeat that meets the cap is only slower than the first call, which did not."""

    def repeat() -> tuple[Any, Any]:
        with contextlib.suppress(TimeoutError):
            return call()
        return None, None

    return repeat
