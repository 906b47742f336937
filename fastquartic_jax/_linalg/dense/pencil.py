"""Solves with `H + shift · B` for dense factors of H and B, with no factor of the sum."""

from jax import Array

from ..._numerics import dot
from ..._reductions import inner
from ..krylov import conjugate_gradients
from ..normal import Pencil

_ENERGY_LEFT = 1e-4  # by a solve; a line search follows it
_MAX_STEPS = 50  # a solve that is cut short still points downhill


class DensePencil(Pencil):
    """Coordinates in which B is the identity, and `H⁻¹ = K'K`. A solve takes no pass over A."""

    basis: Array
    relative: Array  # K

    def covector(self, gradient: Array) -> Array:
        return dot(self.basis, gradient)

    def vector(self, step: Array) -> Array:
        return dot(step, self.basis)

    def metric_times(self, step: Array) -> Array:
        return step

    def metric_solve(self, covector: Array) -> Array:
        return covector

    def solve(self, shift: Array, covector: Array) -> Array:
        """By conjugate gradients on `I + shift · KK'`, which is near I once the steps are short."""
        K = self.relative
        run = conjugate_gradients(
            lambda y: y + shift * dot(K, dot(y, K)),
            lambda residual: (residual, inner(residual, residual)),
            dot(K, covector),
            lambda run: run.residual_energy > _ENERGY_LEFT * run.energy,
            _MAX_STEPS,
        )
        return dot(run.x, K)
