"""Sparse solves: conjugate gradients, preconditioned by the diagonal or by a host factorisation.

Nothing of size n×d or d×d is formed. A factor holds only M's row weights and diagonal.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._backend.control import flag, when
from ..._backend.lowering import Versions, by_device
from ..._numerics import power_of_two, probe, ratio, roundoff
from ..._reductions import inner, largest
from ..krylov import Run, conjugate_gradients, curves_down, solve_in_range
from ..normal import Curvature, Factor, NormalSolver, Penalty, Pencil
from .host import solve_on_host
from .matrix import SparseMatrix
from .spectrum import Spectrum, probe_spectrum

_MAX_STEPS = 20_000
_CONVEXITY_STEPS = 200
# With a null space, which a faint ridge may hold, the iteration goes on until it would have met an
# eigenvalue this small.
_WEAKEST_SOUGHT = 1e-11
# A step with less curvature than this, beside the diagonal's, may be mostly null.
_SUSPECT_CURVATURE = 1e-7
_FIRM = 16  # roundoffs of M's diagonal, which a pivot's rounding cannot undo


class Preconditioner(NamedTuple):
    diagonal: Array  # M's
    lone: Array  # its part from A's rows of one entry, which is sought beside an ℓ1 term's rows
    of_rows: Any = None  # see `woodbury`


class SparseSolver(NormalSolver):
    direct: bool = eqx.field(static=True)
    role: str = eqx.field(static=True, default="descent")

    is_iterative: ClassVar[bool] = True

    @property
    def cost(self) -> float:
        return 16 if self.direct else 0

    def factorise(
        self, weights: Array, penalty_weight: Array, like: Any, curvature: Curvature | None = None
    ) -> Factor:
        diagonal = self.design.gram_diagonal(weights) + self._small_diagonal(penalty_weight)
        one, no, A = jnp.ones_like(penalty_weight), flag(False), self.design.matrix
        state = Preconditioner(diagonal, jnp.zeros_like(diagonal))
        if self._has_other_rows and isinstance(A, SparseMatrix):
            values, rows, _ = A.triplets()
            entries = jax.ops.segment_sum((values != 0).astype(jnp.int32), rows, len(weights))
            state = state._replace(
                lone=self.design.gram_diagonal(jnp.where(entries == 1, weights, 0))
            )
        return Factor(weights, None, penalty_weight, one, one, one, no, no, ~no, state)

    @property
    def _has_other_rows(self) -> bool:
        return self.limits is not None and bool(self.limits.others)

    def _small_diagonal(self, penalty_weight: Array) -> Array:
        diagonal = penalty_weight * self.penalty.diagonal()
        return (
            diagonal
            if self.limits is None
            else diagonal + self.limits.diagonal + self.limits.rows_diagonal()
        )

    def accuracy(self, factor: Factor) -> Array:
        u = roundoff(factor.multiple.dtype)
        return jnp.full_like(factor.multiple, u ** (1 / 3) if self.direct else 0.01)

    @property
    def _max_steps(self) -> int:
        return 200 if self.direct else min(100 + 20 * self.design.matrix.shape[1], _MAX_STEPS)

    def iterate(
        self,
        factor: Factor,
        rhs: Array,
        curvature: Curvature | None,
        go_on: Callable[[Run], Array],
        preconditioner: Factor | None = None,
    ) -> Run:
        u, diagonal = roundoff(rhs.dtype), _diagonal(factor)
        # A's curvature is a sum of squares, which tells a null direction from one of size u.
        # G's cancels, and cannot.
        from_g = factor.penalty_weight * jnp.abs(self.penalty.diagonal() - self.penalty.ridge)
        rows, floor = self._product_with_rows(factor.weights), u**1.5 * diagonal + u * from_g

        def times(x: Array) -> Array:
            return rows(x) + self.small_times(factor, x, curvature)

        smooth = partial(self.smooth, preconditioner or factor)
        return solve_in_range(times, smooth, rhs, go_on, self._max_steps, floor, diagonal)

    def _product_with_rows(self, weights: Array) -> Callable[[Array], Array]:
        """With `A' diag(weights) A`, prepared for many."""
        design, A = self.design, self.design.matrix
        if isinstance(A, SparseMatrix) and A.rows is None:
            return A.normal_operator(design.scale_rows(jnp.sqrt(weights)), design.column_scale)
        ready = design._replace(matrix=A.for_many_products())
        return lambda x: ready.normal_product(x, weights)[1]

    def smooth(self, factor: Factor, residual: Array) -> tuple[Array, Array]:
        diagonal = _diagonal(factor)
        smoothed = (
            self._shifted_solve(factor, residual) if self.direct else ratio(residual, diagonal)
        )
        return smoothed, inner(residual, smoothed)

    def _shifted_solve(self, factor: Factor, rhs: Array) -> Array:
        solution: Array = by_device(_SHIFTED_SOLVE, rhs, self, factor)
        return solution

    def _held(self, factor: Factor) -> Array:
        """A diagonal that M exceeds, if G and T are absent or convex."""
        held = factor.penalty_weight * self.penalty.ridge
        held += 0 if self.limits is None else self.limits.diagonal
        return held + factor.multiple * jnp.asarray(factor.state.lone)

    @property
    def _shift(self) -> float:
        """Of the diagonal. It keeps a singular M's pivots positive, despite the host's rounding."""
        A = self.design.matrix
        return float(max(roundoff(A.dtype) ** (2 / 3), A.shape[0] * roundoff(float)))

    def _without_host(self, factor: Factor, rhs: Array) -> Array:
        """What the host computes, for a program that may not call it."""
        diagonal, jacobi = _diagonal(factor), replace(self, direct=False)
        return conjugate_gradients(
            lambda x: self.times(factor, x) + self._shift * diagonal * x,
            partial(jacobi.smooth, factor),
            rhs,
            lambda run: run.residual_energy > roundoff(rhs.dtype) * self._shift * run.energy,
            _MAX_STEPS,
        ).x

    def _on_host(self, factor: Factor, rhs: Array, in_place: bool) -> Array:
        A, G, diagonal = self.design.matrix, self.penalty.matrix, _diagonal(factor)
        assert isinstance(A, SparseMatrix)
        values, rows, columns = A.triplets()
        g_values, g_rows, g_columns = values[:0], rows[:0], rows[:0]
        shift = self._shift * diagonal
        if self._has_other_rows:  # beside stiff rows, a shift would drown all the others
            shift = jnp.where(
                jnp.all(self._held(factor) >= _FIRM * roundoff(float) * diagonal), 0, shift
            )
        extra = factor.penalty_weight * self.penalty.ridge + shift
        extra += 0 if self.limits is None else self.limits.diagonal
        if isinstance(G, SparseMatrix):
            g_values, g_rows, g_columns = G.triplets()
            g_values *= (
                factor.penalty_weight * self.penalty.scale[g_rows] * self.penalty.scale[g_columns]
            )
        row_scale = self.design.scale_rows(jnp.sqrt(factor.weights))
        for other, weights in self.limits.others if self.limits else ():
            assert isinstance(other.matrix, SparseMatrix)
            more, their_rows, their_columns = other.matrix.triplets()
            rows = jnp.concatenate([rows, their_rows + len(row_scale)])
            values, columns = (
                jnp.concatenate([values, more]),
                jnp.concatenate([columns, their_columns]),
            )
            row_scale = jnp.concatenate([row_scale, other.scale_rows(jnp.sqrt(weights))])
        solution = solve_on_host(
            self.role,
            (len(row_scale), A.shape[1]),
            (rows, columns, g_rows, g_columns),
            (
                values,
                row_scale,
                self.design.column_scale,
                g_values,
                jnp.where(diagonal > 0, extra, 1),
            ),
            rhs,
            in_place,
        )
        return jnp.where(diagonal > 0, solution, 0)

    def precondition(self, factor: Factor, gradient: Array) -> tuple[Array, Array]:
        def still_gaining(run: Run) -> Array:
            if self.direct:
                return run.residual_energy >= 0.02 * run.energy
            return run.steps.astype(run.gain.dtype) * run.gain >= 0.02 * run.energy

        def iterated(_: object) -> tuple[Array, Array]:
            run = self.iterate(factor, gradient, None, still_gaining)
            return run.x, run.energy

        if not self.direct:
            return iterated(None)
        # Where only the shift holds a step back, a line search would run off along it.
        step, energy = self.smooth(factor, gradient)
        least = max(4 * self._shift, _SUSPECT_CURVATURE) * inner(_diagonal(factor) * step, step)
        return when(energy < least, iterated, (step, energy))

    def energy_bound(
        self,
        factor: Factor,
        gradient: Array,
        errors: Array,
        enough: Array,
        curvature: Curvature | None,
    ) -> Array:
        """For any z with residual r, `g'M⁻¹g = (g + r)'z + r'M⁻¹r`.

        The last term is at most `r' diag(M)⁻¹ r` over M's least eigenvalue but 0.
        """
        u, diagonal = roundoff(gradient.dtype), _diagonal(factor)
        negligible = jnp.where(enough < jnp.inf, enough / 4, 0)

        def size(residual: Array, inverse: Array | float = 1 / u) -> Array:
            return inner(residual * inverse, ratio(residual, diagonal))  # or else it underflows

        def bound(_: Array) -> Array:
            noise = jnp.maximum((256 * u) ** 2 * size(gradient), 16 * size(errors))
            inverse, is_singular = self._spectrum(factor, curvature)
            doubtful = ~(inverse < jnp.inf)
            inverse = jnp.where(doubtful, 0, inverse)  # the run may yet find negative curvature
            inverse = jnp.maximum(inverse, (is_singular | doubtful).astype(inverse.dtype) / u)
            sought = jnp.where(is_singular, jnp.maximum(inverse, 1 / _WEAKEST_SOUGHT), inverse)

            def open_question(run: Run) -> Array:
                # On the way to a null direction, the gradient's rounding alone gains this much.
                spurious = jnp.sqrt(u * noise) * jnp.sqrt(inner(run.x * diagonal, run.x))
                hopeful = run.energy <= enough + spurious
                return hopeful & (size(run.residual, sought) > run.energy + negligible)

            run = self.iterate(factor, gradient, curvature, open_question)
            in_range = gradient - run.left_out
            residual = in_range - self.times(factor, run.x, curvature)
            energy = jnp.abs(inner(in_range + residual, run.x)) + size(residual, inverse)
            # `noise_energy` allows for no eigenvalue below u. One error at a time meets each.
            energy += largest(ratio(errors * jnp.maximum(inverse - 1 / u, 0), diagonal) * errors)
            # More slope along a flat direction than rounding explains shows that it is not null.
            doubtful |= size(run.left_out) > noise
            doubtful |= is_singular & (run.energy < 2 * u * inner(run.x * diagonal, run.x))
            energy = jnp.where(doubtful, jnp.inf, energy)
            return jnp.where(curves_down(run, diagonal), -jnp.inf, energy)

        return when(enough > 0, bound, jnp.full_like(enough, jnp.inf))

    def _spectrum(self, factor: Factor, curvature: Curvature | None) -> Spectrum:
        """A ridge or a barrier on every variable bounds it at once. Where one is below rounding
        level, the probe leaves it out, so that it does not blur a null direction."""
        u, diagonal = roundoff(factor.multiple.dtype), _diagonal(factor)
        held = self._held(factor)
        is_firm = held >= u * diagonal
        penalty = replace(self.penalty, ridge=jnp.where(is_firm, self.penalty.ridge, 0))
        limits = self.limits
        if limits is not None:
            limits = limits._replace(diagonal=jnp.where(is_firm, limits.diagonal, 0))
        firm = replace(self, penalty=penalty, limits=limits)
        shift = self._shift if self.direct else None
        return when(
            ~jnp.all(is_firm) | (curvature is not None),
            lambda _: probe_spectrum(firm, factor, curvature, diagonal, shift, self._max_steps),
            Spectrum(largest(ratio(diagonal, held)), flag(False)),
        )

    def is_too_weak(self, factor: Factor, x: Array, image: Array) -> Array:
        bend = inner(factor.weights * image, image) + inner(x, self.penalty.times(x))
        return bend < 2 * roundoff(x.dtype) * inner(x * _diagonal(factor), x)

    def noise_energy(self, factor: Factor, errors: Array) -> Array:
        # Independent errors meet the mean of M's inverse eigenvalues, not the worst.
        return inner(errors, ratio(errors, _diagonal(factor))) / roundoff(errors.dtype) ** 0.25

    def pencil(self, hessian: Factor, metric: Factor, curvature: Curvature | None) -> Pencil:
        return SparsePencil(self, hessian, metric, curvature)

    def escapes(self, factor: Factor, gradient: Array) -> Array:
        u, diagonal = roundoff(gradient.dtype), _diagonal(factor)

        def matters(part: Array) -> Array:
            whole = inner(gradient, ratio(gradient, diagonal))
            return inner(part, ratio(part, diagonal)) > u / 16 * whole

        def undecided(run: Run) -> Array:
            return matters(run.residual)

        flat = matters(self.iterate(factor, gradient, None, undecided).left_out)
        # A direction that is only weak looks flat to the iteration too.
        flat = when(flat, lambda _: self._spectrum(factor, None).inverse < jnp.inf, flat)
        return flat | jnp.any((diagonal == 0) & (gradient != 0))


_SHIFTED_SOLVE = Versions(
    cpu=lambda rhs, solver, factor: solver._on_host(factor, rhs, in_place=True),
    other=lambda rhs, solver, factor: solver._on_host(factor, rhs, in_place=False),
    exported=lambda rhs, solver, factor: solver._without_host(factor, rhs),
)


class SparsePencil(Pencil):
    """The problem's own coordinates: each trial λ costs a linear solve, as in the paper."""

    solver: SparseSolver
    hessian: Factor
    metric: Factor
    curvature: Curvature | None

    def covector(self, gradient: Array) -> Array:
        return gradient

    def vector(self, step: Array) -> Array:
        return step

    def metric_times(self, step: Array) -> Array:
        return self.solver.times(self.metric, step)

    def metric_solve(self, covector: Array) -> Array:
        return replace(self.solver, role="metric").solve(self.metric, covector)

    def dual_norms_squared(self, *covectors: Array) -> list[Array]:
        """Together, so that the iteration is compiled once."""
        return list(jax.vmap(self.dual_norm_squared)(jnp.stack(covectors)))

    def solve(self, shift: Array, covector: Array) -> Array:
        # Nearby shifts share a preconditioner, and so a factorisation.
        nearby = self._shifted(2 * jnp.square(power_of_two(jnp.sqrt(shift))))
        shifted, solver = self._shifted(shift), replace(self.solver, role="shifted")

        def unsolved(run: Run) -> Array:
            return run.residual_energy > 1e-6 * run.energy

        return solver.iterate(shifted, covector, self.curvature, unsolved, nearby).x

    def _shifted(self, shift: Array) -> Factor:
        hessian, metric = self.hessian, self.metric
        return hessian._replace(
            weights=hessian.weights + shift * metric.weights,
            penalty_weight=hessian.penalty_weight + shift * metric.penalty_weight,
            state=hessian.state._replace(diagonal=_diagonal(hessian) + shift * _diagonal(metric)),
        )


def curves_down_anywhere(penalty: Penalty) -> Array:
    """Conjugate gradients on a random right-hand side looks for a negative direction of Q."""
    size = penalty.abs_times(jnp.ones_like(penalty.scale))
    margin = roundoff(size.dtype) ** 0.5 * size

    def smooth(residual: Array) -> tuple[Array, Array]:
        return ratio(residual, size), inner(residual, ratio(residual, size))

    rhs = jnp.sqrt(size) * probe(len(size), size.dtype)
    run = conjugate_gradients(
        lambda x: penalty.times(x) + margin * x,
        smooth,
        rhs,
        lambda run: run.residual_energy > 1e-8,
        _CONVEXITY_STEPS,
    )
    return run.broke_down | jnp.any(penalty.diagonal() < 0)


def _diagonal(factor: Factor) -> Array:
    diagonal: Array = factor.multiple * factor.state.diagonal
    return diagonal
