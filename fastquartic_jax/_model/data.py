"""A problem in the caller's units, as both front doors hand it over."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._backend.control import flag
from .._linalg.matrix import Matrix
from .._numerics import tiny
from .._passes.rows import norms
from .cubic import Cubic, RowCubic
from .loss import FourthPower, RowLoss


class Shared(NamedTuple):
    """What several targets have in common."""

    A: Matrix
    weights: Array | None  # of shape () or (n,), unless each target has its own
    ridge: Array  # likewise, of shape (d,)
    G: Matrix | None
    T: Cubic | None
    C: Array | None
    F: Array | None = None
    loss: RowLoss = FourthPower()
    l1_rows: Matrix | None = None  # unless they are the identity
    last_row_error: Array | None = None  # of each entry, where A's last row is a sum of others

    @property
    def is_quartic(self) -> bool:
        """With equalities at most: a problem for FastQuartic. Bounds come with an F, if empty."""
        return self.F is None and self.loss.is_quartic


class Target(NamedTuple):
    """With `Shared`: c'x + x'Gx + T[x,x,x] + Σ weights · loss(Ax − b) + Σ ridge x²,
    and Σ l1 |l1_rows x − l1_center|. That term comes with bounds, if infinite.

    The constraints are Cx = e, h_lower ≤ Fx ≤ h and lower ≤ x ≤ upper, until `as_one_region` joins
    them.
    """

    b: Array
    c: Array | None
    e: Array | None
    x0: Array | None
    h: Array | None = None
    lower: Array | None = None
    upper: Array | None = None
    h_lower: Array | None = None
    l1: Array | None = None
    l1_center: Array | None = None


def as_one_region(shared: Shared, target: Target) -> tuple[Shared, Target]:
    """F takes C's rows and then its own. `lower` and `upper` limit those rows, and then x."""
    rows = [matrix for matrix in (shared.C, shared.F) if matrix is not None]
    limits = [] if target.e is None else [(target.e, target.e)]
    if target.h is not None:
        absent = jnp.full_like(target.h, -jnp.inf)
        limits.append((absent if target.h_lower is None else target.h_lower, target.h))
    if target.lower is not None and target.upper is not None:
        limits.append((target.lower, target.upper))
    if not limits:
        return shared, target
    lower, upper = map(jnp.concatenate, zip(*limits, strict=True))
    F = jnp.concatenate(rows) if rows else jnp.zeros((0, shared.A.shape[1]), lower.dtype)
    return shared._replace(C=None, F=F), target._replace(
        e=None, h=None, h_lower=None, lower=lower, upper=upper
    )


def has_bounds(shared: Shared, target: Target) -> bool:
    """After `as_one_region`."""
    return shared.F is not None and target.lower is not None and len(target.lower) > len(shared.F)


def without_absent_rows(shared: Shared, target: Target) -> tuple[Shared, Target]:
    """Rows of weight 0 become zeros, whatever they held."""
    if shared.weights is None or shared.weights.ndim == 0:
        return shared, target
    return with_rows(shared, target, ~(jnp.abs(shared.weights) < tiny(shared.weights.dtype)))


def with_rows(shared: Shared, target: Target, present: Array) -> tuple[Shared, Target]:
    b = jnp.where(present, target.b, 0)
    return shared._replace(A=shared.A.with_rows(present)), target._replace(b=b)


def is_well_formed(shared: Shared, target: Target) -> Array:
    """Whether all but A and the weights is finite, or is an infinite limit."""
    T = shared.T.weights if isinstance(shared.T, RowCubic) and shared.T.is_of_a else shared.T
    finite = all_finite((shared.ridge, shared.G, T, shared.C, shared.F, target[:4]))
    finite &= all_finite((shared.loss, shared.l1_rows, target.l1, target.l1_center))
    if target.lower is not None and target.upper is not None:
        finite &= ~jnp.any(jnp.isnan(target.lower) | jnp.isnan(target.upper))
    return finite


def all_finite(tree: object) -> Array:
    finite = flag(True)
    for leaf in jax.tree.leaves(tree):
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            finite &= norms(leaf.ravel()).largest < jnp.inf
    return finite
