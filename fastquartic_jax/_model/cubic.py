"""The cubic term T[x,x,x], in the forms that a caller may give it."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._linalg.dense.matrix import DenseMatrix
from .._linalg.matrix import Matrix
from .._numerics import dot
from .._passes.gram import signed_gram
from .._reductions import inner


class Cubic(eqx.Module):
    """Derivatives come from `value` by autodiff, which makes any T symmetric."""

    @abc.abstractmethod
    def value(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def terms(self, x: Array) -> Array:
        """Numbers that add up to `value`, each right to its last digits."""

    def bends(self, x: Array, step: Array) -> tuple[Array, Array]:
        """The coefficients of t and of t² in the gradient at `x + t step`."""
        gradient = jax.grad(self.value)
        return jax.jvp(gradient, (x,), (step,))[1], gradient(step)

    def hessian(self, x: Array) -> Array:
        hessian: Array = jax.hessian(self.value)(x)
        return hessian

    def magnitude(self, x: Array) -> Array:
        """The sum of the sizes of the terms of `value`, for x ≥ 0."""
        return inner(self.slope_magnitudes(x), x) / 3

    def slope_magnitudes(self, x: Array) -> Array:
        """The gradient of `magnitude`."""
        slopes: Array = jax.grad(jax.tree.map(jnp.abs, self).value)(x)
        return slopes


class DenseCubic(Cubic):
    entries: Array

    def value(self, x: Array) -> Array:
        return inner(x, dot(dot(self.entries, x), x))

    def bends(self, x: Array, step: Array) -> tuple[Array, Array]:
        hessian = self.hessian(step)
        return dot(hessian, x), dot(hessian, step) / 2

    def terms(self, x: Array) -> Array:
        rows = DenseMatrix(self.entries.reshape(-1, len(x)))
        return jnp.outer(x, x).ravel() * rows.exact_times(x, jnp.zeros((), x.dtype)).value

    def hessian(self, x: Array) -> Array:
        """In d³ operations, where autodiff takes d⁴."""
        d = len(x)
        first = dot(x, self.entries.reshape(d, -1)).reshape(d, d)
        second = jax.vmap(dot)(jnp.broadcast_to(x, (d, d)), self.entries)
        half = first + second + dot(self.entries, x)
        return half + half.T

    def slope_magnitudes(self, x: Array) -> Array:
        """In two passes, where autodiff would store |T|."""
        d, rows = len(x), DenseMatrix(self.entries.reshape(-1, len(x)))
        half = rows.abs_times(x).reshape(d, d)
        return dot(half + half.T, x) + rows.abs_times(jnp.outer(x, x).ravel(), transposed=True)


class SparseCubic(Cubic):
    entries: Array
    indices: Array  # one row of three for each entry

    def value(self, x: Array) -> Array:
        return jnp.sum(self.terms(x))

    def terms(self, x: Array) -> Array:
        factors = x[self.indices]
        return self.entries * factors[:, 0] * factors[:, 1] * factors[:, 2]


class RowCubic(Cubic):
    weights: Array
    rows: Matrix
    is_of_a: bool = eqx.field(static=True, default=False)  # then A's passes take it along

    def value(self, x: Array) -> Array:
        return inner(self.weights, self.rows.times(x) ** 3)

    def terms(self, x: Array) -> Array:
        return self.weights * self.rows.exact_times(x, jnp.zeros((), x.dtype)).value ** 3

    def bends(self, x: Array, step: Array) -> tuple[Array, Array]:
        at, along = self.rows.push_forward(x), self.rows.push_forward(step)
        weighted = 3 * self.weights * along
        return self.rows.pull_back(2 * weighted * at), self.rows.pull_back(weighted * along)

    def hessian(self, x: Array) -> Array:
        """In one product, where autodiff takes two, and with no copy of tall rows."""
        if not isinstance(self.rows, DenseMatrix):
            return super().hessian(x)
        weights = 6 * self.weights * self.rows.push_forward(x)
        return signed_gram(*self.rows.operands, None, weights, jnp.ones_like(x))[0]

    def magnitude(self, x: Array) -> Array:
        return inner(jnp.abs(self.weights), self.rows.abs_times(x) ** 3)

    def slope_magnitudes(self, x: Array) -> Array:
        """Autodiff would store the terms of `abs_times`."""
        sizes = 3 * jnp.abs(self.weights) * self.rows.abs_times(x) ** 2
        return self.rows.abs_times(sizes, transposed=True)
