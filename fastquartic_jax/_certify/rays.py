"""Evidence that a region is empty, or that f has no floor in it."""

import jax.numpy as jnp
from jax import Array

from .._model.objective import Objective
from .._model.region import Region, on_side
from .._numerics import dot, power_of_two, reciprocal, roundoff
from .._reductions import inner, largest

# In roundoffs of the terms' sizes.
_CANCELLED = 64  # a coefficient of Farkas's combination
_UNFELT = 16  # a ray's image under A and Q
_UNBLOCKED = 256  # its image under a limit


def proves_empty(region: Region, multipliers: Array, x: Array) -> Array:
    """Farkas: this combination of the rows exceeds its limit everywhere within the bounds.

    Where a variable has no bound to stop it, its coefficient must cancel to rounding level.
    """
    m, tolerance = len(region.rows), _CANCELLED * roundoff(x.dtype)
    combination = multipliers[:m] * reciprocal(power_of_two(largest(multipliers[:m])))
    combination = jnp.where(jnp.abs(combination) > tolerance, combination, 0)
    slope = dot(combination, region.rows)
    sizes = dot(jnp.where(combination != 0, 1, combination), jnp.abs(region.rows))
    limits = on_side(combination, region.lower[:m], region.upper[:m])
    corner = jnp.full_like(x, jnp.inf)
    if region.has_bounds:
        corner = on_side(-slope, region.lower[m:], region.upper[m:])
    corner = jnp.where(jnp.abs(slope) <= tolerance * sizes, x, corner)
    least = jnp.sum(slope * corner - tolerance * sizes * jnp.abs(corner))
    most = jnp.sum(combination * limits + tolerance * jnp.abs(combination * limits))
    return (most < least) & (least < jnp.inf)


def is_ray(objective: Objective, step: Array) -> Array:
    """Whether f falls for ever along this step: c does, and nothing else feels it."""
    assert objective.c is not None
    region, design, penalty = objective.region, objective.design, objective.penalty
    u, ray = roundoff(step.dtype), step * reciprocal(power_of_two(largest(step)))
    ray = jnp.where(jnp.abs(ray) > _UNBLOCKED * u, ray, 0)
    moving = (ray != 0).astype(ray.dtype)
    rows = design.scale_rows(design.matrix.abs_times(design.column_scale * moving))
    felt = [
        jnp.abs(design.times(ray)) - _UNFELT * u * rows,
        jnp.abs(penalty.times(ray)) - _UNFELT * u * penalty.abs_times(moving),
    ]
    image, level = region.times(ray), _UNBLOCKED * u * region.magnitudes().times(moving)
    is_limited = jnp.where(image > 0, region.upper, -region.lower) < jnp.inf
    felt.append(jnp.where(is_limited, jnp.abs(image) - level, 0))
    slope = inner(objective.c, ray) + u**0.5 * inner(jnp.abs(objective.c), moving)
    if objective.l1 is not None:
        slope += (1 + u**0.5) * inner(objective.l1.cap, jnp.abs(objective.l1.times(ray)))
    return (slope < 0) & (sum(largest(jnp.maximum(excess, 0)) for excess in felt) == 0)
