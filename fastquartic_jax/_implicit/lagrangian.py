"""A problem's Lagrangian at its answer, as a function of the caller's arrays.

Held limits stay held, and rows at a kink stay there: both are equalities with a multiplier.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._driver.conclude import Frame
from .._linalg.matrix import Design
from .._model.data import Shared, Target, with_rows
from .._model.kinks import typical_size
from .._model.objective import Objective
from .._model.region import on_side
from .._model.scaling import Scaling, scaled_objective
from .._numerics import dot, is_positive, positive_or_one, ratio, reciprocal, roundoff, tiny
from .._reductions import inner, largest, total

Data = tuple[Shared, Target]


class Duals(NamedTuple):
    """In the solver's units. Each is None where the problem has no such thing."""

    multipliers: Array | None
    row_dual: Array | None  # on the rows at a kink
    lift: Array | None  # the change of the largest residual, at p = ∞; of shape (1,)
    l1: Array | None = None  # of the ℓ1 term's rows on their kinks


class Lagrangian:
    """Each row's misfit carries the root of its weight at the answer, and a ratio the change."""

    def __init__(self, data: Data, x: Array, frame: Frame) -> None:
        shared, target = lax.stop_gradient(data)
        self.frame, self.answered = frame, jnp.isfinite(largest(lax.stop_gradient(x)))
        self.unit = jnp.where(self.answered, frame.unit, 1)
        self.per_unit = reciprocal(self.unit)
        self.x = jnp.where(self.answered, x, 0) * self.per_unit * reciprocal(frame.column_scale)
        self.level = None if frame.level is None else jnp.where(self.answered, frame.level, 1)
        self.loss = (
            shared.loss if self.level is None else shared.loss.at_level(self.level, 1 / self.level)
        )
        self.side = None if frame.side is None else jnp.where(self.answered, frame.side, 0)

        self.weights, self.row_scale, self.present = None, None, None
        weighted = jnp.ones_like(target.b, bool)
        if shared.weights is not None:
            given = jnp.where(self.answered, jnp.broadcast_to(shared.weights, target.b.shape), 0)
            weighted = is_positive(given)
            self.weights = jnp.where(weighted, given, positive_or_one(largest(given)))
            self.row_scale = self.loss.root(self.weights)
            if shared.weights.ndim:
                self.present = weighted | self._is_tame(shared, target)

        data = lax.stop_gradient(self.guard(data))
        self.constant = self.objective(data)
        self.anchor = self.misfit(data, lax.stop_gradient(self.x))
        self.l1_side, self.on_kink = None, None
        if frame.l1 is not None and self.constant.l1 is not None:
            self.l1_side = jnp.where(self.answered, frame.l1.side, 1)
            self.on_kink = (self.l1_side == 0) & self.constant.l1.is_present
        self._classify_rows(weighted & self.answered)

    def _is_tame(self, shared: Shared, target: Target) -> Array:
        """A row of weight 0 has a derivative in that weight, unless its powers would overflow."""
        assert self.row_scale is not None
        x = self.frame.column_scale * jnp.maximum(jnp.abs(lax.stop_gradient(self.x)), 1)
        size = self.row_scale * (shared.A.abs_times(x) + jnp.abs(target.b) * self.per_unit)
        is_tame: Array = size < float(jnp.finfo(x.dtype).max) ** (1 / max(self.loss.degree + 1, 5))
        return is_tame

    def _classify_rows(self, weighted: Array) -> None:
        frame, anchor, loss = self.frame, self.anchor, self.loss
        self.weighted = weighted
        self.with_rows = ~frame.exact_fit | loss.is_quadratic
        self.pinned, self.tilt = None, None
        self.smooth = jnp.broadcast_to(self.answered & (not self.loss.is_maximum), anchor.shape)
        # Other powers' higher derivatives are infinite at 0, where they count as flat.
        if loss.is_smooth and not (loss.is_quadratic or loss.is_quartic):
            self.smooth &= jnp.abs(anchor) > tiny(anchor.dtype) ** 0.2
        if frame.row_dual is not None and frame.pinned is not None:
            self.pinned = frame.pinned & weighted & self.with_rows
            self.smooth &= ~self.pinned
            # Near a kink, the dual variable says more than the slope at a rounded residual.
            self.tilt = jnp.where(
                self.smooth & weighted, frame.row_dual - self.loss.slope(anchor), 0
            )
        counts = self.smooth & weighted & self.with_rows
        self.curvature = jnp.where(counts, self.loss.curvature(anchor), 0)
        self.free = weighted if self.pinned is None else weighted & ~self.pinned
        self.usual_curvature = self._usual_curvature()
        self.low_floor, self.high_floor = self._floors()

    def damping(self, floor: Array) -> Array:
        """What raises each row's curvature to a floor."""
        return jnp.where(self.free, jnp.maximum(floor - self.curvature, 0), 0)

    def _usual_curvature(self) -> Array:
        """Of a row. A kinked loss has none, so its slope over its residual stands in."""
        anchor, row_dual = self.anchor, self.frame.row_dual
        if row_dual is None:
            return total(self.curvature) / len(anchor)
        if self.loss.is_maximum:
            return ratio(jnp.ones_like(self.unit), len(anchor) * largest(anchor))
        apart = anchor if self.pinned is None else jnp.where(self.pinned, 0, anchor)
        size = typical_size(apart)
        if not self.loss.is_smooth:  # a change of A moves a residual by the size of its terms
            size = jnp.maximum(size, typical_size(self.constant.design.scale_rows(self.constant.b)))
        return jnp.where(self.answered, ratio(typical_size(row_dual), size), 0)

    def _floors(self) -> tuple[Array, Array]:
        """Where nothing else decides how x moves, least squares does.

        The low floor is the curvature of a residual near rounding level. The high one, a share of
        √u, balances its bias against the rounding that it magnifies. A kinked loss mostly ends at
        a vertex, where there is only the bias.
        """
        n, u, usual = len(self.anchor), roundoff(self.anchor.dtype), self.usual_curvature
        # A ridge on every coefficient needs no help, so the floor must stay small beside it.
        ridge = self.constant.penalty_weight * self.constant.penalty.ridge / n
        if not self.loss.is_smooth:  # the rows at a kink hold the coefficients that it leaves free
            ridge = jnp.where(ridge > 0, ridge, largest(ridge))
        least = 1 / largest(1 / ridge)
        usual = jnp.where((least > 0) & ~((usual > 0) & (usual < least)), least, usual)
        shares: Array | float = 1  # at an exact fit, each row counts by its weight
        if self.row_scale is not None and self.loss.is_steep:
            shares = (self.row_scale / largest(self.row_scale)) ** min(self.loss.degree - 2, 2)
        low = max(u ** (3 / 4 * max(self.loss.degree - 2, 2)), tiny(usual.dtype) ** 0.5)
        high, if_exact = u ** (3 / 4 if not self.loss.is_smooth else 1 / 2), u**0.75 / n * shares
        return jnp.where(usual > 0, low * usual, if_exact), jnp.where(
            usual > 0, high * usual, if_exact
        )

    def guard(self, data: Data) -> Data:
        """Cut a failed member off from the arrays it may share with the rest of its batch."""
        shared, target = data if self.present is None else with_rows(*data, self.present)

        def hold(leaf: Array) -> Array:
            # The value does not change, so a large matrix is not copied.
            return jnp.where(self.frame.finite, leaf, lax.stop_gradient(leaf))

        def clear(leaf: Array) -> Array:
            return jnp.where(self.answered, leaf, jnp.zeros_like(leaf))

        A, G, T = jax.tree.map(hold, (shared.A, shared.G, shared.T))
        small, target = jax.tree.map(clear, (shared._replace(A=None, G=None, T=None), target))  # type: ignore[arg-type]
        return small._replace(A=A, G=G, T=T), target

    def misfit(self, data: Data, x: Array) -> Array:
        shared, target = data
        misfit = shared.A.times(self.frame.column_scale * x) - target.b * self.per_unit
        return misfit if self.row_scale is None else self.row_scale * misfit

    def objective(self, data: Data) -> Objective:
        (shared, target), zero = data, jnp.zeros_like(self.unit)
        design = Design(shared.A, self.row_scale, self.frame.column_scale, jnp.zeros_like(target.b))
        penalty_unit = self.loss.penalty_unit(self.unit)
        scaling = Scaling(design, self.unit, zero, self.answered, self.answered, penalty_unit)
        shared = shared._replace(loss=self.loss)
        return scaled_objective(shared, target, scaling, self.frame.constraints, self.unit)

    def __call__(
        self, data: Data, x: Array, duals: Duals, *, damping: Array | None = None
    ) -> Array:
        shared, objective, misfit = data[0], self.objective(data), self.misfit(data, x)
        change = (
            1 if self.weights is None or shared.weights is None else shared.weights / self.weights
        )
        loss = (
            shared.loss if self.level is None else shared.loss.at_level(self.level, 1 / self.level)
        )
        safe = jnp.where(self.smooth, misfit, 1)
        rows = jnp.where(self.smooth, safe * safe if loss.is_quadratic else loss.value(safe), 0)
        rows = change * (rows if self.tilt is None else rows + self.tilt * misfit)
        if damping is not None:
            rows = jnp.where(self.with_rows, rows, 0)
            rows += damping * jnp.square(misfit - self.anchor) / 2
        value = total(rows) + objective.small_part(x)

        if self.pinned is not None and duals.row_dual is not None:
            excess = misfit - self.anchor
            if duals.lift is not None and self.frame.row_dual is not None:
                excess = change * misfit - self.anchor - jnp.sign(self.frame.row_dual) * duals.lift
                value += jnp.where(jnp.any(self.pinned), duals.lift[0], 0)
            value += inner(*(jnp.where(self.pinned, part, 0) for part in (duals.row_dual, excess)))
        if objective.l1 is not None and duals.l1 is not None:
            assert self.on_kink is not None and self.l1_side is not None
            slopes = jnp.where(self.on_kink, duals.l1, objective.l1.cap * self.l1_side)
            value += inner(slopes, objective.l1.times(x) - objective.l1.center)
        if duals.multipliers is None:
            return value
        constraints, region = self.frame.constraints, objective.region
        if constraints is not None:
            assert shared.C is not None and objective.e is not None
            image = dot(shared.C, self.frame.column_scale * x) * reciprocal(constraints.row_size)
            return value + inner(duals.multipliers, image - objective.e)
        assert self.side is not None
        excess = region.times(x) - on_side(self.side, region.lower, region.upper)
        return value + inner(jnp.where(self.side != 0, duals.multipliers, 0), excess)
