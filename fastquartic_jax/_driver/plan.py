"""Decide what kind of solve a problem gets."""

import math

from .._linalg.dense.matrix import DenseMatrix
from .._linalg.dense.wide import is_wide
from .._model.data import Shared, Target, has_bounds
from .._options import FastQuartic, Settings
from .._plan import Care, Plan

_SPARE_ROWS = 32  # of limits beyond 2d, as pivoting factors a matrix with a row for each
_COMPACT_ENTRIES = 2**13  # so small an A gains nothing from a Gram matrix with no change of basis


def plan_for(shared: Shared, target: Target, settings: Settings) -> Plan:
    options, A = settings.solver, shared.A
    care, is_dense = _care(shared, options), _is_dense(shared, options)
    others = shared.G, shared.T, shared.C, shared.F, target.c
    # Only a Hessian of all rows can certify a cubic term, or solve least squares at once. The
    # paper's constants need them all too.
    needs_all_rows = shared.T is not None or shared.loss.is_quadratic or care == "always"
    needs_all_rows |= (options.metric, options.smoothness) != ("gram", "local")
    is_small = math.prod(A.shape) <= _COMPACT_ENTRIES
    only_bounds = has_bounds(shared, target) and shared.F is not None and not len(shared.F)
    only_bounds &= all(term is None for term in (shared.G, shared.T, target.c, target.l1))
    return Plan(
        care=care,
        is_quartic=shared.is_quartic,
        has_limits=shared.F is not None,
        has_bounds=has_bounds(shared, target),
        may_grow=only_bounds and is_dense and care == "if needed",
        is_restricted=shared.C is not None,
        is_wide=is_wide(A, settings.has_even_ridge) and all(term is None for term in others),
        linear_solver="auto" if is_dense else options.linear_solver,
        may_sample=is_dense and not needs_all_rows,
        is_compact=is_small and care == "always" and not shared.is_quartic,
    )


def _is_dense(shared: Shared, options: FastQuartic) -> bool:
    return isinstance(shared.A, DenseMatrix) and options.linear_solver == "auto"


def _care(shared: Shared, options: FastQuartic) -> Care:
    """Without a fallback, a problem that the quick method cannot even try still gets solved."""
    if shared.is_quartic:
        is_quick = bool(options.refine or not options.fallback)
    elif shared.l1_rows is not None:  # pivots know only the kinks of coefficients
        is_quick = False
    elif _is_dense(shared, options):
        has_few_limits = shared.F is None or len(shared.F) <= 2 * shared.A.shape[1] + _SPARE_ROWS
        is_quick = bool(options.refine) and shared.loss.suits_descent and has_few_limits
    else:
        is_iterative = shared.F is None and options.linear_solver != "auto"
        is_quick = bool(options.refine) and shared.loss.suits_descent and is_iterative
    return "always" if not is_quick else "if needed" if options.fallback else "never"
