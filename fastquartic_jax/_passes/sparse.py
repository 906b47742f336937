"""The one pass over a sparse matrix, for one whose rows all have the same few entries."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .primitive import Pass, Results

IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def _normal_product(
    values: Array, columns: Array, x: Array, slots: Array | None, owners: Array | None
) -> Results:
    """`B'B x`. A long sum's terms first go to their `slots`, beyond the d sums, and from there to
    their `owners`. The kernel sums in float64 instead."""
    image = jnp.sum(values * x.at[columns].get(**IN_BOUNDS), axis=1, keepdims=True)
    if slots is None or owners is None:
        return [jnp.zeros_like(x).at[columns].add(values * image, **IN_BOUNDS)]
    d = len(x)
    sums = jnp.zeros(d + len(owners), x.dtype).at[slots].add(values * image, **IN_BOUNDS)
    return [sums[:d].at[owners].add(sums[d:], **IN_BOUNDS)]


normal_product = Pass("sparse_normal_product", "nw #nw d #nw #p -> d", _normal_product)
