"""One step of Mehrotra's predictor-corrector method: two solves with one factor."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._backend.control import count, flag, repeat, while_loop
from ..._certify.duality import Duals, epigraph_border
from ..._linalg.normal import Factor, NormalSolver
from ..._model.kinks import within_range
from ..._model.objective import Direction as Along
from ..._model.objective import Objective, Point
from ..._model.region import outward
from ..._numerics import dot, ratio, roundoff, tiny
from ..._reductions import Peak, inner, largest, reduced, total
from .capped import Capped
from .central_path import Path, Sizes, acts_on_norm, limit_pairs, row_pairs
from .complementarity import Limited, Pairs, Split

# A whole step goes this far to the boundary. A blocked one stops earlier, to stay central.
_TO_BOUNDARY, _WHEN_BLOCKED = 0.99, 0.9
# With kinks and limits, x may lead the dual point by so much: with more, the products can rise.
_PRIMAL_LEAD = 1.25
# Limits that face each other keep an interior if they give way as μ does: by this share at first.
_FIRST_RELAXATION = 1 / 64
# The predictor's second-order term is trusted in full once its length reaches this.
_TRUSTED_LENGTH = 0.1
# Complementarity aims for this share of the goal, and stays above this share of a Newton
# decrement: multipliers that vanish before x has arrived cannot come back.
GOAL_SHARE, _DECREMENT_SHARE = 1 / 8, 1 / 10
# The predictor takes one of a pair to 0 and leaves the other. In doubt it halves both: 1/4.
_DOUBT = 1 / 16
_STALLED = 0.9  # of the complementarity, left by a step
# Rounding alone can carry a predictor 16 times past a boundary. One that goes further is lost.
_WILD_FALL = 64
# A line search accepts a length where the slope has risen to this share of the first one's size.
_OVERSHOOT, _MAX_TRIALS = 1 / 4, 24


class Block(NamedTuple):
    """The pairs of A's rows, of an ℓ1 term, or of the limits: in that order."""

    equations: Any  # `Limited`, `Split` or `Capped`
    residual: Array
    resolution: Array
    relaxation: Array | float = 0  # by which the limits give way, at the highest μ


class Direction(NamedTuple):
    step: Array
    image: Array
    changes: list[Pairs]  # one for each block
    row_dual: Array | None  # y's change, for 1 < p < 2
    slope: Array  # of the barrier function along the step
    falls: tuple[Array, Array]  # the steepest of a slack, and of a dual variable
    doubt: Array  # the largest product of a pair's two changes


class Step(NamedTuple):
    path: Path
    step: Array
    image: Array
    predictor: Direction
    complementarity: Array  # that is left
    slope: Array
    is_last: Array  # it met the goal, and the line search did not cut it


class Newton(NamedTuple):
    """The optimality conditions at one point, linearised. Its gradient is the dual residual."""

    objective: Objective
    solver: NormalSolver
    factor: Factor
    null_part: Array | None
    path: Path
    point: Point
    rooms: Array | None
    duals: Duals | None
    sizes: Sizes
    is_finishing: Array

    def solve(self, rhs: Array) -> Array:
        return self.solver.newton_step(self.factor, rhs, self.objective.curvature(self.point.x))

    def step(self, goals: tuple[Array, Array], decrement: Array, may_pause: Array) -> Step:
        """The second goal applies while it is in doubt which pairs are active.

        Past its goal μ still halves, unless it `may_pause` for the dual residual.
        """
        blocks, border, zero = self._blocks(), self._border(), jnp.zeros_like(decrement)
        pairs, before = jnp.maximum(self.path.pairs, 1), _complementarity(blocks, zero)

        def goal_after(predictor: Direction) -> Array:
            return jnp.where(predictor.doubt > _DOUBT, goals[1], goals[0])

        def correct(
            stage: Array, carry: tuple[Direction, Direction]
        ) -> tuple[Direction, Direction]:
            last = carry[0]
            lengths = [1 / jnp.maximum(fall, 1) for fall in last.falls]
            left = jnp.minimum(ratio(_complementarity(blocks, zero, last, lengths), before), 1)
            least = GOAL_SHARE * goal_after(last)
            falling = jnp.minimum(jnp.maximum(least, _DECREMENT_SHARE * decrement), before / 2)
            least = jnp.where(
                may_pause, jnp.maximum(least, jnp.minimum(decrement, 4 * before)), falling
            )
            mu = jnp.maximum(jnp.maximum(left**3 * before, least) / pairs, tiny(zero.dtype))
            trust = jnp.minimum(jnp.minimum(*lengths) / _TRUSTED_LENGTH, 1)
            return self._direction(blocks, border, jnp.where(stage > 0, mu, 0), trust, last), last

        none = self._no_direction(blocks)
        if blocks:
            direction, predictor = repeat(2, correct, (none, none))
        else:
            direction = predictor = self._direction(blocks, border, zero, zero, none)
        blocked = 1 / jnp.maximum(jnp.maximum(*direction.falls), 1)
        share = _WHEN_BLOCKED + (_TO_BOUNDARY - _WHEN_BLOCKED) * blocked
        longest, dual = (jnp.minimum(share / fall, 1) for fall in direction.falls)
        if self.path.rows is not None and self.path.limits is not None:
            longest = jnp.minimum(longest, _PRIMAL_LEAD * dual)
        primal = longest
        if not (self.objective.loss.has_pairs or self.objective.loss.is_quadratic):
            primal = self._search(direction, border, longest)
            dual = jnp.where(primal < longest, jnp.minimum(dual, primal), dual)

        after, goal = (
            _complementarity(blocks, zero, direction, [primal, dual]),
            goal_after(predictor),
        )
        mu = jnp.minimum(GOAL_SHARE * goal / pairs, self.path.mu * self.sizes.unit / 2)
        path = self._moved(direction, primal, dual)
        mu = jnp.maximum(after / pairs, mu) / self.sizes.unit
        path = path._replace(mu=mu, highest_mu=jnp.maximum(path.highest_mu, mu))
        step = primal * direction.step
        # Slacks at rounding level can hold the complementarity just above its goal.
        is_close = after <= jnp.where(after > _STALLED * before, 4 * goal, goal / 4)
        is_last = (primal >= longest) & is_close & (predictor.falls[0] <= _WILD_FALL)
        return Step(
            path, step, primal * direction.image, predictor, after, direction.slope, is_last
        )

    def _blocks(self) -> list[Block]:
        objective, path, e, blocks = self.objective, self.path, self.point.residual, []
        if self.duals is None:
            return []
        rows, limits = (
            row_pairs(objective, path, self.point.x),
            limit_pairs(objective, path, self.sizes.unit),
        )
        if rows is not None and self.duals.rows is not None and path.offset is not None:
            (slack, dual), resolution, offset = (
                rows.pairs,
                self.duals.rows.resolution,
                path.offset.image,
            )
            if isinstance(rows, Split):
                residual = within_range(e + offset, path.radius, resolution) - (slack[1] - slack[0])
            else:  # the epigraph's variable is free, so take the value that fits best
                tops = slack + (outward(e) * e[None, :] - largest(e)) + outward(e) * offset[None, :]
                moment, mass = reduced(jnp.add(*(dual * tops)), jnp.add(*dual))
                residual = tops - moment / mass
                noise = 4 * roundoff(e.dtype) * jnp.abs(e)[None, :]  # a slack may be smaller
                residual = jnp.where(jnp.abs(residual) <= noise, 0, residual)
            blocks.append(Block(rows, residual, resolution))
        if objective.l1 is not None and path.l1 is not None and self.duals.l1 is not None:
            residual = objective.l1.residual(self.point.x) - (path.l1.slack[1] - path.l1.slack[0])
            if path.offset is not None:
                residual += objective.l1.times(path.offset.step)
            capped = Capped(Pairs(path.l1.slack, self.duals.l1.sides), self.duals.l1.softening)
            blocks.append(Block(capped, residual, self.duals.l1.resolution))
        if limits is not None and self.duals.limits is not None and self.rooms is not None:
            region, resolution = objective.region, self.duals.limits.resolution
            may_face = (~region.is_bound | (region.lower == region.upper))[None, :]
            rooms = self.rooms
            if path.offset is not None:
                rooms -= outward(rooms) * region.times(path.offset.step)[None, :]
            residual = limits.pairs.slack - rooms - jnp.where(may_face, resolution[None, :], 0)
            relaxation = jnp.where(may_face, _FIRST_RELAXATION * path.radius, 0)
            residual = jnp.where(limits.pairs.dual > 0, residual, 0)
            blocks.append(Block(limits, residual, resolution, relaxation))
        return blocks

    def _border(self) -> tuple[Array, Array, Array] | None:
        """M less a term of rank one, `w w' / corner`: M⁻¹w, the Schur complement, and the corner.

        At p = ∞ that term eliminates the epigraph's variable. For a norm it is f^(2/p)'s own.
        """
        objective = self.objective
        rows, p = row_pairs(objective, self.path, self.point.x), objective.loss.degree
        if isinstance(rows, Limited):
            return epigraph_border(self.solver, self.factor, rows.side_weights)
        if not acts_on_norm(objective):
            return None
        slope = self._gradient()
        fit = self.solve(slope)
        # Only a ridge lifts this ratio above 1. f^(2/p) is then not convex, so raise f until it is.
        energy, size = inner(slope, fit), self.sizes.size
        size *= jnp.maximum(ratio((1 - 1 / p) * energy, size), 1) ** 4
        return fit, size / (1 - 2 / p) - energy, size

    @property
    def _highest_mu(self) -> Array:
        return self.path.highest_mu * self.sizes.unit

    def _gradient(self) -> Array:
        """Of f's smooth terms alone."""
        if self.duals is None or self.duals.limits is None:
            return self.point.gradient
        lower, upper = self.duals.limits.sides
        gradient = self.point.gradient - self.objective.region.pull_back(upper - lower)
        if self.objective.l1 is None or self.duals.l1 is None:
            return gradient
        return gradient - self.objective.l1.pull_back(self.duals.l1.multipliers)

    def _no_direction(self, blocks: list[Block]) -> Direction:
        pairs, zero = [block.equations.pairs for block in blocks], self.sizes.scale
        like = Direction(
            self.point.x, self.point.residual, pairs, self.path.row_dual, zero, (zero, zero), zero
        )
        none: Direction = jax.tree.map(jnp.zeros_like, like)
        return none

    def _direction(
        self,
        blocks: list[Block],
        border: tuple[Array, Array, Array] | None,
        mu: Array,
        trust: Array,
        predictor: Direction,
    ) -> Direction:
        """Towards products of μ, with the `predictor`'s second-order term."""
        objective, path, zero = self.objective, self.path, jnp.zeros_like(mu)
        maps: list[Any] = [objective.design] if path.rows is not None else []
        maps += [objective.l1] if path.l1 is not None else []
        maps += [objective.region] if path.limits is not None else []
        rhs, targets = self.point.gradient, []
        progress = 0 if path.limits is None else jnp.minimum(ratio(mu, self._highest_mu), 1)
        for block, rows, last in zip(blocks, maps, predictor.changes, strict=True):
            aim = block.equations.pairs.aim(mu, block.resolution) - trust * last.slack * last.dual
            residual = block.residual - progress * block.relaxation
            if path.offset is None:  # at the finish, to chase x's rounding would disturb the duals
                is_noise = jnp.abs(block.residual) <= 2 * jnp.broadcast_to(
                    block.resolution, residual.shape
                )
                residual = jnp.where(self.is_finishing & (mu > 0) & is_noise, 0, residual)
            targets.append((aim, residual))
            rhs += rows.pull_back(block.equations.pull(*targets[-1]))
        if path.limits is not None and self.null_part is not None:
            # Along a flat ray the barrier would push x out for ever. Beyond the radius it does not.
            is_slack = predictor.changes[-1].dual < -1 / 2
            lower, upper = jnp.where(is_slack, mu / jnp.maximum(path.limits.slack, path.radius), 0)
            rhs -= dot(objective.region.pull_back(upper - lower), self.null_part)

        step, lift = -self.solve(rhs), zero
        if border is not None:
            excess = zero
            if objective.loss.is_maximum:  # the dual variables must add up to 1
                rows = blocks[0].equations
                excess = total(jnp.add(*(rows.pairs.dual + rows.side_pulls(*targets[0])))) - 1
            lift = ratio(excess - inner(border[0], rhs), border[1])
            step += lift * border[0]

        image, changes, row_dual, falls = objective.design.times(step), [], None, (zero, zero)
        if path.rows is not None:
            rows = blocks[0].equations
            changes.append(rows.change(*targets[0], image, lift))
            row_dual = (
                None if path.row_dual is None else rows.pull(*targets[0]) + rows.weights * image
            )
        if objective.l1 is not None:
            changes.append(blocks[-2].equations.change(*targets[-2], objective.l1.times(step)))
        if path.limits is not None:
            changes.append(blocks[-1].equations.change(*targets[-1], objective.region.times(step)))
        doubt = zero
        for block, change in zip(blocks, changes, strict=True):
            is_resolved = block.equations.pairs.slack > block.resolution[None, :]
            both = jnp.where(is_resolved, jnp.abs(change.slack * change.dual), 0)
            parts = -change.slack, -change.dual, both
            primal, dual, product = reduced(*(Peak(jnp.maximum(*part)) for part in parts))
            doubt = jnp.maximum(doubt, product)
            falls = jnp.maximum(falls[0], primal), jnp.maximum(falls[1], dual)
        return Direction(step, image, changes, row_dual, inner(rhs, step), falls, doubt)

    def _search(
        self, direction: Direction, border: tuple[Array, Array, Array] | None, longest: Array
    ) -> Array:
        """Backtrack on f, or f^(2/p), plus the barrier's quadratic model. It goes by slopes,
        as differences of values cancel."""
        objective, loss, (x, e, *_) = self.objective, self.objective.loss, self.point
        step, image, first = direction.step, direction.image, -jnp.abs(direction.slope)
        gradient, value = self._gradient(), self.sizes.scale
        slope, bend = reduced(gradient * step, self.solver.limits_times(step) * step)
        # A step that gains no more than this is at rounding level, where slopes say nothing.
        is_noise = -first <= (loss.degree * roundoff(x.dtype)) ** 2 * self.sizes.terms
        spare = first if border is None else border[2] - value
        most = -_OVERSHOOT * first
        line = None
        if loss.is_quartic:
            line = objective.line(self.point._replace(gradient=gradient), Along(step, image))

        def along(t: Array) -> tuple[Array, Array]:
            if line is not None:
                change, new_slope = jax.jvp(line.change, (t,), (jnp.ones_like(t),))
                return value + change, new_slope
            ridge, moved = objective.penalty_weight * objective.penalty.ridge, x + t * step
            rows = reduced(loss.value(e + t * image), image * loss.slope(e + t * image))
            small = reduced(ridge * moved * moved / 2, ridge * moved * step)
            return rows[0] + small[0], rows[1] + small[1]

        def trial(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            t, _, trials = carry
            new_value, new_slope = along(t)
            if border is not None:
                new_slope *= ((new_value + spare) / border[2]) ** (2 / loss.degree - 1)
            ahead = first + t * bend + (new_slope - slope)
            done = (ahead <= most) | (trials >= _MAX_TRIALS) | is_noise
            secant = jnp.fmin(jnp.fmax(first / (first - ahead), 1 / 4), 9 / 10)
            return jnp.where(done, t, t * secant), ~done, trials + 1

        return while_loop(lambda carry: carry[1], trial, (longest, flag(True), count()))[0]

    def _moved(self, direction: Direction, primal: Array, dual: Array) -> Path:
        path, loss = self.path, self.objective.loss
        if path.rows is not None:
            slack, sides = path.rows.moved(direction.changes[0], primal, dual)
            if loss.is_robust:  # the nearer end defines y, so rounding cannot build up
                sides = jnp.where(sides > sides[::-1], loss.above + loss.below - sides[::-1], sides)
            path = path._replace(rows=Pairs(slack, sides))
        if path.row_dual is not None and direction.row_dual is not None:
            path = path._replace(row_dual=path.row_dual + dual * direction.row_dual)
        if path.l1 is not None and self.duals is not None and self.duals.l1 is not None:
            pairs = Pairs(path.l1.slack, self.duals.l1.sides / self.sizes.unit)
            path = path._replace(l1=pairs.moved(direction.changes[-2], primal, dual))
        if path.limits is not None:
            path = path._replace(limits=path.limits.moved(direction.changes[-1], primal, dual))
        return path


def _complementarity(
    blocks: list[Block],
    zero: Array,
    direction: Direction | None = None,
    lengths: list[Array] | None = None,
) -> Array:
    for place, block in enumerate(blocks):
        pairs = block.equations.pairs
        if direction is not None and lengths is not None:
            pairs = pairs.moved(direction.changes[place], *lengths)
        zero += total(pairs.complementarity(block.resolution))
    return zero
