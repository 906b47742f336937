"""Check and time the solver on the device at hand: `python -m fastquartic_jax.check`."""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from .. import FastQuartic, __version__, l4_regression, lp_regression
from .._backend.devices import has_float64
from .._backend.versions import enable_x64
from .._passes.library import describe
from . import reference
from .measurement import Arrays, Facts, Problem, measure
from .peer import newton

__all__ = ["check_device"]

_HEADER = (
    f"| {'Problem':34} | dtype   | Result |   Error |     Gap | First s |      ms | Newton ms |\n"
    f"| {'-' * 34} | ------- | ------ | ------: | ------: | ------: | ------: | --------: |"
)


def check_device(quick: bool = False) -> bool:
    """Solve seeded problems on JAX's default device, and print a Markdown table of the outcome.

    A row is "ok" if the solve converged, is as accurate as was asked, and has a gap that covers
    its error, also when stopped early. Newton's method is jitted, is told the value at which to
    stop, and bounds no error.

    Args:
        quick: Whether to solve only two small problems, in float32.

    Returns:
        Whether every row is "ok".
    """
    print(f"{setting()}\n\n{_HEADER}")
    passed = True
    for dtype in ["float32", "float64"] if has_float64() and not quick else ["float32"]:
        with enable_x64(dtype == "float64"):
            for name, problem in _problems(quick):
                facts = {
                    key: fact for some in measure(problem, dtype) for key, fact in some.items()
                }
                passed &= facts["result"] == "ok"
                print(_row(name, dtype, facts), flush=True)
    return passed


def setting() -> str:
    """The versions, the device, and which passes run there."""
    device = next(iter(jnp.zeros(()).devices()))
    versions = f"fastquartic-jax {__version__}, JAX {jax.__version__}"
    return f"{versions}, on {device.device_kind}. {describe()}"


def _row(name: str, dtype: str, facts: Facts) -> str:
    of_newton = f"{1e3 * facts['newton_seconds']:.1f}" if "newton_seconds" in facts else "–"
    return (
        f"| {name + ', ' + facts['shape']:34} | {dtype} | {facts['result']:6} "
        f"| {facts['error']:7.0e} | {facts['gap']:7.0e} | {facts['first_seconds']:7.1f} "
        f"| {1e3 * facts['seconds']:7.1f} | {of_newton:>9} |"
    )


def _regression(*shape: int) -> Arrays:
    rng = np.random.default_rng(0)
    A = rng.normal(size=shape)
    return A, A @ rng.normal(size=shape[-1]) + rng.uniform(-1, 1, shape[:-1])


def _problems(quick: bool) -> Iterator[tuple[str, Problem]]:
    """They take the solver's main routes."""
    yield "tall", Problem(_regression(20_011 if quick else 200_003, 50), newton=newton)
    yield "batch", Problem(_regression(61 if quick else 4099, 128, 8), newton=newton)
    if quick:
        return
    A, b = _regression(2003, 20)
    yield "dependent columns", Problem((np.c_[A[:, 1:], A[:, 1]], b))
    by_tensor_steps = functools.partial(l4_regression, solver=FastQuartic(refine=0))
    yield "tensor steps alone", Problem((A, b), by_tensor_steps)
    yield "sparse", Problem((sp.csr_array(A * (np.random.default_rng(1).random(A.shape) < 0.2)), b))
    bounded = functools.partial(l4_regression, bounds=(0, None))
    yield "x ≥ 0", Problem((A, b), bounded, reference.nonnegative_optimum)
    absolute = functools.partial(lp_regression, p=1)
    yield "p = 1", Problem((A, b), absolute, reference.absolute_optimum, power=1)
