"""A tour: real data beside least squares, a bounded fit, a quartic by tensor steps, and a batch."""

import jax
import numpy as np
from statsmodels.datasets import stackloss

import fastquartic_jax as fq
from fastquartic_jax.check import setting


def describe(solution: fq.Solution) -> str:
    stats = solution.stats
    return (
        f"{solution.status.name}, gap {solution.gap:.1e}, after {stats.tensor_steps} tensor steps, "
        f"{stats.descent_steps} descent steps and {stats.hessians} Hessians"
    )


def real_data() -> None:
    print("Brownlee's stack loss data, as statsmodels ships it")
    table = stackloss.load_pandas()
    A, b = np.c_[np.ones(len(table.endog)), table.exog], table.endog.to_numpy()
    solution = fq.l4_regression(A, b)
    fits = np.c_[solution.x, np.linalg.lstsq(A, b)[0]]
    residuals = A @ fits - b[:, None]
    names = ["intercept", *table.exog.columns]
    rows = {
        **dict(zip(names, fits, strict=True)),
        "sum of e^4": np.sum(residuals**4, axis=0),
        "worst error": np.abs(residuals).max(axis=0),
    }
    print(f"  {'':12}{'l4':>14}{'least squares':>16}")
    for name, (quartic, squares) in rows.items():
        print(f"  {name:12}{quartic:14.6f}{squares:16.6f}")
    print(f"  {describe(solution)}")

    print("\nThe same fit, with no slope below 0")
    bounded = fq.l4_regression(A, b, bounds=([-np.inf, 0, 0, 0], None))
    for name, coefficient in zip(names, bounded.x, strict=True):
        print(f"  {name:12}{coefficient:14.6f}{'  on its bound' if coefficient == 0 else ''}")
    print(f"  {'sum of e^4':12}{bounded.value:14.6f}")
    print(f"  {bounded.status.name}, gap {bounded.gap:.1e}")


def general_quartic(rng: np.random.Generator) -> None:
    print("\nA quartic with a cubic term and a planted optimum, by the paper's method alone")
    A, cubes, optimum = rng.normal(size=(200, 10)), rng.normal(size=200) / 3, rng.normal(size=10)
    G, t = (A.T * 10 * cubes**2) @ A, A @ optimum  # enough of G to make it convex
    c = -(2 * G @ optimum + A.T @ (3 * cubes * t**2 + t**3 / 6))
    problem = fq.Quartic(A=A, c=c, G=G, T=fq.SumOfCubes(cubes))
    solution = fq.minimize(problem, solver=fq.FastQuartic(refine=0))
    print(f"  {describe(solution)}")
    print(f"  distance from the planted optimum: {np.abs(solution.x - optimum).max():.1e}")


def batch(rng: np.random.Generator) -> None:
    print("\n1,000 regressions of 100 rows and 5 columns under vmap")
    A = rng.normal(size=(1000, 100, 5))
    solutions = jax.vmap(fq.l4_regression)(A, A.sum(axis=2) + rng.uniform(-1, 1, (1000, 100)))
    worst = np.max(solutions.gap / solutions.value)
    print(f"  {solutions.status!r}, largest gap {worst:.1e} of the value")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", jax.default_backend() != "tpu")  # a TPU has no float64
    print(setting(), end="\n\n")
    real_data()
    general_quartic(np.random.default_rng(0))
    batch(np.random.default_rng(1))
