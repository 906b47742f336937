"""What a null space means for derivatives: it turns with A, and it can absorb a new row."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._backend.control import repeat, when
from .._backend.sharding import varying_like
from .._linalg.normal import NormalSolver
from .._numerics import probe, ratio, reciprocal, roundoff, tiny
from .._reductions import largest
from .lagrangian import Lagrangian

Linear = Callable[[Array], Array]

_PROJECTIONS = 2  # the second takes out the first one's rounding, which unlike units magnify
_PROBES = 2  # one may be orthogonal to a row by chance
_NOISE_MARGIN = 16  # over the rows that are known to be orthogonal


class NullSpace(NamedTuple):
    """Of a problem whose x has the least norm. It may be empty."""

    solver: NormalSolver
    exists: Array
    metric: Array  # the diagonal of the caller's norm in the solver's units, up to a factor

    @staticmethod
    def of(lagrangian: Lagrangian, solver: NormalSolver) -> "NullSpace | None":
        """None where x is just some minimiser."""
        if solver.is_iterative or lagrangian.side is not None:
            return None
        scale = lagrangian.frame.column_scale
        anywhere = probe(len(scale), scale.dtype)
        exists = jnp.any(solver.without_null_part(anywhere) != anywhere) & lagrangian.answered
        middle = jnp.sqrt(largest(scale)) / jnp.sqrt(largest(reciprocal(scale)))
        least = tiny(scale.dtype) ** (1 / 4)  # the metric's reciprocal must stay well in range
        metric = jnp.square(jnp.clip(scale / middle, least, 1 / least))
        return NullSpace(solver, exists, jnp.where(exists, metric, 0))

    def part(self, x: Array) -> Array:
        projected = repeat(_PROJECTIONS, lambda _, x: x - self.solver.without_null_part(x), x)
        return jnp.where(self.exists, projected, 0)

    def metric_times(self, point: Array) -> Array:
        """A point is x and then the dual variables, which have no part in the norm."""
        return jnp.pad(self.metric, (0, len(point) - len(self.metric))) * point

    def solve_for_least_norm(
        self, times: Linear, solve: Callable[[Linear, Array], Array], rhs: Array, turn: Array
    ) -> Array:
        """The move with `M move = rhs` that keeps x orthogonal to the null space.

        With E the metric, x has the least norm if `E x = M w` for some w. So `turn = dM w` equals
        `E move − M dw`. As one linear system in the move and −dw, that has every higher derivative.
        """
        size, d = len(rhs), len(self.metric)

        def whole_times(both: Array) -> Array:
            move, rest = both[:size], both[size:]
            return jnp.concatenate([self.metric_times(move) + times(rest), times(move)])

        def whole_solve(_: Linear, both: Array) -> Array:
            turn, rhs = both[:size], both[size:]

            def stage(index: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
                found = solve(times, jnp.where(index == 0, rhs, turn - self.metric_times(last[0])))
                return last[0] + jnp.where(index == 0, found, 0), found

            with varying_like((both, self.metric)):
                along = jnp.pad(self.part(ratio(turn[:d], self.metric)), (0, size - d))
                return jnp.concatenate(repeat(2, stage, (along, along)))

        both = jnp.concatenate([turn, rhs])
        move: Array = lax.custom_linear_solve(whole_times, both, whole_solve, symmetric=True)[:size]
        return move


def absorbed_rows(lagrangian: Lagrangian, null: NullSpace | None) -> Array:
    """The rows of weight 0 that any weight would fit exactly, at no cost to the other terms."""
    absent = ~lagrangian.weighted

    def find(_: Array) -> Array:
        found = _by_own_column(lagrangian) if null is None else _by_null_space(lagrangian, null)
        return absent & found

    needed = jnp.any(absent) if null is None else jnp.any(absent) & null.exists
    return when(needed, find, jnp.zeros_like(absent))


def _by_null_space(lagrangian: Lagrangian, null: NullSpace) -> Array:
    A, scale = lagrangian.constant.design.matrix, lagrangian.frame.column_scale
    least = roundoff(scale.dtype) ** 0.5

    def sees(vector: Array) -> Array:
        vector = null.part(vector)
        sizes = A.abs_times(scale * (jnp.abs(vector) + least * largest(vector)))
        share = ratio(jnp.abs(A.times(scale * vector)), sizes)
        noise = largest(jnp.where(lagrangian.weighted, share, 0))
        return share > jnp.maximum(least, _NOISE_MARGIN * noise)

    probes = jnp.stack([probe(len(scale), scale.dtype, seed) for seed in range(_PROBES)])
    return jnp.any(lax.map(sees, probes), axis=0)


def _by_own_column(lagrangian: Lagrangian) -> Array:
    """With no null space at hand: a coefficient that is in no other term, and has no limit on the
    side to which the row pulls it."""
    objective, dtype = lagrangian.constant, lagrangian.x.dtype
    A, region = objective.design.matrix, objective.region
    used = objective.design.gram_diagonal(lagrangian.weighted.astype(dtype))
    is_idle = (used == 0) & (objective.penalty.diagonal() == 0) & jnp.all(region.rows == 0, axis=0)
    if objective.constraints is not None:
        is_idle &= jnp.all(objective.constraints.matrix == 0, axis=0)
    down, up = (
        (is_idle & (region.of_bounds(jnp.isfinite(limit).astype(dtype)) == 0)).astype(dtype)
        for limit in (region.lower, region.upper)
    )
    either_way = A.times(up * down * probe(len(up), dtype)) != 0
    return either_way | (jnp.sign(lagrangian.anchor) * A.times(up - down) < 0)
