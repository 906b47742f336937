"""Bound M's least eigenvalue from products alone, or find that it cannot be done.

A gradient hides a weak direction, as its part there shrinks with the eigenvalue. A random vector
does not. Conjugate gradients on `M v = 0`, from a random v, leaves `Π (1 − λ/θ)` of its part at an
eigenvalue λ, where θ are the Ritz values. That is over half for any λ below `1 / (2 Σ 1/θ)`. So
once v has vanished there is no such λ, and once v is null there is none but 0.

Eigenvalues are those of M with its diagonal scaled to 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._backend.control import count, flag, when, while_loop
from ..._numerics import probe, ratio, roundoff
from ..._reductions import Peak, inner, largest, reduced
from ..dependence import EXACT_MISFIT, FADING_BELOW
from ..krylov import Run
from ..normal import Curvature, Factor, NormalSolver

_VANISHED = 1e-4  # about the chance that v starts with less than that along a given direction
_MAX_RESTARTS = 8  # each gains at least three digits
# A null vector's misfit, in roundoffs of its terms, by the dtype's bytes. With no SVD to show the
# other directions, float32 allows half of what a dense A does.
_ROUNDED_MISFIT = {4: 1, 8: 8}
_ROW_MARGIN = 16  # of the worst row's misfit over that of all
_CANCELLATION = 2**-14  # the error of a run's energy, beside the energy that it started from


class Spectrum(NamedTuple):
    inverse: Array  # it exceeds 1/λ for every eigenvalue but 0, and is infinite when in doubt
    is_singular: Array


class _Search(NamedTuple):
    vector: Array
    inverse_trace: Array  # Σ 1/θ
    steps: Array
    restarts: Array
    is_null: Array
    has_vanished: Array
    goes_on: Array


def probe_spectrum(
    solver: NormalSolver,
    factor: Factor,
    curvature: Curvature | None,
    diagonal: Array,
    shift: float | None,
    max_steps: int,
) -> Spectrum:
    """The solver's preconditioner is M's diagonal, or else M plus `shift` times that."""
    design, u, least = solver.design, roundoff(diagonal.dtype), shift or 1
    of_g = factor.penalty_weight * jnp.abs(solver.penalty.diagonal() - solver.penalty.ridge)

    def size(vector: Array) -> Array:
        return inner(vector * diagonal, vector)

    def misfit_for(inverse_trace: Array, steps: Array) -> Array:
        # With a shift s, each 1/θ is 1 + s/λ.
        inverse = inverse_trace - (0 if shift is None else steps.astype(diagonal.dtype))
        fades = inverse * (FADING_BELOW * u) > least
        misfit = jnp.where(fades, EXACT_MISFIT, _ROUNDED_MISFIT[diagonal.dtype.itemsize])
        return u * misfit.astype(diagonal.dtype)

    def restart(last: _Search) -> _Search:
        image, magnitude = _image(solver, last.vector)
        small = solver.small_times(factor, last.vector, curvature)
        weighted = factor.weights * image
        bend, terms = reduced(weighted * image, factor.weights * jnp.square(magnitude))
        bend += inner(last.vector, small)
        unseen = 4 * u * inner(last.vector * of_g, last.vector)  # G's curvature cancels

        def is_within(run: Run, misfit: Array | float) -> Array:
            """What the run fits of the image is the vector's own error."""
            left = jnp.maximum(bend - run.energy, _CANCELLATION * bend)
            return left <= misfit * misfit * terms + unseen

        def has_vanished(run: Run) -> Array:
            return size(last.vector - run.x) <= _VANISHED**2

        def go_on(run: Run) -> Array:
            above_noise = run.residual_energy * least > u**1.5 * bend
            return above_noise & ~is_within(run, EXACT_MISFIT * u) & ~has_vanished(run)

        run = solver.iterate(factor, design.pull_back(weighted) + small, curvature, go_on)
        inverse_trace, steps = last.inverse_trace + run.inverse_trace, last.steps + run.steps
        is_null, is_gone = is_within(run, misfit_for(inverse_trace, steps)), has_vanished(run)
        gains = (run.energy > bend / 2) & (run.steps < max_steps)
        again = gains & ~is_null & ~is_gone & (last.restarts + 1 < _MAX_RESTARTS)
        counts = inverse_trace, steps, last.restarts + 1
        return _Search(last.vector - run.x, *counts, is_null, is_gone, again)

    start, no = ratio(probe(len(diagonal), diagonal.dtype), jnp.sqrt(diagonal)), flag(False)
    first = _Search(start, jnp.zeros((), start.dtype), count(), count(), no, no, ~no)
    end = while_loop(lambda search: search.goes_on, restart, first)
    is_singular = end.is_null & ~end.has_vanished
    in_every_row = _row_test(solver, factor, end.vector, diagonal)
    is_settled = when(is_singular, in_every_row, end.has_vanished)
    return Spectrum(jnp.where(is_settled, 2 * end.inverse_trace / least, jnp.inf), is_singular)


def _image(solver: NormalSolver, vector: Array) -> tuple[Array, Array]:
    """`A v`, and the size of its terms."""
    design = solver.design
    product = design.matrix.exact_times(design.column_scale * vector, jnp.zeros((), vector.dtype))
    return design.scale_rows(product.value), design.scale_rows(product.magnitude)


def _row_test(
    solver: NormalSolver, factor: Factor, vector: Array, diagonal: Array
) -> Callable[[object], Array]:
    """Whether each row alone finds the vector null. In a sum of squares, many rows hide one that
    does not, and a heavy row hides all the others."""
    u, design = roundoff(vector.dtype), solver.design

    def test(_: object) -> Array:
        parts = jnp.abs(vector) * jnp.sqrt(diagonal)
        leading = jnp.where(parts > u**0.25 * largest(parts), vector, 0)
        image = jnp.abs(design.times(vector))
        terms = design.scale_rows(design.matrix.abs_times(design.column_scale * leading))
        root = jnp.sqrt(factor.weights)
        excess, worst, heaviest = reduced(
            Peak(jnp.where(terms > 0, image - 8 * u**0.5 * terms, 0)),
            Peak(root * image),
            Peak(root * terms),
        )
        allowed = _ROW_MARGIN * _ROUNDED_MISFIT[vector.dtype.itemsize] * u
        return (excess == 0) & (worst <= allowed * heaviest)

    return test
