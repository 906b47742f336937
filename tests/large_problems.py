"""Large problems with limits. Each kind yields a label, a solution and a reference's value."""

import functools

import jax
import numpy as np
import scipy.optimize
import scipy.sparse as sp

import fastquartic_jax as fq

N, D, TARGETS = 600, 120, 24


def non_negative_optimum(A, b, p):
    A, b, eye = A.astype(float), b.astype(float), sp.eye_array(len(b))
    if p == 2:
        return scipy.optimize.nnls(A, b, maxiter=100 * D)[1] ** 2
    spread = eye if p == 1 else np.ones((len(b), 1))
    rows = sp.block_array([[sp.csr_array(A), -spread], [sp.csr_array(-A), -spread]])
    x = scipy.optimize.linprog(np.r_[np.zeros(D), np.ones(spread.shape[1])], rows, np.r_[b, -b]).x
    return np.linalg.norm(A @ np.maximum(x[:D], 0) - b, p)


def table(rng, dtype):
    """With an intercept beside a full set of dummies, and a column that is nearly a copy."""
    A = rng.normal(size=(N, D)) * (rng.random((N, D)) < 0.1)
    A[:, 0], A[:, 1:11] = 1, np.eye(10)[np.arange(N) % 10]
    A[:, 12] = A[:, 11] * (1 + 1e-3 * rng.normal(size=N))
    B = A @ rng.normal(size=(D, TARGETS)) + rng.standard_t(3, (N, TARGETS))
    return A.astype(dtype), B.astype(dtype)


def non_negative_fits(p, rng, dtype):
    A, B = table(rng, dtype)
    fit = functools.partial(fq.lp_regression, p=p, bounds=(0, None))
    best = non_negative_optimum(A, B[:, 0], p)
    yield f"p {p} dense", fit(A, B[:, 0]), best
    yield f"p {p} sparse", fit(sp.csr_array(A), B[:, 0]), best
    yield f"p {p} x0", fit(A, B[:, 0], x0=(1e3 * rng.normal(size=D)).astype(dtype)), best
    batch = jax.device_get(jax.jit(jax.vmap(fit, (None, 1)))(A, B))
    for k in range(0, TARGETS, 6):
        member = jax.tree.map(lambda leaf, k=k: leaf[k], batch)
        yield f"p {p} vmap member {k}", member, non_negative_optimum(A, B[:, k], p)


def portfolios(rng, dtype):
    """Long only, with skewness and kurtosis, and with an asset that does not move."""
    returns = 0.02 * rng.standard_t(4, (N, D)) + rng.normal(0, 0.004, D)
    returns[:, 0] = 0.001
    mean, centred = returns.mean(0).astype(dtype), (returns - returns.mean(0)).astype(dtype)
    A, G = ((24 * 14 / N) ** 0.25 * centred).astype(dtype), 3 * centred.T @ centred / dtype(N)
    weights = np.full(N, -7 / N, dtype)

    def cost(x):
        fit, u = A @ x, centred @ x
        value = -mean @ x + x @ G @ x + weights @ u**3 + np.sum(fit**4) / 24
        return value, -mean + (G + G.T) @ x + 3 * (weights * u**2) @ centred + fit**3 @ A / 6

    budget = {"type": "eq", "fun": lambda x: x.sum() - 1, "jac": np.ones_like}
    options = {"bounds": [(0, 0.25)] * D, "constraints": budget, "tol": 1e-16, "jac": True}
    best = scipy.optimize.minimize(cost, np.full(D, 1 / D), method="SLSQP", **options).fun
    problem = fq.Quartic(A, -mean, G, fq.SumOfCubes(weights, centred))
    for refine in 64, 0:
        limits = {"equality": (np.ones((1, D), dtype), np.ones(1, dtype)), "bounds": (0, 0.25)}
        solution = fq.minimize(problem, **limits, solver=fq.FastQuartic(refine=refine))
        yield f"portfolio refine {refine}", solution, best


KINDS = [*(functools.partial(non_negative_fits, p) for p in (1, 2, np.inf)), portfolios]
