"""The one derivative rule: linearise the Lagrangian's stationarity, and solve."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._backend.control import Tree, count, when, while_loop
from .._backend.sharding import varying_like
from .._backend.versions import ravel_pytree
from .._driver.conclude import Frame
from .._linalg.dense.solver import DenseSolver, Roots
from .._linalg.normal import Factor, NormalSolver, Stiffness
from .._linalg.survey import careful_solver
from .._model.data import Shared, Target
from .._model.region import on_side
from .._numerics import dot, positive_or_one, ratio, roundoff
from .._reductions import inner, largest, total
from .._solution import Solution
from .floor import Floored, factor_with_floor
from .lagrangian import Data, Duals, Lagrangian
from .null_space import Linear, NullSpace, absorbed_rows

Optimum = tuple[Array, Array, Duals]  # with x and the value
Solve = Callable[[Array, Duals], tuple[Array, Duals]]

# Each step of the method of multipliers gains the ratio of the penalty to the curvature, less the
# held rows' condition, or else the factor's accuracy. Its multipliers lose that ratio's digits.
_PENALTY_DIGITS = 3 / 4  # of the dtype's
_FACTOR_DIGITS = 1 / 4
_MULTIPLIER_STEPS = 6


def differentiable(
    shared: Shared, target: Target, solution: Solution, frame: Frame, linear_solver: str
) -> tuple[Solution, Duals]:
    """And the dual variables, in the solver's units."""
    lift = jnp.zeros_like(solution.x[:1]) if shared.loss.is_maximum else None
    optimum = (
        solution.x,
        solution.value,
        Duals(frame.multipliers, frame.row_dual, lift, frame.l1 and frame.l1.multipliers),
    )
    data = shared, target._replace(x0=None)
    x, value, duals = attach(linear_solver, data, optimum, frame)
    multipliers, side = duals.multipliers, frame.side
    if side is not None and multipliers is not None:
        assert shared.F is not None and target.lower is not None and target.upper is not None
        m, multipliers = len(shared.F), jnp.where(side != 0, multipliers, 0)
        if len(side) > m:  # exact in x and its derivative, even if a scaled bound underflowed
            lower, upper = target.lower[m:], target.upper[m:]
            beyond = jnp.where(x < lower, -1, jnp.where(x > upper, 1, side[m:]))
            x = on_side(jnp.where(jnp.isnan(x), 0, beyond), lower, upper, x)
    if frame.l1 is not None and shared.l1_rows is None and target.l1 is not None:
        assert target.l1_center is not None
        x = jnp.where((frame.l1.side == 0) & (target.l1 > 0) & ~jnp.isnan(x), target.l1_center, x)
    return replace(solution, x=x, value=value), duals._replace(multipliers=multipliers)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def attach(linear_solver: str, data: Data, optimum: Optimum, frame: Frame) -> Optimum:
    return optimum


def _attach_jvp(
    linear_solver: str, primals: tuple[Data, Optimum, Frame], tangents: Any
) -> tuple[Optimum, Optimum]:
    data, _, frame = primals
    optimum = attach(linear_solver, *primals)
    lagrangian = Lagrangian(data, optimum[0], lax.stop_gradient(frame))
    guard, objective = lagrangian.guard, lagrangian.constant
    is_direct = frame.side is None and frame.row_dual is None
    with varying_like(primals):
        solver, like = careful_solver(
            objective.design, objective.penalty, lagrangian.frame.space, linear_solver
        )
        null = NullSpace.of(lagrangian, solver)
        if lagrangian.present is not None:
            lagrangian.present &= ~absorbed_rows(lagrangian, null)
        inverse, floored = (_newton_solve if is_direct else _augmented_solve)(
            lagrangian, solver, like
        )
    rounds = jnp.where(floored.is_uneven, count(2), 1) if is_direct else _MULTIPLIER_STEPS

    def if_answered(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.where(lagrangian.answered, leaf, 0), tree)

    # One flat vector: a linear solve cannot be transposed if a part of its input is constant.
    duals = if_answered(optimum[2])
    (point, unpack), damping = ravel_pytree((lagrangian.x, duals)), floored.damping

    def conditions(data: Data, point: Array) -> Array:
        return jax.grad(lambda point: lagrangian(data, *unpack(point), damping=damping))(point)  # type: ignore[no-any-return]

    def times_at(data: Data, move: Array) -> Array:
        return jax.jvp(functools.partial(conditions, guard(data)), (point,), (move,))[1]  # type: ignore[no-any-return]

    def once(rhs: Array) -> Array:
        move: Array = ravel_pytree(if_answered(inverse(*unpack(rhs))))[0]
        return move

    def solve(times: Linear, rhs: Array) -> Array:
        with varying_like((point, rhs)):
            return _refined(once, times, rhs, rounds)

    value_dot = _data_tangent(
        lambda data: lagrangian(guard(data), lagrangian.x, duals), data, tangents[0]
    )
    push = _data_tangent(lambda data: conditions(guard(data), point), data, tangents[0])
    times = jax.jit(functools.partial(times_at, data))  # so that it is traced once
    if null is None:
        move = lax.custom_linear_solve(times, -push, solve, symmetric=True)
    else:
        turn = jnp.zeros_like(push)
        matrices, changes = (_matrices(shared) for shared, _ in (data, tangents[0]))
        if any(map(_moves, jax.tree.leaves(changes))):
            source = lax.custom_linear_solve(times, null.metric_times(point), solve, symmetric=True)
            turn = _data_tangent(
                lambda own: times_at((data[0]._replace(**own), data[1]), source), matrices, changes
            )
        move = null.solve_for_least_norm(times, solve, -push, turn)

    x_dot, duals_dot = unpack(move)
    x_dot *= lagrangian.frame.column_scale * lagrangian.unit
    value_dot = lagrangian.loss.unscale(value_dot, lagrangian.unit)
    return optimum, if_answered((x_dot, value_dot, duals_dot))


attach.defjvp(_attach_jvp, symbolic_zeros=True)


def _matrices(shared: Shared) -> dict[str, Any]:
    """Those that can turn the null space."""
    return {name: getattr(shared, name) for name in ("A", "G", "T", "C")}


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and jnp.issubdtype(tangent.dtype, jnp.floating)


def _data_tangent(function: Callable[[Tree], Any], data: Tree, tangent: Tree) -> Any:
    """A JVP over the perturbed leaves only: a zero tangent for A would cost a pass over it."""
    leaves, tree = jax.tree.flatten(data)
    moving = {index: leaf for index, leaf in enumerate(jax.tree.leaves(tangent)) if _moves(leaf)}

    def of_moving(values: dict[int, Array]) -> Any:
        merged = [values.get(index, leaf) for index, leaf in enumerate(leaves)]
        return function(jax.tree.unflatten(tree, merged))

    return jax.jvp(of_moving, ({index: leaves[index] for index in moving},), (moving,))[1]


def _refined(once: Linear, times: Linear, rhs: Array, rounds: Array | int) -> Array:
    """Iterative refinement. A right side of zeros costs nothing."""

    def refine(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        done, move = carry
        return done + 1, move + once(when(done > 0, lambda rhs: rhs - times(move), rhs))

    start = count(), jnp.zeros_like(rhs)
    return while_loop(lambda carry: (carry[0] < rounds) & jnp.any(rhs != 0), refine, start)[1]


def _newton_solve(lagrangian: Lagrangian, solver: NormalSolver, like: Any) -> tuple[Solve, Floored]:
    """With the Hessian, in the space that the equalities allow."""
    objective, x = lagrangian.constant, lax.stop_gradient(lagrangian.x)
    floored = factor_with_floor(lagrangian, solver, like)
    factor, curvature, constraints = floored.factor, objective.curvature(x), objective.constraints

    def solve(row_dual: Array, excess: Duals) -> tuple[Array, Duals]:
        if constraints is None or excess.multipliers is None:
            result = solver.solve(factor, row_dual, curvature), excess
        else:
            shift = solver.without_null_part(dot(constraints.right_inverse, excess.multipliers))
            left = row_dual - solver.times(factor, shift, curvature)
            move = shift + solver.solve(factor, left, curvature)
            multipliers = constraints.multipliers(solver.times(factor, move, curvature) - row_dual)
            result = move, Duals(multipliers, None, None)
        return _unless_failed(factor, result)

    return solve, floored


def _augmented_solve(
    lagrangian: Lagrangian, solver: NormalSolver, like: Any
) -> tuple[Solve, Floored]:
    """One step of the method of multipliers: the held limits and kinks are stiff rows of M."""
    objective, frame, pinned = lagrangian.constant, lagrangian.frame, lagrangian.pinned
    design, region, u = objective.design, objective.region, roundoff(objective.unit.dtype)
    squares = design.matrix.squared_norms(design.column_scale, design.row_scale)
    weights = lagrangian.curvature + lagrangian.damping(lagrangian.high_floor)
    usual = lagrangian.usual_curvature
    # The largest curvatures below p = 2 belong to rows that are all but pinned.
    counted = weights if pinned is None else jnp.minimum(weights, usual)
    curvature = total(counted * squares) + objective.penalty_weight * largest(
        objective.penalty.diagonal()
    )
    curvature = positive_or_one(curvature)
    penalty = curvature * u**-_PENALTY_DIGITS
    if (
        not objective.loss.is_smooth
    ):  # the rows' slopes must not move x, though they meet no curvature
        penalty = jnp.maximum(penalty, usual * total(squares) * u**-_FACTOR_DIGITS)

    if isinstance(solver, DenseSolver):
        solver = replace(solver, accepted_error=u**_FACTOR_DIGITS)
    if lagrangian.side is not None:
        of_limits = jnp.where(lagrangian.side != 0, penalty, 0)
        rows, of_rows = region.rows, of_limits[: len(region.rows)]
        if frame.space is not None and frame.space.null_part is not None:
            # A's null directions are in play, but none may run off.
            eye = jnp.eye(rows.shape[1], dtype=rows.dtype)
            like = Roots.in_basis(eye, None, jnp.ones_like(frame.space.restricted))
            rows = jnp.concatenate([rows, frame.space.null_part])
            of_rows = jnp.concatenate([of_rows, jnp.full(len(eye), u**0.5 * curvature / len(eye))])
        stiffness = Stiffness(rows, of_rows, region.of_bounds(of_limits))
        if objective.l1 is not None and lagrangian.on_kink is not None:
            of_kinks = jnp.where(lagrangian.on_kink, penalty, 0)
            stiffness = stiffness.plus(objective.l1.rows, of_kinks)
        solver = solver.holding(stiffness)
    pins = 0 * squares if pinned is None else jnp.where(pinned, ratio(penalty, squares), 0)
    floored = factor_with_floor(lagrangian, solver, like, pins)
    factor, hessian = floored.factor, objective.curvature(lax.stop_gradient(lagrangian.x))
    sign = 0 if frame.row_dual is None else jnp.sign(frame.row_dual)
    if objective.loss.is_maximum and pinned is not None:
        fit, schur = solver.border(factor, jnp.where(pinned, sign, 0))

    def solve(rhs: Array, excess: Duals) -> tuple[Array, Duals]:
        multipliers, row_dual, lift, of_l1 = excess
        if of_l1 is not None and objective.l1 is not None:
            rhs += objective.l1.pull_back(of_kinks * of_l1)
        if multipliers is not None:
            rhs += region.pull_back(of_limits * multipliers)
        if row_dual is not None:
            rhs += design.pull_back(pins * row_dual)
        move = solver.newton_step(factor, rhs, hessian)
        if lift is not None and row_dual is not None:
            lift = ratio(lift - inner(sign * pins, row_dual) + inner(fit, rhs), schur)
            move += lift * fit
        if multipliers is not None:
            multipliers = of_limits * (region.times(move) - multipliers)
        if row_dual is not None:
            row_dual = pins * (design.times(move) - (0 if lift is None else sign * lift) - row_dual)
        if of_l1 is not None and objective.l1 is not None:
            of_l1 = of_kinks * (objective.l1.times(move) - of_l1)
        return _unless_failed(factor, (move, Duals(multipliers, row_dual, lift, of_l1)))

    return solve, floored


def _unless_failed(factor: Factor, result: tuple[Array, Duals]) -> tuple[Array, Duals]:
    kept: tuple[Array, Duals] = jax.tree.map(lambda leaf: jnp.where(factor.failed, 0, leaf), result)
    return kept
