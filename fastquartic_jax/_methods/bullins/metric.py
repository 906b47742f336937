"""The metric B = A'WA + qQ, with the constants L and μ₄ that go with it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._backend.control import count, flag, while_loop
from ..._linalg.normal import Factor, NormalSolver
from ..._numerics import ratio
from ..._reductions import inner, total

_MAX_LEWIS_PASSES = 20
_LEWIS_SLACK = 1.5  # on κ₄, of which the step count takes the fifth root


class Metric(NamedTuple):
    factor: Factor
    smoothness: Array  # the global L, for the form Σ(Ax − b)⁴
    convexity: Array  # μ₄


def metric_of(factor: Factor, worst_leverage: Array | float = 1.0) -> Metric:
    """`worst_leverage` bounds `a_i'B⁻¹a_i / w_i`."""
    norm_squared = inner(factor.weights, factor.weights)
    smoothness = 24 * worst_leverage * jnp.ones_like(norm_squared)
    return Metric(factor, smoothness, 24 / (18 * norm_squared))


def sampled_metric(factor: Factor, row_norm: Array) -> Metric:
    """For any B, L is at most 24 times the sum of the squares of `a_i'B⁻¹a_i`."""
    return metric_of(factor, jnp.square(row_norm**2 * total(factor.state.inverse_diagonal)))


def lewis_metric(solver: NormalSolver, first: Factor) -> Metric:
    """Iterate `w ← sqrt(w ℓ)` towards the ℓ4 Lewis weights, for which κ₄ = 18 d."""

    def improve(carry: tuple[Metric, Array, Array, Array]) -> tuple[Metric, Array, Array, Array]:
        last, weights, passes, _ = carry
        penalty_weight = first.penalty_weight * jnp.mean(weights)
        factor = solver.factorise(weights, penalty_weight, last.factor.state)
        leverage = solver.leverage(factor)
        worst = jnp.max(ratio(leverage, weights))
        uneven = worst * inner(weights, weights) > _LEWIS_SLACK * inner(weights, leverage)
        go_on = uneven & (passes + 1 < _MAX_LEWIS_PASSES)
        worst = jnp.where(worst > 0, worst, 1)
        return metric_of(factor, worst), jnp.sqrt(weights * leverage), passes + 1, go_on

    start = (metric_of(first), first.weights, count(), flag(True))
    return while_loop(lambda carry: carry[3], improve, start)[0]
