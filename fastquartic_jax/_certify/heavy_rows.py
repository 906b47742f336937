"""Rounding level is a total over the rows, so a heavy row's could excuse any fit of the others."""

import jax.numpy as jnp
from jax import Array

from .._backend.control import flag, unless_light
from .._linalg.survey import Survey
from .._model.kinks import robust_size
from .._model.objective import Objective
from .._numerics import roundoff
from .._options import Limits
from .._reductions import Peak, reduced
from .verdict import Verdict

_HEAVY = 256  # a row's b is, if so many of its roundoffs exceed the usual b


def is_swamped(
    objective: Objective,
    survey: Survey,
    residual: Array,
    verdict: Verdict,
    limits: Limits,
    is_trusted: Array,
) -> Array:
    """Whether the gap is as large as f only through such rows, while others are not fitted.

    A heavy row shows in b; or else its terms cancel, and it leaves some direction unresolved.
    """
    loss, u = objective.loss, roundoff(residual.dtype)
    # The norm is then in doubt by about an eighth.
    share = jnp.maximum(limits.rtol, jnp.minimum(loss.degree / 8, 7 / 8))
    gap = jnp.where(is_trusted, verdict.gap, verdict.plain_gap)
    is_coarse = gap > limits.atol + share * verdict.scale
    is_coarse &= objective.is_nonnegative()  # or else f may be 0 by chance
    is_one_solve = loss.is_quadratic and not (
        survey.solver.is_iterative or len(objective.region.lower)
    )

    def misses_a_row() -> Array:
        b = jnp.abs(objective.design.scale_rows(objective.b))
        usual = robust_size(b)
        misfit, top = reduced(Peak(jnp.abs(residual) - u**0.5 * (b + usual)), Peak(b))
        is_heavy = ~survey.resolved | ((_HEAVY * u * top > usual) & (not is_one_solve))
        # The interior-point method forgives a kink's rounding row by row.
        is_doubtful = ~is_trusted | survey.is_blind | (is_heavy & (not loss.is_robust))
        return is_coarse & is_doubtful & (misfit > 0) & (top > 0)

    return unless_light(is_coarse, misses_a_row, lambda: flag(False))
