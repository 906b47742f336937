"""Minimise structured convex quartics, ℓ4 regression above all, with a bound on the error."""

from ._api.front_doors import l4_regression, lp_regression, minimize
from ._api.l1 import L1
from ._api.plot import plot_convergence
from ._api.quartic import Quartic, SumOfCubes
from ._options import FastQuartic
from ._solution import Solution
from ._status import SolveWarning, Status

__all__ = [
    "L1",
    "FastQuartic",
    "Quartic",
    "Solution",
    "SolveWarning",
    "Status",
    "SumOfCubes",
    "l4_regression",
    "lp_regression",
    "minimize",
    "plot_convergence",
]
__version__ = "0.1.0"
