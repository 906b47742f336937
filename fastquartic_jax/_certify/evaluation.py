"""A candidate's value and dual residual: as its steps left them, or else evaluated exactly."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._backend.control import flag, when
from .._linalg.dense.solver import DenseSolver
from .._linalg.normal import NormalSolver
from .._model.objective import Measure, Objective, Point
from .._numerics import roundoff
from .._options import Limits
from .._reductions import inner
from .bound import is_partial, least_bound, plain_bound
from .candidate import Candidate, Face, Held, locate
from .rounding import DualPoint, Rounding, estimate_rounding, evaluate_exactly

# Beyond so many rows with pairs, an exact evaluation waits for rounding or for the path's end.
_MANY_ROWS = 512
_NOISE_MARGIN = 32  # of a bound over the energy of the gradient's errors


class Evaluation(NamedTuple):
    point: Point  # with the Lagrangian's gradient
    rounding: Rounding
    measure: Measure
    peak: Array  # the largest Σ loss(A x − b) so far
    face: Face | None
    is_exact: Array
    may_pass: Array


def is_always_exact(objective: Objective, solver: NormalSolver) -> bool:
    """With a small A at p = 1, a second, rougher evaluation is not worth compiling."""
    return objective.loss.is_robust and isinstance(solver, DenseSolver) and solver.plan.is_compact


def evaluate(
    objective: Objective,
    solver: NormalSolver,
    candidate: Candidate,
    limits: Limits,
    peak: Array,
    careful: Array,
    active: Array,
) -> Evaluation:
    """Exactly, if that could end the solve and rounding errors stand in the way."""
    held, rows = candidate.held, candidate.duals and candidate.duals.rows
    always, measure = is_always_exact(objective, solver), objective.measure(candidate.point)
    peak = peak if always else jnp.maximum(peak, measure.rows)
    rounding = estimate_rounding(objective, candidate.point, measure.rows, peak)
    rough = *with_limits(objective, candidate.point, rounding, held), measure
    may_pass, too_rough = _prospects(objective, solver, candidate, limits, *rough[1:], careful)
    given = None if rows is None else DualPoint(careful, rows.row_dual, rows.remainder)

    def again(old: tuple[Point, Rounding, Measure]) -> tuple[Point, Rounding, Measure]:
        of_l1 = held and held.l1 and held.l1.multipliers
        return evaluate_exactly(objective, old[0], held and held.multipliers, of_l1, given)

    is_exact = flag(True) if always else active & may_pass & too_rough
    point, rounding, measure = again(rough) if always else when(is_exact, again, rough)
    if rows is not None and rows.offset is not None:
        pull = objective.penalty_weight * objective.penalty.times(rows.offset)
        point = point._replace(gradient=point.gradient + pull)
    face = None
    if held is not None:
        face, worth = locate(objective, point.x, held)
        rounding = rounding._replace(value=rounding.value + worth)
    return Evaluation(point, rounding, measure, peak, face, is_exact, may_pass)


def with_limits(
    objective: Objective, point: Point, rounding: Rounding, held: Held | None
) -> tuple[Point, Rounding]:
    """With the Lagrangian's gradient."""
    if held is None:
        return point, rounding
    region, u = objective.region, roundoff(point.x.dtype)
    error = 4 * u * region.magnitudes().pull_back(jnp.abs(held.multipliers))
    if objective.l1 is not None and held.l1 is not None:
        error += 4 * u * objective.l1.pull_sizes(held.l1.multipliers)
    point = point._replace(gradient=point.gradient + held.pull(objective))
    return point, rounding._replace(gradient=rounding.gradient + error)


def _prospects(
    objective: Objective,
    solver: NormalSolver,
    candidate: Candidate,
    limits: Limits,
    rounding: Rounding,
    measure: Measure,
    careful: Array,
) -> tuple[Array, Array]:
    """Whether the certificate may pass, and whether it would need an exact evaluation for that."""
    x, n = candidate.point.x, len(candidate.point.residual)
    allowed = half_tolerance = (limits.atol + limits.rtol * measure.scale) / 2
    noise = _NOISE_MARGIN * solver.noise_energy(candidate.factor, rounding.gradient)
    if candidate.duals is not None and objective.loss.has_pairs and n > _MANY_ROWS:
        allowed = jnp.where(careful, 0, allowed)
    expected = jnp.minimum(candidate.expected_gap, plain_bound(objective, measure.value))
    may_pass = expected <= allowed + rounding.floor + least_bound(measure.scale) + noise

    # A sample's weights magnify the noise.
    too_rough = rounding.value + noise * (n / solver.held_rows) ** 1.5 > half_tolerance
    # An exact evaluation also puts the point back on its constraints.
    too_rough |= flag(objective.constraints is not None or solver.is_iterative)
    if candidate.held is not None:  # where limits absorb the gradient, so does their rounding
        too_rough |= 4 * inner(rounding.gradient, jnp.abs(x)) > half_tolerance
    if (is_of_part := is_partial(candidate.factor)) is not None:  # multipliers must outweigh noise
        too_rough |= is_of_part
    if candidate.duals is not None or not objective.loss.is_quartic:
        too_rough |= careful
    return may_pass, too_rough
