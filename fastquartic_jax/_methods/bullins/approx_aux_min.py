"""ApproxAuxMin (Algorithm 1): minimise the regularised third-order model around an anchor.

    Ω(h) = f(y) + g'h + h'Hh / 2 + ∇³f[h]³ / 6 + (L/4) ‖h‖⁴

Ω is f(y + h) with its quartic term Σ(Ah)⁴ exchanged for the last one, so f's oracles serve.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._backend.control import count, while_loop
from ..._linalg.normal import Pencil
from ..._model.loss import Line
from ..._model.objective import Objective, Point, Ray
from ..._numerics import power_of_two, ratio, reciprocal, tiny
from ..._reductions import inner, largest, reduced

MAX_ITERATIONS = 100
_SMOOTHNESS_IN_KERNEL = 1 + 0.5**0.5
_HOPELESS = 2  # with an L this many times too low, Ω need not be convex
_MAX_SHIFT_TRIALS = 40
_SHIFT_TOLERANCE = 0.05  # on log λ; the line search absorbs the rest


class Model(NamedTuple):
    objective: Objective
    pencil: Pencil
    smoothness: Array  # L
    most_smoothness: Array  # the global bound on L
    noise: Array  # the relative error of a gradient's dual norm, squared


class Trial(NamedTuple):
    """The point y + h. `step` and the two gradients are in the pencil's coordinates."""

    point: Point
    step: Array
    image: Array  # A h
    radius_squared: Array  # r² = ‖h‖²
    gradient_squared: Array  # ‖∇f(y + h)‖*²
    model_gradient: Array
    model_gradient_squared: Array
    local_smoothness: Array  # the L that this step alone calls for
    iterations: Array
    linear_solves: Array


def trial_at_anchor(model: Model, anchor: Point) -> Trial:
    gradient = model.pencil.covector(anchor.gradient)
    size = model.pencil.dual_norm_squared(gradient)
    step, image = jnp.zeros_like(gradient), jnp.zeros_like(anchor.residual)
    zero = jnp.zeros_like(size)
    return Trial(anchor, step, image, zero, size, gradient, size, zero, count(), count(1))


def needs_higher_smoothness(model: Model, trial: Trial, slack: float = 1) -> Array:
    too_low = trial.local_smoothness > slack * model.smoothness
    return too_low & (model.smoothness < model.most_smoothness)


def approx_aux_min(model: Model, anchor: Point, needed: Array) -> Trial:
    first = trial_at_anchor(model, anchor)

    def unfinished(trial: Trial) -> Array:
        goal = jnp.maximum(trial.gradient_squared / 36, model.noise * first.gradient_squared)
        hopeless = needs_higher_smoothness(model, trial, _HOPELESS) | (
            trial.iterations >= MAX_ITERATIONS
        )
        return needed & (trial.model_gradient_squared > goal) & ~hopeless

    return while_loop(unfinished, lambda trial: bregman_step(model, trial), first)


def bregman_step(model: Model, trial: Trial) -> Trial:
    """A step in the kernel `h'Hh / 2 + (L/4) ‖h‖⁴`, then an exact line search on Ω.

    The search never does worse than the plain step, and keeps Ω falling when the pencil's H was
    formed at another point.
    """
    objective, pencil, smoothness, *_ = model
    move, solves = _solve_kernel(model, trial)
    vector = pencil.vector(move)
    shrink = reciprocal(power_of_two(largest(vector)))
    move, ray = move * shrink, objective.ray(trial.point, vector * shrink)
    length = _model_line(model, trial, move, ray).minimiser()

    point = objective.follow(trial.point, ray, length)
    step, image = trial.step + length * move, trial.image + length * ray.direction.image
    pulled = pencil.metric_times(step)
    radius_squared = inner(step, pulled)
    gradient = pencil.covector(point.gradient)
    quartic_slope = pencil.covector(objective.pull(image))
    model_gradient = gradient - quartic_slope + smoothness * radius_squared * pulled
    slope_per_length = ratio(quartic_slope, jnp.sqrt(radius_squared))
    of_f, of_model, of_slope = pencil.dual_norms_squared(gradient, model_gradient, slope_per_length)
    return Trial(
        point,
        step,
        image,
        radius_squared,
        of_f,
        model_gradient,
        of_model,
        ratio(6 * jnp.sqrt(of_slope), radius_squared),
        trial.iterations + 1,
        trial.linear_solves + solves + 3,
    )


def _solve_kernel(model: Model, trial: Trial) -> tuple[Array, Array]:
    """Solve `(H + LλB) h₊ = ∇k(h) − ∇Ω(h) / (1 + 1/√2)` with λ = ‖h₊‖², for h₊ − h.

    The misfit log(‖h₊‖² / λ) falls with log λ at a slope between 1 and 3, so a secant step with
    its slope held to that range homes in from any start.
    """
    _, pencil, smoothness, *_ = model
    pulled, before = pencil.metric_times(trial.step), trial.radius_squared
    push = trial.model_gradient / _SMOOTHNESS_IN_KERNEL

    class Search(NamedTuple):
        log_shift: Array
        misfit: Array
        slope: Array
        move: Array
        trials: Array

    def attempt(last: Search) -> Search:
        log_shift = last.log_shift + last.misfit / last.slope
        shift = jnp.exp(log_shift)
        move = pencil.solve(smoothness * shift, smoothness * (before - shift) * pulled - push)
        step = trial.step + move
        length = jnp.maximum(inner(step, pencil.metric_times(step)), tiny(step.dtype))
        misfit = jnp.log(length) - log_shift
        secant = jnp.clip((last.misfit - misfit) / (log_shift - last.log_shift), 1, 3)
        slope = jnp.where(last.trials > 0, secant, last.slope)
        return Search(log_shift, misfit, slope, move, last.trials + 1)

    def unfinished(search: Search) -> Array:
        # Near the end a step moves λ very little, and the tolerance follows it.
        moved = jnp.abs(search.log_shift + search.misfit - jnp.log(before))
        off = jnp.abs(search.misfit) > _SHIFT_TOLERANCE * jnp.clip(moved, 1e-4, 1)
        return (search.trials == 0) | (off & (search.trials < _MAX_SHIFT_TRIALS))

    # With H = 0 the first step has λ³ = ‖∇Ω‖*² / L², which bounds λ from above.
    guess = jnp.square(jnp.cbrt(jnp.sqrt(trial.model_gradient_squared) / smoothness))
    guess = jnp.where(before > 0, before, guess)
    zero = jnp.zeros_like(guess)
    search = Search(jnp.log(guess), zero, zero + 2, jnp.zeros_like(push), count())
    search = while_loop(unfinished, attempt, search)
    return search.move, search.trials


def _model_line(model: Model, trial: Trial, move: Array, ray: Ray) -> Line:
    direction, line, _ = ray
    assert isinstance(line, Line)
    pulled = model.pencil.metric_times(move)
    across, length, slope = reduced(trial.step * pulled, move * pulled, trial.model_gradient * move)
    mixed, smoothness = trial.image * direction.image, model.smoothness
    second, third = reduced(mixed * mixed, mixed * jnp.square(direction.image))
    return Line(
        slope,
        line.quadratic
        - 6 * second
        + smoothness * (trial.radius_squared * length / 2 + across * across),
        line.cubic - 4 * third + smoothness * across * length,
        smoothness * length * length / 4,
    )
