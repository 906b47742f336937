"""Complementary pairs of a slack and a dual variable, and Newton's equations for them.

Arrays have the shape (2, ·), with the lower side first. A change is relative to its variable, and
an `aim` is the product that a pair is to reach, over the one that it has. So a pair's size does
not matter. Eliminating the pairs leaves, for each row, a weight and a `pull`: the row's multiplier
changes by the pull, plus the weight times the step's image.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._model.region import outward

# A slack is aimed no lower than this share of its resolution: how far rounding x moves it.
LEAST_SLACK = 1 / 8


class Pairs(NamedTuple):
    slack: Array
    dual: Array  # 0 where there is no limit

    def moved(self, change: "Pairs", primal: Array, dual: Array) -> "Pairs":
        return Pairs(self.slack * (1 + primal * change.slack), self.dual * (1 + dual * change.dual))

    def aim(self, mu: Array, resolution: Array) -> Array:
        """For μ = 0 it is 0, which gives the predictor."""
        slack = jnp.where(mu > 0, jnp.maximum(mu / self.dual, LEAST_SLACK * resolution[None, :]), 0)
        return jnp.where(self.dual > 0, slack / self.slack, 1)

    def complementarity(self, resolution: Array) -> Array:
        """Each row's products, but for those of slacks that can fall no further."""
        spare = jnp.maximum(self.slack - 2 * LEAST_SLACK * resolution[None, :], 0)
        return jnp.add(*(self.dual * spare))

    def rounding_level(self, resolution: Array) -> Array:
        """What rounding x costs in each row whose slack has come down to its resolution."""
        return resolution * jnp.add(*jnp.where(2 * self.slack <= resolution[None, :], self.dual, 0))


class Limited(NamedTuple):
    """Rows whose images must stay between two limits, which both give way by a `lift`."""

    pairs: Pairs
    softening: Array  # the dual proximal term, which joins the reciprocal of each weight

    @property
    def _damping(self) -> Array:
        return 1 / (1 + self.softening[None, :] * self.pairs.dual / self.pairs.slack)

    @property
    def side_weights(self) -> Array:
        return self.pairs.dual / self.pairs.slack * self._damping

    @property
    def weights(self) -> Array:
        return jnp.add(*self.side_weights)

    def side_pulls(self, aim: Array, residual: Array) -> Array:
        """The `residual` is the slack, less the true distance to the limit."""
        return self.pairs.dual * (aim - 1 + residual / self.pairs.slack) * self._damping

    def pull(self, aim: Array, residual: Array) -> Array:
        lower, upper = self.side_pulls(aim, residual)
        return upper - lower

    def change(self, aim: Array, residual: Array, image: Array, lift: Array | float = 0) -> Pairs:
        slack = (lift - outward(image) * image[None, :] - residual) / self.pairs.slack
        dual = jnp.where(self.pairs.dual > 0, (aim - 1 - slack) * self._damping, 0)
        return Pairs(aim - 1 - dual, dual)


class Split(NamedTuple):
    """Rows whose residual is split into a negative and a positive part, which are the slacks.

    A part's dual variable is the loss's slope there, less the row's dual variable y in its
    direction. At p = 1 that is y's distance to an end of its interval.
    """

    pairs: Pairs
    softening: Array
    bend: Array | float = 0  # a part's curvature times its size
    mismatch: Array | float = 0  # by which a dual variable falls short of its definition

    @property
    def _compliance(self) -> Array:
        return self.pairs.slack / (self.pairs.dual + self.bend)

    @property
    def weights(self) -> Array:
        return 1 / (jnp.add(*self._compliance) + self.softening)

    def _push(self, aim: Array) -> Array:
        return self.pairs.dual * (aim - 1) - self.mismatch

    def pull(self, aim: Array, residual: Array) -> Array:
        """The `residual` is the row's, less the difference of its parts."""
        lower, upper = self._compliance * self._push(aim)
        return self.weights * (residual - (upper - lower))

    def change(self, aim: Array, residual: Array, image: Array, lift: Array | float = 0) -> Pairs:
        row_dual = outward(image) * (self.pull(aim, residual) + self.weights * image)[None, :]
        slack = (self._push(aim) + row_dual) / (self.pairs.dual + self.bend)
        return Pairs(slack, aim - 1 - slack)


def central_parts(residual: Array, width: Array) -> Array:
    """A kink's two slacks on the central path, for μ over the length of y's interval."""
    root = jnp.abs(residual) / 2 + jnp.hypot(residual / 2, width)
    is_larger = outward(residual) * residual[None, :] > 0
    width = jnp.broadcast_to(width, residual.shape)
    return width[None, :] + jnp.where(is_larger, root[None, :], (width * (width / root))[None, :])
