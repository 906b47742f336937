"""Floating-point helpers shared by every layer."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_CONSTANT_UP_TO = 128


def dot(a: Array, b: Array) -> Array:
    """A product in the full precision of its dtype; accelerators default to less."""
    return jnp.dot(a, b, precision=lax.Precision.HIGHEST)


def diagonal_of(matrix: Array) -> Array:
    """As a slice, which joins the kernel that uses it. `jnp.diagonal` gathers."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def identity(size: int, dtype: Any) -> Array:
    """A small one is a constant, which needs no kernel."""
    return (
        jnp.asarray(np.eye(size), dtype) if size <= _CONSTANT_UP_TO else jnp.eye(size, dtype=dtype)
    )


def diagonal_matrix(diagonal: Array) -> Array:
    return jnp.where(identity(len(diagonal), bool), diagonal[None, :], 0)


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """`a + b`, and exactly what rounding it has lost."""
    both = a + b
    taken = both - a
    return both, (a - (both - taken)) + (b - taken)


def grid_for(magnitude: Array) -> Array:
    """Its multiples add exactly, in any order, if their sizes sum to about `magnitude`."""
    return power_of_two(magnitude * (8 * roundoff(magnitude.dtype)))


def to_grid(a: Array, grid: Array) -> Array:
    return jnp.rint(a * reciprocal(grid)) * grid


def roundoff(dtype: Any) -> float:
    """The unit roundoff u: half the spacing of the numbers just above 1."""
    return float(jnp.finfo(dtype).eps) / 2


def tiny(dtype: Any) -> float:
    return float(jnp.finfo(dtype).tiny)


def is_positive(a: Array) -> Array:
    """Subnormal numbers count as 0, so that devices which keep them agree with those that don't."""
    return a >= tiny(a.dtype)


def ratio(top: Array, bottom: Array) -> Array:
    """`top / bottom`, or 0 where `bottom` is not positive."""
    return jnp.where(is_positive(bottom), top / bottom, 0)


def positive_or_one(a: Array) -> Array:
    return jnp.where(is_positive(a), a, 1)


def finite_or_zero(a: Array) -> Array:
    return jnp.where(jnp.isfinite(a), a, 0)


def _integer_like(a: Array) -> np.dtype:
    return np.dtype(f"int{8 * a.dtype.itemsize}")


def truncate(a: Array, bits: int) -> Array:
    """Keep the leading `bits` significant bits of each entry."""
    integer = _integer_like(a)
    mask = np.asarray(-1 << (jnp.finfo(a.dtype).nmant + 1 - bits), integer)
    return lax.bitcast_convert_type(lax.bitcast_convert_type(a, integer) & mask, a.dtype)


def power_of_two(a: Array) -> Array:
    """Round down to a power of two (0 becomes 1) whose reciprocal is a normal number too."""
    return truncate(jnp.minimum(positive_or_one(a), 1 / tiny(a.dtype)), 1)


def reciprocal(power: Array) -> Array:
    """Of a `power_of_two`, from its exponent: a TPU's division is inexact even for these."""
    integer = _integer_like(power)
    one = np.ones((), power.dtype).view(integer)
    return lax.bitcast_convert_type(
        one - (lax.bitcast_convert_type(power, integer) - one), power.dtype
    )


def fourth_root(a: Array) -> Array:
    """Within two roundoffs, even where `sqrt` and division are a few digits short."""
    rough = jnp.sqrt(jnp.sqrt(a))
    unit = power_of_two(rough)
    root = rough * reciprocal(unit)
    excess = jnp.square(jnp.square(root)) - times_fourth_power(a, reciprocal(unit))
    return jnp.where(rough < jnp.inf, unit * (root - ratio(excess, 4 * root**3)), rough)


def rough_log2(a: Array) -> Array:
    """Within 0.09 for a normal a > 0, and finite at 0. It reads the bits, so it vectorises."""
    integer, digits = _integer_like(a), jnp.finfo(a.dtype).nmant
    above_one = lax.bitcast_convert_type(a, integer) - np.ones((), a.dtype).view(integer)
    return above_one.astype(a.dtype) / 2.0**digits


def rough_exp2(a: Array) -> Array:
    """The inverse of `rough_log2`, kept to the normal numbers."""
    integer, info = _integer_like(a), jnp.finfo(a.dtype)
    above_one = (jnp.clip(a, info.minexp, info.maxexp - 1) * 2.0**info.nmant).astype(integer)
    return lax.bitcast_convert_type(above_one + np.ones((), a.dtype).view(integer), a.dtype)


def rough_cube_root(a: Array) -> Array:
    """Within 6% for a normal a > 0, positive at 0, and never falling as a grows."""
    return rough_exp2(rough_log2(a) * (1 / 3))


def times_fourth_power(a: Array, unit: Array) -> Array:
    """`a · unit⁴`, which overflows only if the result does."""
    return a * unit * unit * unit * unit


def probe(size: int, dtype: Any, seed: int = 0) -> Array:
    """A fixed vector in general position."""
    return jnp.asarray(np.random.default_rng(seed).normal(size=size), dtype)
