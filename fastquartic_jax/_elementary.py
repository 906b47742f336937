"""Powers and quotients that are right to a few roundoffs on any device.

A TPU's `log` may be 4,030 places off, its `exp` 116 and its division 198.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._backend.devices import by_device
from ._numerics import finite_or_zero, is_positive, rough_exp2

_PRODUCTS_UP_TO = 16
_MANTISSA_BITS = 23


def quotient(top: Array | float, bottom: Array) -> Array:
    def corrected() -> Array:
        rough = top / bottom
        return rough + finite_or_zero((top - rough * bottom) / bottom)

    return by_device(cpu=lambda: top / bottom, other=corrected)


def power(a: Array, exponent: float) -> Array:
    """Of a ≥ 0. Products and one square root are many times faster than a general power."""
    if exponent == int(exponent) and 0 <= exponent <= _PRODUCTS_UP_TO:
        return a ** int(exponent)
    if 2 * exponent == int(2 * exponent) and 0 < exponent <= _PRODUCTS_UP_TO:
        return a ** int(exponent) * jnp.sqrt(a)
    return general_power(a, exponent)


def general_power(a: Array, exponent: float) -> Array:
    if a.dtype != jnp.float32 or exponent == 0:  # a TPU has no float64
        return jnp.power(a, exponent)
    return by_device(cpu=lambda: jnp.power(a, exponent), other=lambda: _by_polynomials(a, exponent))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _by_polynomials(a: Array, exponent: float) -> Array:
    """With a = 2^k (1 + t), the whole part of `exponent · k` goes straight into the exponent."""
    bits = lax.bitcast_convert_type(a, jnp.int32)
    k = (bits - np.float32(0.5**0.5).view(np.int32)) >> _MANTISSA_BITS
    t = lax.bitcast_convert_type(bits - (k << _MANTISSA_BITS), a.dtype) - 1
    log2 = t * _interpolant(
        lambda t: np.log1p(t) / t / np.log(2), 10, (0.5**0.5 - 1, 2**0.5 - 1), t
    )

    fraction, scale = math.frexp(exponent)
    head = math.ldexp(round(fraction * 2**12), scale - 12)  # its product with k is exact
    large, small = head * k.astype(a.dtype), (exponent - head) * k.astype(a.dtype) + exponent * log2
    whole = jnp.rint(large + small)
    result = _interpolant(np.exp2, 6, (-0.51, 0.51), large - whole + small)
    half = jnp.rint(whole * 0.5)  # two factors reach both ends of the range
    result = result * rough_exp2(half) * rough_exp2(whole - half)

    at_zero, at_infinity = (0.0, a) if exponent > 0 else (np.inf, 1 / a)
    return jnp.where(a < jnp.inf, jnp.where(is_positive(a), result, at_zero), at_infinity)


@_by_polynomials.defjvp
def _power_jvp(
    exponent: float, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (a,), (change,) = primals, tangents
    return _by_polynomials(a, exponent), exponent * general_power(a, exponent - 1) * change


def _interpolant(
    function: Callable[[np.ndarray], np.ndarray], degree: int, domain: tuple[float, float], t: Array
) -> Array:
    """The function's Chebyshev interpolant, at t."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, domain)
    coefficients = series.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()
    value: Array = functools.reduce(lambda total, next_: total * t + next_, coefficients)
    return value
