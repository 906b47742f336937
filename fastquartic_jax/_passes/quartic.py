"""The fused passes for Σe⁴, where `e = S (A x − per_unit b)` for the row scale S.

Natively each reads A once. The start and the step only steer, so a device may sum down all n rows
at once, and they err by up to `n / 2` roundoffs of the terms' sizes.
"""

import jax.numpy as jnp
from jax import Array

from .._numerics import dot, roundoff
from .._reductions import Compensated, reduced
from .chunks import present_rows
from .exact import exact_product, native_share
from .primitive import Pass, Results, Run, Types
from .products import image, scaled


def _start(
    A: Array, present: Array | None, scale: Array | None, x: Array, b: Array, per_unit: Array
) -> Results:
    """The residual, and the gradient."""
    e = scaled(scale, image(A, present, x) - per_unit * b)
    return e, dot(scaled(scale, 4 * e**3), present_rows(A, present))


def _step(
    A: Array, present: Array | None, scale: Array | None, h: Array, e: Array, cubes: Array | None
) -> Results:
    """The image `t = S A h`; `A'S y` for y = e²t, et² and t³; and `t'y` for each.

    They give the line search along h, and the gradient at any point on that line. With `cubes`
    they do so for `Σ e⁴ + cubes e³`.
    """
    t = scaled(scale, image(A, present, h))
    first, second = (e, e) if cubes is None else (e + cubes / 2, e + cubes / 4)
    terms = first * e * t, second * t * t, t * t * t
    y = jnp.stack([scaled(scale, term) for term in terms])
    return t, dot(y, present_rows(A, present)), jnp.stack(reduced(*(term * t for term in terms)))


def _evaluation(
    A: Array,
    present: Array | None,
    scale: Array | None,
    x: Array,
    b: Array,
    per_unit: Array,
    offset: Array | None,
) -> Results:
    """By exact products: the residual; the gradient less an offset, and its magnitude; some sums;
    and the shares of the two products.

    With a row's magnitude `m = S (|A||x| + |b|)`, the sums are of `(u m)^k |e|^(4 − k)` for k from
    0 to 4, and of m. The first is compensated.
    """
    b = per_unit * b
    e, magnitude, of_rows = exact_product(1, A, present, x, b)
    e, magnitude = scaled(scale, e), scaled(scale, magnitude + jnp.abs(b))
    slopes = scaled(scale, 4 * e**3)
    *gradient, of_columns = exact_product(0, A, present, slopes, offset)
    size, resolution = jnp.abs(e), roundoff(A.dtype) * magnitude
    moments = (resolution**k * size ** (4 - k) for k in range(1, 5))
    sums = reduced(Compensated(e**4), *moments, magnitude)
    return e, *gradient, jnp.stack(sums), of_rows, of_columns


def _native_evaluation(run: Run, types: Types, A: Array, *operands: Array | None) -> Results:
    shares = (native_share(A, axis) for axis in (1, 0))
    return *run(types[:4], A, *operands), *shares


start = Pass("quartic_start", "nd ?n n d n . -> n d", _start)
step = Pass("quartic_step", "nd ?n n d n n -> n 3d 3", _step)
evaluation = Pass(
    "quartic_evaluation", "nd ?n n d n . d -> n d d 6 . .", _evaluation, _native_evaluation
)
