"""The problems that are raced, part by part, and their accuracies."""

from typing import NamedTuple

import numpy as np

from . import workloads
from .task import SPARSE, Penalty, Task

TITLES = {
    "float64": "Quartics in float64",
    "float32": "Quartics in float32",
    "wide": "A wide A",
    "sparse": "Sparse problems",
    "constrained": "Bounds",
    "powers": "Other norms",
    "l1": "ℓ1 terms",
}
_POWERS = (1.5, 3, 8, 1, np.inf)
_TINY = (200, 5)


class Problem(NamedTuple):
    kind: str
    workload: workloads.Workload
    dtype: str = "float64"
    p: float = 4
    with_paper: bool = False  # the paper's method alone runs too
    with_plain: bool = False  # and so do the plain passes

    @property
    def name(self) -> str:
        name = workloads.name_of(self.workload)
        return f"{name}, p = {power_name(self.p)}" if self.kind in ("power", "degenerate") else name

    def task(self, seed: int = 0) -> Task:
        drawn = workloads.draw(self.workload, seed)
        l1 = drawn[-1] if isinstance(drawn[-1], Penalty) else None
        arrays = tuple(part.astype(self.dtype, copy=False) for part in drawn if part is not l1)
        accuracy = 1e-10 if self.kind in ("dense", "batch", "targets", "quartic", "wide") else 1e-8
        accuracy = 1e-5 if self.dtype == "float32" else accuracy
        time_cap = 20 if self.kind in SPARSE or self.p in (1, np.inf) or l1 else 3
        return Task(self.kind, arrays, accuracy, self.p, time_cap=time_cap, l1=l1)


def power_name(p: float) -> str:
    return "∞" if p == np.inf else f"{p:g}"


def of_part(part: str, quick: bool = False) -> list[Problem]:
    return (_tiny() if quick else _full())[part]


def _quartics(dtype: str) -> list[Problem]:
    ways = dtype == "float64", True
    return [
        *(Problem("dense", one, dtype, 4, *ways) for one in workloads.DENSE),
        *(Problem("batch", one, dtype, 4, *ways) for one in workloads.BATCHED),
        Problem("targets", workloads.TARGETS, dtype),
        Problem("quartic", workloads.CUBIC, dtype),
        Problem("dense", (workloads.rand_health,), dtype),
    ]


def _full() -> dict[str, list[Problem]]:
    return {
        "float64": _quartics("float64"),
        "float32": _quartics("float32"),
        "wide": [Problem("wide", one) for one in workloads.WIDE],
        "sparse": [Problem(*pair) for pair in zip(SPARSE, workloads.SPARSE, strict=True)],
        "constrained": [
            *(Problem("nonnegative", one) for one in workloads.NONNEGATIVE),
            *(Problem("degenerate", one, p=p) for one in workloads.DEGENERATE for p in (2, 4)),
            *(Problem("simplex", one) for one in workloads.SIMPLEX),
            *(Problem("portfolio", one) for one in workloads.PORTFOLIOS),
        ],
        "powers": [Problem("power", one, p=p) for p in _POWERS for one in workloads.POWERS],
        "l1": [
            *(Problem("lasso", one) for one in workloads.LASSOS),
            Problem("portfolio", (workloads.trading_costs, 2_500, 400)),
            Problem("mesh", (workloads.trend, 100_000), p=2),
        ],
    }


def _tiny() -> dict[str, list[Problem]]:
    """Each program takes seconds to compile, so the simplex fits stand in for a batch, and the
    decays at p = 4 share a program with the spectrum."""
    return {
        "float64": [
            Problem("dense", (workloads.gaussian, *_TINY), with_paper=True, with_plain=True),
            Problem("quartic", (workloads.dense_cubic, *_TINY)),
        ],
        "float32": [Problem("targets", (workloads.targets, *_TINY, 3), "float32")],
        "wide": [Problem("wide", (workloads.wide, 5, 20))],
        "sparse": [Problem("mesh", (workloads.grid_graph, 12))],
        "constrained": [
            Problem("nonnegative", (workloads.spectrum, *_TINY)),
            *(Problem("degenerate", (workloads.decays, *_TINY), p=p) for p in (2, 4)),
            Problem("simplex", (workloads.mixtures, 4, *_TINY)),
            Problem("portfolio", (workloads.portfolio, *_TINY)),
        ],
        "powers": [Problem("power", (workloads.correlated, *_TINY), p=p) for p in _POWERS[-3:]],
        "l1": [
            Problem("lasso", (workloads.lasso, *_TINY, 2)),
            Problem("portfolio", (workloads.trading_costs, *_TINY)),
            Problem("mesh", (workloads.trend, 500), p=2),
        ],
    }
