"""Inequalities in any notation, as `(F, h)` or `(F, lower, upper)`."""

import math
import sys
from typing import Any

import scipy.sparse as sp

from .bounds import as_plain


def read_inequality(inequality: Any) -> dict[str, Any]:
    """By the solver's names for its parts. Their shapes are the caller's to check."""
    if inequality is None:
        return {}
    optimize = sys.modules.get("scipy.optimize")
    if optimize is not None and isinstance(inequality, optimize.LinearConstraint):
        rows = inequality.A.toarray() if sp.issparse(inequality.A) else inequality.A
        inequality = rows.tolist(), as_plain(inequality.lb), as_plain(inequality.ub)
    if not isinstance(inequality, tuple | list) or len(inequality) not in (2, 3):
        raise TypeError(
            "inequality must be a pair (F, h), a triple (F, lower, upper) or a "
            f"scipy.optimize.LinearConstraint; got {type(inequality).__name__}."
        )
    if len(inequality) == 2:
        return {"F": inequality[0], "h": inequality[1]}
    F, lower, upper = inequality
    return {
        "F": F,
        "h_lower": -math.inf if lower is None else lower,
        "h": math.inf if upper is None else upper,
    }
