"""The work before a start: scales, constraints, a first factor, and the faults that they show."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg.constraints import Constraints, analyse_constraints
from .._linalg.dense.row_space import within_range
from .._linalg.dense.wide import is_wide
from .._linalg.survey import Care, Survey, survey, survey_wide
from .._model.data import Shared, Target, has_bounds, is_well_formed
from .._model.objective import Objective
from .._model.region import is_plainly_empty
from .._model.scaling import Scaling, find_scaling
from .._numerics import probe
from .._options import Limits, Settings
from .._status import RUNNING, Status, first_that_holds


class Preparation(NamedTuple):
    scaling: Scaling
    constraints: Constraints | None
    survey: Survey
    status: Status


def prepare(
    shared: Shared, target: Target, limits: Limits, settings: Settings, care: Care
) -> Preparation:
    scaling = find_scaling(shared, target, settings.has_ridge)
    others = shared.G, shared.T, shared.C, shared.F, target.c
    reduces = is_wide(scaling.design, settings.has_even_ridge) and all(p is None for p in others)
    if reduces:
        own_scale = scaling.design.shared_scale
        scale = within_range(scaling.design.column_scale, own_scale)
        scaling = scaling._replace(
            design=scaling.design._replace(column_scale=scale, own_scale=own_scale)
        )
    design, penalty = scaling.design, scaling.penalty(shared)
    constraints, freedom = None, None
    if shared.C is not None:
        constraints, freedom = analyse_constraints(shared.C, design.column_scale)
    # Only a Hessian of all rows can certify a cubic term, or solve least squares at once. The
    # paper's constants need them all too.
    options = settings.solver
    may_sample = shared.T is None and shared.loss.degree != 2
    may_sample &= (options.metric, options.smoothness) == ("gram", "local")
    if reduces:
        first = survey_wide(
            design, penalty, None if settings.has_even_ridge else shared.ridge, care
        )
    else:
        first = survey(
            design,
            penalty,
            freedom,
            options.linear_solver,
            care,
            may_sample,
            is_compact=not shared.is_quartic,
            has_bounds=has_bounds(shared, target),
            least_norm=shared.F is None,
        )

    checks = _input_faults(shared, target, limits, scaling)
    checks.append((first.not_convex, Status.NOT_CONVEX))
    if constraints is not None and target.e is not None:
        checks.append((constraints.inconsistent(target.e), Status.INFEASIBLE))
    if care == "never":
        checks.append((first.is_hard, Status.NEEDS_FALLBACK))
    return Preparation(scaling, constraints, first, first_that_holds(*checks))


def _input_faults(
    shared: Shared, target: Target, limits: Limits, scaling: Scaling
) -> list[tuple[Array, Status]]:
    negative = jnp.any(shared.ridge < 0)
    if shared.weights is not None:
        negative |= jnp.any(shared.weights < 0)
    # A fault in A or the weights shows in the scaling, which saves a pass.
    finite = scaling.finite & is_well_formed(shared, target)
    checks = [
        (~finite | jnp.isnan(limits.rtol) | jnp.isnan(limits.atol), Status.NOT_FINITE),
        (negative, Status.NEGATIVE_WEIGHT),
    ]
    checks += [(slope <= 0, Status.INVALID_QUANTILE) for slope in jax.tree.leaves(shared.loss)]
    if shared.F is not None:
        checks.append((is_plainly_empty(shared, target), Status.INFEASIBLE))
    return checks


def check_null_space(objective: Objective, prepared: Preparation) -> tuple[Status, Array]:
    """The status, and the most by which the directions that the solve leaves out can lower f."""
    (solver, factor, *_), resolved = prepared.survey, prepared.survey.resolved
    checks = [(prepared.status != RUNNING, prepared.status)]
    null_gain = jnp.zeros_like(objective.unit)
    if len(objective.region.lower):  # the limits have a say there, so no direction is left out
        return prepared.status, null_gain
    anywhere = probe(len(objective.cubic_scale), objective.unit.dtype)
    if objective.cubic is not None:
        # Along a null direction a convex f is linear, so T must vanish there.
        slope = jax.grad(objective.cubic_term)(anywhere)
        checks.append((solver.escapes(factor, slope) & resolved, Status.NOT_CONVEX))
    if objective.c is not None:
        # A ridge too small to resolve still bounds f, but far from anywhere the solve can go.
        escapes = solver.escapes(factor, objective.c)
        in_null_space = solver.without_null_part(anywhere) != anywhere
        held = escapes & jnp.any(in_null_space & (objective.penalty.ridge > 0))
        ridge = objective.penalty_weight * objective.penalty.ridge
        gains = jnp.where(objective.c == 0, 0, objective.c / ridge * objective.c)
        null_gain = jnp.where(held, jnp.sum(gains), 0)
        checks.append((escapes & resolved & ~held, Status.UNBOUNDED))
    # For another loss, none is left out unless it is clearly null, or no factor can see it.
    is_proven = (
        resolved if objective.loss.degree == 4 else jnp.logical_not(prepared.survey.is_blind)
    )
    return first_that_holds(*checks), jnp.where(is_proven, null_gain, jnp.inf)
