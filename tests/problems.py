"""Small problems that several test files share, in one shape, as compiling dominates."""

import importlib.util

import jax
import numpy as np

import fastquartic_jax as fq

N, D = 40, 6
SOLVERS = {
    "default": fq.FastQuartic(),
    "paper": fq.FastQuartic(refine=0),
    "lewis": fq.FastQuartic(refine=0, metric="lewis"),
}


def _may_have_an_accelerator():
    """Asking JAX for its devices would start XLA, which then reads no more flags."""
    plugins = any(map(importlib.util.find_spec, ("jax_plugins", "libtpu")))
    return plugins and jax.config.jax_platforms != "cpu"


# Compiling dominates the tests, so XLA is told to hurry. The tests of rounding, and of memory,
# turn its usual optimisations back on.
QUICK_COMPILER = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
USUAL_COMPILER = {"xla_backend_optimization_level": 3}
if jax.__version_info__ < (0, 11):
    QUICK_COMPILER["xla_cpu_use_fusion_emitters"] = False
    USUAL_COMPILER["xla_cpu_use_fusion_emitters"] = True
if _may_have_an_accelerator():  # a GPU rejects level 0
    QUICK_COMPILER, USUAL_COMPILER = {}, {}
regress_optimised = jax.jit(fq.l4_regression, compiler_options=USUAL_COMPILER)

# jit keeps a failed solve from warning.
regress = jax.jit(fq.l4_regression, static_argnames="history")
minimize = jax.jit(fq.minimize, static_argnames="history")


def regression(rng, n=N, d=D):
    A = rng.normal(size=(n, d))
    return A, A @ rng.normal(size=d) + rng.uniform(-1, 1, n)


def planted(rng, n=N, d=D, curved=True):
    """A convex quartic with a true cubic term, its minimiser, and T's weights on A's rows.

    Each row's polynomial t⁴/24 + βt³ + γt² is convex when γ ≥ 9β². With `curved` off, it is
    (t + 6β)⁴/24 up to a linear term, so its curvature reaches zero.
    """
    A, cubes, x = rng.normal(size=(n, d)), rng.normal(size=n) / 3, rng.normal(size=d)
    G = (A.T * (9 * cubes**2 + curved * rng.uniform(0, 0.1, n))) @ A
    T = np.einsum("i,ij,ik,il->jkl", cubes, A, A, A)
    t = A @ x
    c = -(2 * G @ x + A.T @ (3 * cubes * t**2 + t**3 / 6))
    return fq.Quartic(A, c, G, T), x, cubes


def value_of(problem, x):
    """The quartic written out, for NumPy or JAX arrays."""
    A, c, G, T = problem.A, problem.c, problem.G, problem.T
    return c @ x + x @ G @ x + T @ x @ x @ x + ((A @ x) ** 4).sum() / 24


def cast(tree, dtype):
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), tree)


def tolerance(dtype):
    """What the default options promise on well-conditioned data."""
    return 1e-5 if dtype == np.float32 else 1e-12
