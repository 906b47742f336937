"""An ℓ1 term, as the caller states it."""

from typing import Any

import equinox as eqx

from .arrays import as_leaf


class L1(eqx.Module):
    """The term `Σ weights_i |rows_i' x − center_i|`.

    Args:
        weights: A number or (m,), or (m, k) with k targets; none negative.
        rows: Shape (m, d), dense or sparse. By default the identity, which penalises each
            coefficient, and leaves one that lies on its kink exactly there.
        center: Like `weights`, of any sign.
    """

    weights: Any = eqx.field(converter=as_leaf)
    rows: Any = eqx.field(converter=as_leaf, default=None)
    center: Any = eqx.field(converter=as_leaf, default=0)


def read_l1(l1: Any) -> L1 | None:
    """None also for a plain 0, which then compiles nothing more."""
    if l1 is None or (isinstance(l1, int | float) and l1 == 0):
        return None
    return l1 if isinstance(l1, L1) else L1(l1)
