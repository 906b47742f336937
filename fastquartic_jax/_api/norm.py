"""From `p` and `quantile` to a row loss."""

import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._model.asymmetric import Asymmetric
from .._model.kinks import Largest, Pinball
from .._model.loss import FourthPower, RowLoss
from .._model.power import power_loss
from .arrays import as_array

_FOURTH_POWER = FourthPower()


class Norm(NamedTuple):
    p: float
    quantile: Any = None

    def loss(self, dtype: np.dtype, is_shared: bool = False) -> RowLoss:
        """A program that `is_shared` serves other values of p too, with slower powers."""
        if self.p == math.inf:
            return Largest()
        if self.quantile is None and self.p > 1:
            return (
                _FOURTH_POWER if self.p == 4 else power_loss(self.p, dtype if is_shared else None)
            )
        one: Any = np.ones((), dtype)
        above, below = (one, one) if self.quantile is None else (1 - self.quantile, self.quantile)
        sides = above.astype(dtype), below.astype(dtype)
        if self.p == 1:
            return Pinball(*sides)
        return Asymmetric(power_loss(self.p, dtype if is_shared else None), *sides)

    @property
    def is_quartic(self) -> bool:
        return self.p == 4 and self.quantile is None


QUARTIC = Norm(4)


def read_norm(p: Any, quantile: Any) -> Norm:
    if isinstance(p, jax.core.Tracer):
        raise TypeError("p picks the method, so it must be a Python number, and cannot be traced.")
    if isinstance(p, np.ndarray | jax.Array) and p.ndim == 0:
        p = p.item()
    if not isinstance(p, numbers.Real) or isinstance(p, bool):
        raise TypeError(f"p must be a real number, from 1 to inf; got {p!r}.")
    if math.isnan(p):
        raise ValueError("p must be a number from 1 to inf; got NaN.")
    if p < 1:
        raise ValueError(f"p must be 1 or more, as below 1 the problem is not convex; got {p!r}.")
    if quantile is None:
        return Norm(float(p))
    if p == math.inf:
        raise ValueError("quantile needs a finite p; got p = inf.")
    level = as_array("quantile", quantile)
    if level.shape != () or jnp.issubdtype(level.dtype, jnp.complexfloating):
        raise ValueError(
            f"quantile must be one real number; got {quantile!r}. For several, use vmap."
        )
    if not isinstance(level, jax.core.Tracer) and not 0 < float(level) < 1:
        raise ValueError(f"quantile must lie strictly between 0 and 1; got {quantile!r}.")
    return Norm(float(p), level)
