"""An interior-point method's variables: where they start, and the rows' dual point."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._certify.duality import RESOLUTION_MARGIN, RowDuals
from ..._elementary import power
from ..._linalg.normal import Factor, NormalSolver
from ..._model.kinks import OUTLIER, typical_size, within_range
from ..._model.objective import Direction, Objective, Point
from ..._model.region import outward
from ..._numerics import positive_or_one, roundoff
from ..._reductions import inner, largest, reduced, total
from .capped import first_pairs
from .complementarity import Limited, Pairs, Split, central_parts
from .flat_face import Spread

# Too large a first μ costs a step or two. Too small a one jams the steps against the boundary.
_FIRST_MARGIN = 4
_KINK_MARGIN = 2  # in mean residuals. It starts most of y mid-interval, and so A'y near 0
_EPIGRAPH_MARGIN = 1 / 8  # above the largest residual, so that the worst rows start with weight
# The share of an outlier's size that counts towards the tolerance ends at this multiple of the fit.
_COUNTED_FITS = 4
_RIDGE_SOFTENING = 8  # at p = ∞, in roundoffs of the ridge's term


class Path(NamedTuple):
    """Multipliers and μ are stored over a `Sizes.unit`."""

    rows: Pairs | None  # for p < 2 and p = ∞
    row_dual: Array | None  # y, for 1 < p < 2
    limits: Pairs | None
    active: Array | None  # the limits whose slack the last predictor sent to 0
    at_kink: Array | None  # likewise the rows
    mu: Array
    pairs: Array  # how many there are
    radius: Array  # how far the residuals may have to move from the start
    typical: Array  # the size of b, outliers aside
    highest_mu: Array
    offset: Direction | None  # with `rows`: from x to the path's own point
    spread: Spread
    l1: Pairs | None
    on_kink: Array | None  # the ℓ1 term's rows that the last predictor sent there
    first_level: Array | None  # the loss's, with an ℓ1 term


class Sizes(NamedTuple):
    """Of f at one point."""

    scale: Array  # that the tolerance refers to
    size: Array  # the same, and what meeting the limits may add
    unit: Array  # of the multipliers
    terms: Array  # the sum of the sizes of all products in f


def acts_on_norm(objective: Objective) -> bool:
    """Whether to minimise f^(2/p), for which one Newton step can reach an exact fit.

    That keeps the multipliers in range too, while a high power falls by many orders of magnitude.
    """
    is_plain = objective.c is None and objective.cubic is None and objective.penalty.matrix is None
    return is_plain and objective.l1 is None and objective.loss.is_steep


def first_path(objective: Objective, point: Point, violation: Array) -> Path:
    """On the central path, with slacks as large as the distance that x may have to go."""
    loss, design, region, x = objective.loss, objective.design, objective.region, point.x
    l1, sizes, n = objective.l1, jnp.abs(point.residual), design.row_count()
    kinks = 0 if l1 is None else total(l1.is_present.astype(x.dtype))
    m = jnp.maximum(region.limit_count() + kinks, 1)
    typical = jnp.ones_like(n)
    if loss.is_robust:
        b = design.scale_rows(objective.b)
        typical = typical_size(b, typical)  # the unit is near it
        sizes = jnp.minimum(sizes, OUTLIER * (typical + jnp.abs(point.residual + b)))
    is_sum = loss.has_pairs and not loss.is_maximum
    radius = total(sizes) / n if is_sum else largest(sizes)
    radius = jnp.maximum(jnp.maximum(radius, objective.slope_unit), violation)
    if l1 is not None:  # the rows may give up as much as the term can gain
        radius = jnp.maximum(radius, loss.residual_for(l1.value(x) / (n if is_sum else 1)))
    radius = positive_or_one(jnp.maximum(radius, 16 * roundoff(x.dtype) * largest(x)))

    # A limit may have to bear the slopes of its share of the rows.
    rows_a_limit = jnp.maximum(_FIRST_MARGIN * n / m, 1) if len(region.lower) else 1
    rows, row_dual, limits, active = None, None, None, None
    paired_rows: Array | int = len(sizes) if loss.has_pairs else 0
    if loss.is_maximum:
        headroom = rows_a_limit if len(region.lower) else _EPIGRAPH_MARGIN
        slack = radius * (1 + headroom) - outward(x) * point.residual[None, :]
        # Rows that only pad A would lower every other pair's share of the gap.
        is_present = (design.row_squares > 0) | (sizes > 0)
        is_present |= ~jnp.any(is_present)
        paired_rows = total(is_present.astype(x.dtype))
        dual = jnp.where(is_present[None, :], 1 / slack, 0)
        mu = 1 / jnp.add(*reduced(*dual))
        rows = Pairs(slack, mu * dual)
    elif loss.has_pairs:
        if loss.is_robust:
            mu = radius * jnp.maximum(rows_a_limit / 4, _KINK_MARGIN)
        else:
            mu = rows_a_limit * loss.value(radius) / 2
        rows, row_dual = _central_parts(objective, point, radius, mu)
    elif acts_on_norm(objective):
        mu = loss.degree * jnp.square(radius) * n ** (2 / loss.degree) / m
    else:
        pull = row_pull(objective, loss.slope(jnp.maximum(sizes, radius / 2)))
        slopes = objective.penalty_weight * objective.penalty.diagonal() * (jnp.abs(x) + radius)
        slopes = largest(slopes + (0 if objective.c is None else jnp.abs(objective.c)))
        mu = radius * (pull / m + slopes)
        mu = positive_or_one(mu if l1 is None else jnp.maximum(mu, l1.value(x) / m))

    if len(region.lower):
        span = positive_or_one(region.magnitudes().times(jnp.ones_like(x))) * radius
        width = region.upper - region.lower
        span = jnp.where(width > 0, jnp.minimum(span, width), span)
        slack = jnp.where(region.in_range, jnp.abs(region.rough_rooms(x)) + span[None, :], 1)
        limits = Pairs(slack, jnp.where(region.in_range, mu / slack, 0))
        active = jnp.zeros_like(slack, bool)
    pairs = jnp.maximum(region.limit_count() + 2 * (paired_rows + kinks), 1)
    at_kink = None if rows is None else jnp.zeros_like(sizes, bool)
    offset = None if rows is None else Direction(jnp.zeros_like(x), jnp.zeros_like(sizes))
    guards = offset, Spread(jnp.zeros_like(mu), jnp.zeros_like(mu))
    of_l1: Any = None, None, None
    if l1 is not None:
        of_l1 = (
            first_pairs(l1, x, mu),
            jnp.zeros_like(l1.center, bool),
            loss.level if loss.has_level else None,
        )
    return Path(
        rows, row_dual, limits, active, at_kink, mu, pairs, radius, typical, mu, *guards, *of_l1
    )


def _part_slopes(objective: Objective, parts: Array) -> Array:
    """The sizes of the loss's slopes at a negative and a positive part."""
    slopes: Array = jnp.abs(objective.loss.slope(outward(parts) * parts))
    return slopes


def _central_parts(
    objective: Objective, point: Point, radius: Array, mu: Array
) -> tuple[Pairs, Array | None]:
    """Exactly central at p = 1, where the parts' dual variables add up to a constant."""
    e = within_range(point.residual, radius, objective.resolution(point.x))
    width = mu / (objective.loss.slope(radius) - objective.loss.slope(-radius))
    parts = central_parts(e, width)
    if objective.loss.is_robust:
        return Pairs(parts, mu / parts), None
    lower, upper = _part_slopes(objective, parts) - mu / parts
    return Pairs(parts, mu / parts), (upper - lower) / 2


def row_pull(objective: Objective, row_dual: Array) -> Array:
    """The sum of the sizes of the terms in an average entry of A'y."""
    design = objective.design
    return total(jnp.sqrt(design.row_squares / len(design.column_scale)) * jnp.abs(row_dual))


def row_pairs(objective: Objective, path: Path, x: Array) -> Limited | Split | None:
    if path.rows is None:
        return None
    softening = path.spread.softening * objective.design.row_squares
    if objective.loss.is_maximum:
        # The gap charges the ridge's term for the drift of y's sum, which grows with the weights.
        softening += _RIDGE_SOFTENING * roundoff(x.dtype) * objective.small_part(x)
        return Limited(path.rows, softening)
    if path.row_dual is None:
        return Split(path.rows, softening)
    slopes = _part_slopes(objective, path.rows.slack)
    mismatch = slopes - outward(slopes) * path.row_dual[None, :] - path.rows.dual
    return Split(path.rows, softening, (objective.loss.degree - 1) * slopes, mismatch)


def limit_pairs(objective: Objective, path: Path, unit: Array) -> Limited | None:
    """A bound needs no softening: it only adds to M's diagonal."""
    if path.limits is None:
        return None
    softening = jnp.where(objective.region.is_bound, 0, path.spread.softening / unit)
    return Limited(path.limits._replace(dual=path.limits.dual * unit), softening)


def l1_softening(
    objective: Objective, solver: NormalSolver, path: Path, last: Factor, unit: Array
) -> Array:
    """A large cap must not give its row a weight that no factor can resolve beside A's. A
    coefficient's only adds to M's diagonal."""
    if objective.l1 is None or objective.l1.rows is None:
        return jnp.zeros_like(unit)
    design = objective.design
    curvature = inner(last.weights, design.row_squares) / len(design.column_scale)
    curvature += objective.penalty_weight * largest(objective.penalty.diagonal())
    curvature += path.mu * unit / jnp.square(path.radius)
    spread = roundoff(unit.dtype) ** (7 / 8 if solver.is_iterative else 1.5)
    return jnp.maximum(path.spread.softening / unit, spread / curvature)


def held_limits(path: Path, resolution: Array) -> Array:
    """The active ones, and those that face them at rounding level."""
    assert path.limits is not None and path.active is not None
    is_near = path.limits.slack <= RESOLUTION_MARGIN * resolution[None, :]
    return (path.active | is_near) & (path.limits.dual > 0)


def measure_sizes(
    objective: Objective, path: Path, point: Point, resolution: Array | None, violation: Array
) -> Sizes:
    loss, x, e = objective.loss, jnp.abs(point.x), point.residual
    if loss.is_robust and resolution is not None:
        cap = _COUNTED_FITS * (resolution / roundoff(x.dtype) + path.typical)
        is_heavy = (resolution > path.typical) & (jnp.abs(e) <= RESOLUTION_MARGIN * resolution)
        e = jnp.where(is_heavy, 0, jnp.clip(e, -cap, cap))
    scale = objective.measure(point._replace(residual=e)).scale
    size, unit, terms = scale, jnp.ones_like(scale), scale
    if acts_on_norm(objective) and path.limits is not None:
        size = scale + loss.value(violation + roundoff(x.dtype) * largest(x))
        unit = size ** (1 - 2 / loss.degree) / jnp.square(loss.level if loss.has_level else 1)
    if path.first_level is not None:
        unit = power(path.first_level / loss.level, loss.degree)
    if objective.c is not None or objective.penalty.matrix is not None:
        terms += total(objective.small_slopes(x) * x)
    return Sizes(scale, size, unit, terms)


def row_duals(
    objective: Objective, path: Path, rows: Limited | Split, resolution: Array
) -> tuple[RowDuals, Array]:
    """And each row's sensitivity."""
    assert path.at_kink is not None and path.offset is not None
    loss, sides = objective.loss, rows.pairs.dual
    remainder, sensitivity = None, jnp.zeros_like(resolution)
    if isinstance(rows, Limited):
        sensitivity = jnp.maximum(*jnp.where(sides > 0, jnp.sqrt(rows.side_weights) / sides, 0))
        row_dual = sides[1] - sides[0]
    elif path.row_dual is not None:
        row_dual = path.row_dual
    else:
        # y is the nearer end of its interval, less a distance that rounding could drown.
        is_upper = sides[1] < sides[0]
        end = jnp.where(is_upper, loss.above, -loss.below)
        distance = jnp.where(is_upper, -sides[1], sides[0])
        is_fine = jnp.abs(distance) < roundoff(end.dtype) ** 0.5 * jnp.abs(end)
        row_dual, remainder = (
            jnp.where(is_fine, end, end + distance),
            jnp.where(is_fine, distance, 0),
        )
        sensitivity = jnp.sqrt(rows.weights) / jnp.abs(distance)
    offset = None if objective.penalty.is_zero else path.offset.step
    duals = RowDuals(row_dual, remainder, sides, resolution, path.radius, path.at_kink, offset)
    if isinstance(rows, Limited) and objective.l1 is not None:
        duals = duals._replace(side_weights=rows.side_weights)
    return duals, sensitivity
