"""Which peers race on each kind of problem."""

import contextlib
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from fastquartic_jax._backend.versions import enable_x64

from . import constrained_peers as bounded
from . import host_peers as host
from . import jax_peers, l1_peers, ours, packaged_peers, power_peers, problems
from .newton import newton
from .race import OURS, PAPER, PLAIN, Peer, race
from .task import Task

Result = dict[str, Any]


def _on_host(solver: host.Solver, is_floor: bool = False) -> Peer:
    return Peer(host.on_host(solver), is_floor=is_floor)


def _in_jax(solver: jax_peers.Solver, chunked: bool = False) -> Peer:
    compile = partial(jax_peers.compiled, solver, chunked)
    return Peer(jax_peers.in_jax(solver, chunked), on_blas=False, compile=compile)


_FIRST_ORDER = {
    "L-BFGS-B": _on_host(host.lbfgsb),
    "Optax L-BFGS": _in_jax(jax_peers.optax_lbfgs),
    "Optimistix BFGS": _in_jax(jax_peers.optimistix_bfgs),
}
_NEWTON = {"Newton BLAS": _on_host(host.newton(host.dense_solve))}
_IRLS = {"p-IRLS": Peer(power_peers.at_its_power(power_peers.irls))}
_CLARABEL = {"CVXPY Clarabel": Peer(packaged_peers.clarabel, on_blas=False)}
_FLOOR = {"Least squares": _on_host(host.normal_equations, is_floor=True)}
_DENSE = _NEWTON | {"Newton JAX": _in_jax(newton)} | _IRLS | _FIRST_ORDER | _CLARABEL
_SPARSE = {
    "Newton CG": _on_host(host.newton(host.cg_solve)),
    "L-BFGS-B": _FIRST_ORDER["L-BFGS-B"],
    **_CLARABEL,
}
_SIMPLEX = {
    "L-BFGS-B": _on_host(bounded.lbfgsb_on_simplex),
    "SLSQP": _on_host(bounded.slsqp_on_simplex),
    **_CLARABEL,
}
_NONNEGATIVE = {
    "L-BFGS-B": _on_host(bounded.nonnegative("L-BFGS-B", True)),
    "L-BFGS-B, from 0": _on_host(bounded.nonnegative("L-BFGS-B", False)),
    "SLSQP": _on_host(bounded.nonnegative("SLSQP", True)),
    "SLSQP, from 0": _on_host(bounded.nonnegative("SLSQP", False)),
    **_CLARABEL,
}
_HIGHS = {
    "HiGHS simplex": Peer(packaged_peers.highs("highs-ds"), on_blas=False),
    "HiGHS interior": Peer(packaged_peers.highs("highs-ipm"), on_blas=False),
}
_PEERS: dict[str, dict[str, Peer]] = {
    "dense": _DENSE | _FLOOR,
    "batch": _DENSE | {"Newton JAX, chunked": _in_jax(newton, True)} | _FLOOR,
    "targets": {
        "Shared-factor CG": Peer(host.shared_factor),
        **{
            name: _DENSE[name] for name in ("Newton BLAS", "Newton JAX", "L-BFGS-B", "Optax L-BFGS")
        },
    },
    "wide": {"NumPy lstsq": _on_host(host.lstsq)} | _FLOOR,
    "quartic": _NEWTON | _FIRST_ORDER,
    "graph": _SPARSE,
    "mesh": _SPARSE | {"Newton SuperLU": _on_host(host.newton(host.superlu_solve))},
    "nonnegative": _NONNEGATIVE,
    "degenerate": {  # the normal equations are singular, so they give no start
        "Newton nnls": _on_host(bounded.newton_by_nnls),
        "L-BFGS-B, from 0": _NONNEGATIVE["L-BFGS-B, from 0"],
        **_CLARABEL,
    },
    "simplex": {
        "Newton qpax": _in_jax(jax_peers.newton_on_simplex),
        "Newton qpax, chunked": _in_jax(jax_peers.newton_on_simplex, True),
        **_SIMPLEX,
    },
    "portfolio": {
        **_SIMPLEX,
        "yand-mvsk": Peer(packaged_peers.yand(False), first_call_tunes=True),
        "yand-mvsk, CG": Peer(packaged_peers.yand(True), first_call_tunes=True),
    },
}
_WITH_L1 = {
    "lasso": {"Proximal Newton": Peer(l1_peers.proximal_newton), "L-BFGS-B": Peer(l1_peers.lbfgsb)},
    "portfolio": _CLARABEL | {"SLSQP": Peer(l1_peers.slsqp)},
    "mesh": _CLARABEL,
}
# Clarabel has no float32. Optimistix is far behind in float64, and is left out to save time.
_FLOAT64_ONLY = ("CVXPY Clarabel", "Optimistix BFGS")


def peers_of(task: Task) -> dict[str, Peer]:
    if task.l1 is not None:
        return _WITH_L1[task.kind]
    if task.kind == "degenerate" and task.p == 2:
        return {"SciPy nnls": _on_host(bounded.least_squares)}
    if task.kind != "power":
        peers = _PEERS[task.kind]
        left_out = _FLOAT64_ONLY if task.arrays[0].dtype == np.float32 else ()
        return {name: peer for name, peer in peers.items() if name not in left_out}
    if task.p == np.inf:
        return _HIGHS
    if task.p == 1:
        return {"QuantReg": Peer(packaged_peers.quantreg, first_call_tunes=True)} | _HIGHS
    peers = {"Newton BLAS": Peer(power_peers.at_its_power(power_peers.newton))}
    return peers | _IRLS if task.p >= 2 else peers


def _ways(problem: problems.Problem) -> dict[str, ours.Way]:
    ways = {OURS: ours.DEFAULT}
    ways |= {PAPER: ours.TENSOR_STEPS_ALONE} if problem.with_paper else {}
    return ways | ({PLAIN: ours.PLAIN_PASSES} if problem.with_plain else {})


@contextlib.contextmanager
def _ready(part: str, quick: bool, seed: int) -> Iterator[dict[problems.Problem, Task]]:
    tasks = {problem: problem.task(seed) for problem in problems.of_part(part, quick)}
    solves = [(task, way) for one, task in tasks.items() for way in _ways(one).values()]
    with enable_x64(part != "float32"), ours.compiled(solves):  # as float32's users have it
        yield tasks


def compile_all(part: str, quick: bool, seed: int) -> None:
    with _ready(part, quick, seed) as tasks:
        for task in tasks.values():
            if (entry := ours.enter(task)).is_plain:
                entry()
            for peer in peers_of(task).values():
                peer.compile(task)
            jax.clear_caches()


def races(part: str, quick: bool, seed: int) -> Iterator[Result]:
    with _ready(part, quick, seed) as tasks:
        for problem, task in tasks.items():
            rows = race(task, peers_of(task), _ways(problem))
            jax.clear_caches()
            about = {"problem": problem.name, "kind": task.kind, "dtype": problem.dtype}
            yield about | {"p": task.p, "rows": rows}
