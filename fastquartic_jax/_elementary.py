"""Powers and quotients that are right to a few roundoffs on any device.

A TPU's `log` may be 4,030 places off, its `exp` 116 and its division 198.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._backend.lowering import Versions, by_device
from ._numerics import finite_or_zero, is_positive, rough_exp2, truncate

Exponent = Any  # a Python number, or a traced one that is never differentiated
_PRODUCTS_UP_TO = 16
_MANTISSA_BITS = 23
_HEAD_BITS = 12  # of an exponent, so that their product with a float32's own exponent is exact


def _corrected_quotient(top: Array, bottom: Array) -> Array:
    rough = top / bottom
    return rough + finite_or_zero((top - rough * bottom) / bottom)


@jax.custom_jvp
def quotient(top: Array, bottom: Array) -> Array:
    """Of two arrays of one shape."""
    return by_device(Versions(jnp.divide, _corrected_quotient), top, bottom)


quotient.defjvps(
    lambda change, _, __, bottom: change / bottom,
    lambda change, result, _, bottom: -change * result / bottom,
)


def power(a: Array, exponent: Exponent) -> Array:
    """Of a ≥ 0. Products and one square root are many times faster than a general power."""
    if isinstance(exponent, int | float) and 0 <= exponent <= _PRODUCTS_UP_TO:
        if exponent == int(exponent):
            return a ** int(exponent)
        if 2 * exponent == int(2 * exponent):
            return a ** int(exponent) * jnp.sqrt(a)
    return general_power(a, exponent)


def general_power(a: Array, exponent: Exponent) -> Array:
    if a.dtype != jnp.float32:  # a TPU has no float64
        return jnp.power(a, exponent)
    if isinstance(exponent, int | float):
        fraction, scale = math.frexp(exponent)
        head: Any = math.ldexp(round(fraction * 2**_HEAD_BITS), scale - _HEAD_BITS)
        return _split_power(a, np.float32(head), np.float32(exponent - head))
    head = truncate(exponent, _HEAD_BITS)
    return _split_power(a, head, exponent - head)


@jax.custom_jvp
def _split_power(a: Array, head: Any, tail: Any) -> Array:
    return by_device(Versions(_by_library, _by_polynomials), a, head, tail)


_split_power.defjvps(
    lambda change, _, a, head, tail: (head + tail) * _split_power(a, head - 1, tail) * change,
    None,
    None,
)


def _by_library(a: Array, head: Array, tail: Array) -> Array:
    return jnp.power(a, head + tail)


def _by_polynomials(a: Array, head: Array, tail: Array) -> Array:
    """With a = 2^k (1 + t), the whole part of `exponent · k` goes straight into the exponent."""
    bits, exponent = lax.bitcast_convert_type(a, jnp.int32), head + tail
    k = (bits - np.float32(0.5**0.5).view(np.int32)) >> _MANTISSA_BITS
    t = lax.bitcast_convert_type(bits - (k << _MANTISSA_BITS), a.dtype) - 1
    log2 = t * _interpolant(
        lambda t: np.log1p(t) / t / np.log(2), 10, (0.5**0.5 - 1, 2**0.5 - 1), t
    )
    large, small = head * k.astype(a.dtype), tail * k.astype(a.dtype) + exponent * log2
    whole = jnp.rint(large + small)
    result = _interpolant(np.exp2, 6, (-0.51, 0.51), large - whole + small)
    half = jnp.rint(whole * 0.5)  # two factors reach both ends of the range
    result = result * rough_exp2(half) * rough_exp2(whole - half)

    edge = jnp.where(a < 1, 0, a)  # 0, ∞ or NaN
    edge = jnp.where(exponent > 0, edge, jnp.where(exponent < 0, 1 / edge, 1))
    return jnp.where(is_positive(a) & (a < jnp.inf), result, edge)


def _interpolant(
    function: Callable[[np.ndarray], np.ndarray], degree: int, domain: tuple[float, float], t: Array
) -> Array:
    """The function's Chebyshev interpolant, at t."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, domain)
    coefficients = series.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()
    value: Array = functools.reduce(lambda total, next_: total * t + next_, coefficients)
    return value
