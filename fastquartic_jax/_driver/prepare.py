"""The work before a start: scales, constraints, a first factor, and the faults that they show."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._backend.control import flag
from .._linalg.constraints import Constraints, analyse_constraints
from .._linalg.dense.row_space import within_range
from .._linalg.dense.solver import DenseSolver
from .._linalg.survey import Survey, survey, survey_wide
from .._model.data import Shared, Target, is_well_formed
from .._model.objective import Objective
from .._model.region import is_plainly_empty
from .._model.scaling import Scaling, find_scaling
from .._numerics import probe
from .._options import Limits, Settings
from .._plan import Plan
from .._status import RUNNING, Status, first_that_holds


class Preparation(NamedTuple):
    scaling: Scaling
    constraints: Constraints | None
    survey: Survey
    status: Status


def prepare(
    shared: Shared, target: Target, limits: Limits, settings: Settings, plan: Plan
) -> Preparation:
    scaling = find_scaling(shared, target, settings.has_ridge)
    if plan.is_wide:
        own_scale = scaling.design.shared_scale
        scale = within_range(scaling.design.column_scale, own_scale)
        scaling = scaling._replace(
            design=scaling.design._replace(column_scale=scale, own_scale=own_scale)
        )
    design, penalty = scaling.design, scaling.penalty(shared)
    constraints, freedom = None, None
    if shared.C is not None:
        constraints, freedom = analyse_constraints(shared.C, design.column_scale)
    if plan.is_wide:
        ridge = None if settings.has_even_ridge else shared.ridge
        first = survey_wide(design, penalty, ridge, plan)
    else:
        first = survey(design, penalty, freedom, plan)
    if settings.has_many_targets and plan.may_be_quick and isinstance(first.solver, DenseSolver):
        solver, factor = first.solver.sharing(first.factor)
        first = first._replace(solver=solver, factor=factor)
    checks = _input_faults(shared, target, limits, scaling)
    checks.append((first.not_convex, Status.NOT_CONVEX))
    if constraints is not None and target.e is not None:
        checks.append((constraints.inconsistent(target.e), Status.INFEASIBLE))
    if not plan.may_be_careful:
        checks.append((first.is_hard, Status.NEEDS_FALLBACK))
    return Preparation(scaling, constraints, first, first_that_holds(*checks))


def _input_faults(
    shared: Shared, target: Target, limits: Limits, scaling: Scaling
) -> list[tuple[Array, Status]]:
    negative = jnp.any(shared.ridge < 0)
    if shared.weights is not None:
        negative |= jnp.any(shared.weights < 0)
    if target.l1 is not None:
        negative |= jnp.any(target.l1 < 0)
    # A fault in A or the weights shows in the scaling, which saves a pass.
    finite = scaling.finite & is_well_formed(shared, target)
    checks = [
        (~finite | jnp.isnan(limits.rtol) | jnp.isnan(limits.atol), Status.NOT_FINITE),
        (negative, Status.NEGATIVE_WEIGHT),
        (flag(shared.loss.is_invalid()), Status.INVALID_QUANTILE),
    ]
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
    is_proven = resolved if objective.loss.is_quartic else jnp.logical_not(prepared.survey.is_blind)
    return first_that_holds(*checks), jnp.where(is_proven, null_gain, jnp.inf)
