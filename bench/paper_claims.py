"""The paper's rates, measured with its fixed L on a fit of Chebyshev polynomials to |t|."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import fastquartic_jax as fq

from .report import table

_DEGREE = 9


def chebyshev(n: int) -> tuple[np.ndarray, np.ndarray]:
    t = np.linspace(-1, 1, n)
    return np.polynomial.chebyshev.chebvander(t, _DEGREE), np.abs(t)


def errors_by_step(n: int, restarts: bool) -> tuple[np.ndarray, np.ndarray]:
    """f − f* from x = 0, and the paper's bound on it, which assumes no restarts."""
    A, b = chebyshev(n)
    best = fq.l4_regression(A, b, rtol=0)
    solver = fq.FastQuartic(refine=0, smoothness="fixed", restarts=restarts)
    with warnings.catch_warnings(action="ignore", category=fq.SolveWarning):  # of the step limit
        history = fq.l4_regression(
            A, b, x0=np.zeros(_DEGREE + 1), rtol=1e-12, max_steps=300, solver=solver, history=True
        ).history
    assert history is not None
    error = np.asarray(history.value[: history.length] - best.value)
    distance = np.linalg.norm(A @ np.asarray(best.x))
    return error, 128 * 24 * distance**4 / 3 * (2 / (np.arange(len(error)) + 1)) ** 5


def measure(quick: bool, seed: int) -> Iterator[dict[str, Any]]:
    """The problem has nothing random in it."""
    sizes = [100, 200] if quick else [10**3, 10**4, 10**5]
    results: dict[str, Any] = {"sizes": sizes}
    for metric in ("gram", "lewis"):
        solver = fq.FastQuartic(refine=0, metric=metric, smoothness="fixed")
        solutions = [fq.l4_regression(*chebyshev(n), rtol=1e-10, solver=solver) for n in sizes]
        assert all(solution.converged for solution in solutions)
        for name in ("tensor_steps", "hessians", "linear_solves"):
            results[f"{metric} {name}"] = [int(getattr(one.stats, name)) for one in solutions]
    for name, restarts in (("no restarts", False), ("restarts", True)):
        error, bound = errors_by_step(sizes[1], restarts)
        results[name] = error.tolist()
        if not restarts:
            assert np.all(error <= bound)
            results["bound"] = bound.tolist()
    yield results


def exponent(sizes: list[int], counts: list[int]) -> float:
    return float(np.polyfit(np.log(sizes), np.log(counts), 1)[0])


def markdown(found: list[dict[str, Any]]) -> str:
    (results,) = found
    sizes = results["sizes"]
    lines = [
        [
            name.replace("_", " ").replace(" ", ": ", 1),
            *map(str, counts),
            f"{exponent(sizes, counts):.2f}",
        ]
        for name, counts in results.items()
        if name.startswith(("gram", "lewis"))
    ]
    return table(["n", *(f"{n:,}" for n in sizes), "Fitted exponent"], lines)


def plot(found: list[dict[str, Any]], path: Path) -> None:
    (results,) = found
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    sublinear, linear, growth = figure.subplots(1, 3)
    steps = np.arange(len(results["bound"])) + 1
    sublinear.loglog(steps, results["bound"], "k--", label="the k⁻⁵ bound")
    sublinear.loglog(steps, np.abs(results["no restarts"]), label="no restarts")
    sublinear.set(xlabel="tensor step k + 1", ylabel="f − f*")
    for name in ("no restarts", "restarts"):
        linear.semilogy(np.abs(results[name]), label=name)
    linear.set(xlabel="tensor step k", ylabel="f − f*")
    sizes = np.array(results["sizes"])
    for metric in ("gram", "lewis"):
        growth.loglog(sizes, results[f"{metric} tensor_steps"], "o-", label=metric)
    growth.loglog(
        sizes, results["gram tensor_steps"][0] * (sizes / sizes[0]) ** 0.2, "k--", label="slope 1/5"
    )
    growth.set(xlabel="rows n", ylabel="tensor steps")
    for ax in figure.axes:
        ax.legend()
    figure.savefig(path, dpi=100)
