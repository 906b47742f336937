"""A solve on some rows leaves out the directions that they lack. Another row may have one."""

import jax.numpy as jnp
from jax import Array

from .._backend.control import when
from .._linalg.matrix import Matrix
from .._numerics import dot, probe, ratio, roundoff
from .._passes.chunks import sampled
from .._reductions import largest
from .conclude import Frame

_CLEAR = 16  # times what the solve's own rows have of a null direction


def in_null_space(A: Matrix, rows: Array, frame: Frame) -> Array:
    """How clearly each row of A has a direction that a solve on these rows took for null."""
    assert frame.space is not None and frame.space.null_part is not None
    scale = frame.column_scale
    direction = dot(frame.space.null_part, probe(len(scale), scale.dtype))

    def shares(_: Array) -> Array:
        share = ratio(jnp.abs(A.push_forward(scale * direction)), A.abs_times(scale))
        noise = jnp.maximum(
            largest(sampled(share, rows)), roundoff(scale.dtype) * largest(direction)
        )
        return jnp.where(share > _CLEAR * noise, share, 0)

    return when(largest(direction) > 0, shares, jnp.zeros(A.shape[0], scale.dtype))
