"""The paper's claims, as corrected, on the code that runs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from problems import D, N, minimize, planted, regress, regression, value_of
from reference import Reference

import fastquartic_jax as fq
from fastquartic_jax._api.problem import read_problem
from fastquartic_jax._backend.control import flag
from fastquartic_jax._certify.bound import hessian_weights
from fastquartic_jax._linalg.survey import survey
from fastquartic_jax._methods.bullins import approx_aux_min as aux_min
from fastquartic_jax._methods.bullins import fast_quartic
from fastquartic_jax._methods.bullins.metric import lewis_metric, metric_of
from fastquartic_jax._model.loss import FourthPower, Line
from fastquartic_jax._model.scaling import find_scaling, scaled_objective
from fastquartic_jax._numerics import rough_cube_root, rough_log2
from fastquartic_jax._plan import Plan

row_gain = FourthPower().conjugate


class Bench:
    """The solver's own problem and metric for a quartic, with unit 1, beside plain autodiff."""

    def __init__(self, quartic, optimum, metric):
        arguments = {**vars(quartic), "weights": 1 / 24, "ridge": np.zeros(D)}
        shared, target, *_ = read_problem(arguments, None, fq.FastQuartic())
        self.problem, self.solver, self.metric = self._set_up(shared, target, metric)
        scale = np.asarray(self.problem.design.column_scale)
        self.f = lambda x: value_of(quartic, scale * x)
        self.optimum = optimum / scale
        self.gradient, self.hessian = jax.jit(jax.grad(self.f)), jax.jit(jax.hessian(self.f))
        whitener = np.asarray(self.metric.factor.state.whitener)
        self.B = np.linalg.inv(whitener.T @ whitener)
        self.L = float(self.metric.smoothness)

    @staticmethod
    @functools.partial(jax.jit, static_argnums=2)
    def _set_up(shared, target, metric):
        scaling = find_scaling(shared, target)
        solver, first, *_ = survey(scaling.design, scaling.penalty(shared), None, Plan("always"))
        problem = scaled_objective(shared, target, scaling, None, jnp.ones(()))
        first = solver.factorise(first.weights, jnp.zeros(()), first.state)  # the paper's B: no Q
        built = lewis_metric(solver, first) if metric == "lewis" else metric_of(first)
        return problem._replace(data_error=None), solver, built

    def point(self, x):
        return self.problem.point(jnp.asarray(x), self.problem.residual(jnp.asarray(x)))

    def norm(self, h):
        return float(np.sqrt(h @ self.B @ h))

    def dual_norm(self, g):
        return float(np.sqrt(g @ np.linalg.solve(self.B, g)))

    def model(self, y):
        third = jax.jacfwd(jax.hessian(self.f))(y)
        g, H = self.gradient(y), self.hessian(y)
        return lambda h: (
            g @ h + h @ H @ h / 2 + third @ h @ h @ h / 6 + self.L / 4 * (h @ self.B @ h) ** 2
        )


@jax.jit
def factor_hessian(problem, solver, metric, point):
    weights = hessian_weights(problem, point, jnp.zeros(()), jnp.ones(()), jnp.ones(()))
    curvature = problem.curvature(point.x)
    return solver.factorise(weights, problem.penalty_weight, metric.factor.state, curvature)


@functools.partial(jax.jit, static_argnames="search_line")
def take_step(problem, solver, metric, point, sequence, smoothness, search_line):
    hessian, nothing = factor_hessian(problem, solver, metric, point), jnp.zeros(())
    options = {"gap": nothing + 1, "target": nothing, "needed": flag(True)}
    parts = problem, solver, metric, hessian, point, sequence
    return fast_quartic.tensor_step(
        *parts, smoothness=smoothness, search_line=search_line, **options
    )


@pytest.fixture(scope="module", params=["gram", "lewis"])
def bench(request):
    return Bench(*planted(np.random.default_rng(1), curved=False)[:2], request.param)


def test_oracles_match_autodiff_of_the_explicit_quartic(bench, rng):
    x, h = rng.normal(size=(2, D))
    problem, point = bench.problem, bench.point(x)
    direction = problem.direction(jnp.asarray(h))
    np.testing.assert_allclose(problem.measure(point).value, bench.f(x), 1e-12)
    np.testing.assert_allclose(point.gradient, bench.gradient(x), 1e-11)
    np.testing.assert_allclose(
        problem.advance(point, direction).gradient, bench.gradient(x + h), 1e-11
    )
    for t in (-2.0, -0.3, 0.5, 1.0):
        change = problem.line(point, direction).change(t)
        np.testing.assert_allclose(change, bench.f(x + t * h) - bench.f(x), 1e-10)
    root = np.asarray(factor_hessian(problem, bench.solver, bench.metric, point).state.root)
    H = np.asarray(bench.hessian(x))
    np.testing.assert_allclose(root.T @ root, H, atol=1e-7 * H.max())


def test_line_search_finds_the_minimiser_at_any_scale(rng):
    e = rng.normal(size=(300, 3)) * 10 ** rng.uniform(-8, 8, (300, 1))
    q = rng.normal(size=(300, 3))
    slope = rng.normal(size=300) * 10 ** rng.uniform(-30, 30, 300)
    line = Line(slope, 6 * (e**2 * q**2).sum(1), 4 * (e * q**3).sum(1), (q**4).sum(1))
    t = np.asarray(line.minimiser())
    left = slope + t * (2 * line.quadratic + t * (3 * line.cubic + 4 * t * line.quartic))
    assert np.abs(left / slope).max() < 1e-12


def test_row_gain_bounds_the_conjugate_closely(rng, dtype):
    e = np.r_[0, rng.normal(size=5000) * 10 ** rng.uniform(-4, 4, 5000)].astype(dtype)
    force = np.r_[1, rng.normal(size=5000) * 10 ** rng.uniform(-4, 4, 5000) * e[1:] ** 3]
    bound = np.asarray(row_gain(jnp.asarray(e), jnp.asarray(force, dtype)), float)
    e = e.astype(float)
    best = np.cbrt(e**3 + force / 4)  # e + t
    exact = (e - best) ** 2 * (e**2 + 2 * e * best + 3 * best**2)
    assert np.all(exact <= bound * (1 + 1e-5)) and np.all(bound <= 5 * exact)
    assert row_gain(jnp.zeros((), dtype), jnp.zeros((), dtype)) == 0


def test_rough_functions_keep_their_stated_accuracy(dtype):
    a = np.logspace(-37, 38, 5001).astype(dtype)
    root = np.asarray(rough_cube_root(jnp.asarray(a)))
    np.testing.assert_allclose(root, np.cbrt(a), rtol=0.06)
    np.testing.assert_allclose(rough_log2(jnp.asarray(a)), np.log2(a), atol=0.09)
    assert np.all(np.diff(root) >= 0)


@pytest.mark.slow
def test_smoothness_and_uniform_convexity(bench, rng):
    printed_bound_fails = False
    for _ in range(200):
        x, h = rng.normal(size=D), rng.normal(size=D) * 10 ** rng.uniform(-1, 2)
        fourth = 24 * float(bench.problem.line(bench.point(x), bench.problem.direction(h)).quartic)
        assert fourth <= bench.L * bench.norm(h) ** 4
        divergence = bench.f(x + h) - bench.f(x) - bench.gradient(x) @ h
        assert divergence >= bench.metric.convexity / 4 * bench.norm(h) ** 4
        assert divergence >= h @ bench.hessian(x) @ h / 8 + fourth / 24 / 9  # the certificate's
        printed_bound_fails |= divergence < 24 * N / 72 * bench.norm(h) ** 4
    assert printed_bound_fails


def test_condition_number_of_each_metric(bench, request):
    kappa = bench.L / float(bench.metric.convexity)
    if "gram" in request.node.name:
        assert (bench.L, kappa) == (24, pytest.approx(18 * N))
    else:
        assert 18 * D * 0.999 <= kappa <= 1.5 * 18 * D


@pytest.mark.parametrize("shift", [0.0, 1e-3, 1.0, 1e6])
def test_a_shifted_solve_is_right_to_a_hundredth_in_its_own_norm(bench, rng, shift):
    y, rhs = bench.optimum + rng.normal(size=D), rng.normal(size=D)
    hessian = factor_hessian(bench.problem, bench.solver, bench.metric, bench.point(y))
    pencil = bench.solver.pencil(hessian, bench.metric.factor, None)
    step = pencil.vector(jax.jit(type(pencil).solve)(pencil, shift, pencil.covector(rhs)))
    matrix = bench.hessian(y) + shift * bench.B
    right = np.linalg.solve(matrix, rhs)
    assert (step - right) @ matrix @ (step - right) <= 1e-4 * rhs @ right


@pytest.mark.parametrize("distance", [0.1, 10.0])
def test_aux_min_converges_at_a_linear_rate(bench, rng, distance):
    y = bench.optimum + distance * rng.normal(size=D)
    omega, anchor = bench.model(y), bench.point(y)
    hessian = factor_hessian(bench.problem, bench.solver, bench.metric, anchor)
    pencil = bench.solver.pencil(hessian, bench.metric.factor, None)
    model = aux_min.Model(bench.problem, pencil, *[bench.metric.smoothness] * 2, jnp.zeros(()))
    trial, steps = aux_min.trial_at_anchor(model, anchor), []
    for _ in range(30):
        trial = jax.jit(aux_min.bregman_step)(model, trial)
        steps.append(np.asarray(trial.point.x - y))
    best = scipy.optimize.minimize(omega, steps[-1], jac=jax.grad(omega), tol=1e-14).fun
    for t, h in enumerate(steps, 1):
        assert omega(h) - best <= -best * max((2 / (2**0.5 + 1)) ** t, 1e-12)
    assert bench.dual_norm(jax.grad(omega)(steps[-1])) < 1e-7 * bench.dual_norm(anchor.gradient)
    slope = pencil.covector(jax.grad(omega)(steps[0]))
    first = jax.jit(aux_min.bregman_step)(model, aux_min.trial_at_anchor(model, anchor))
    np.testing.assert_allclose(
        first.model_gradient, slope, atol=1e-9 * bench.dual_norm(anchor.gradient)
    )


@pytest.mark.parametrize(("local", "search_line"), [(False, False), (False, True), (True, True)])
def test_rho_condition_invariant_and_rate_at_every_step(bench, rng, local, search_line):
    """With a local L the invariant has each step's own, and the rate has the largest so far."""
    x0 = bench.optimum + 30 * rng.normal(size=D)
    point, sequence = bench.point(x0), fast_quartic.restart(jnp.asarray(x0))
    best, distance = bench.f(bench.optimum), bench.norm(x0 - bench.optimum)
    first_l, largest_l = bench.L * (1e-6 if local else 1), 0.0  # far too low, so it must be raised
    total, b_k, slope, offset = 0.0, 0.0, np.zeros(D), 0.0  # ψ = ‖x − x₀‖²/2 + slope'x + offset
    for k in range(1, 60):
        parts = bench.problem, bench.solver, bench.metric, point, sequence
        step = take_step(*parts, np.float64(first_l), search_line)
        L = float(step.search.smoothness)
        largest_l = max(largest_l, L)
        if local:
            first_l = min(2 * float(step.search.trial.local_smoothness), bench.L)
        search, x = step.search, np.asarray(step.search.trial.point.x)
        rho, a, g = float(search.rho), float(search.step_weight), np.asarray(bench.gradient(x))
        y = (total * np.asarray(point.x) + a * np.asarray(sequence.minimiser)) / (total + a)
        r = bench.norm(x - y)
        assert search.accepted
        assert a * a == pytest.approx((total + a) / (L * rho))
        assert rho <= 2 * r * r
        assert g @ (y - x) >= bench.dual_norm(g) ** 2 / (2 * L * rho) + 3 * L / 16 * r**4

        total, slope, offset = total + a, slope + a * g, offset + a * (bench.f(x) - g @ x)
        b_k += 3 * L / 16 * total * r**4
        point, sequence = step.point, step.sequence
        v, value = x0 - np.linalg.solve(bench.B, slope), bench.f(np.asarray(point.x))
        np.testing.assert_allclose(sequence.minimiser, v, atol=1e-7 * np.abs(x0).max())
        assert total * value + b_k <= bench.norm(v - x0) ** 2 / 2 + slope @ v + offset
        assert value - best <= 128 * largest_l * distance**4 / 3 * (2 / (k + 1)) ** 5
        if value - best < 1e-6 * abs(best):
            break
    assert 3 <= k < 59
    assert largest_l < bench.L if local else largest_l == bench.L


def test_restart_rule(bench):
    sequence = fast_quartic.restart(jnp.zeros(D))._replace(decrease=jnp.ones(()))
    period = (32768 * bench.L / float(bench.metric.convexity) / 3) ** 0.2

    def halved(steps, gap):
        return fast_quartic.has_halved(
            sequence._replace(steps=jnp.int32(steps)), bench.metric, jnp.array(gap)
        )

    assert halved(1, 1.0) and halved(int(period), 9.0)
    assert not halved(int(period) - 1, 1.1)


@pytest.mark.parametrize("refine", [0, 2])
@pytest.mark.slow
def test_gap_covers_the_error_at_every_step_and_at_the_step_limit(rng, refine):
    (A, b), x0, solver = regression(rng), 30 * rng.normal(size=D), fq.FastQuartic(refine=refine)
    reference = Reference(A, b)
    optimum = reference.minimum()[1]
    sol = fq.l4_regression(A, b, x0=x0, solver=solver, history=True)
    used, history = int(sol.history.length), sol.history
    assert used == 1 + sol.stats.tensor_steps + sol.stats.descent_steps
    assert sol.stats.descent_steps <= refine * (sol.stats.tensor_steps + 1)
    assert sol.stats.tensor_steps == history.tensor_steps[used - 1] > 0
    assert float(history.value[0]) == pytest.approx(float(reference.value(x0)))
    assert (history.value[used - 1], history.gap[used - 1]) == (sol.value, sol.gap)
    assert np.isnan(history.value[used:]).all()
    assert np.all(history.value[:used] - float(optimum) <= history.gap[:used])
    assert np.all(np.diff(history.value[:used]) <= 1e-12 * history.value[1:used])

    for max_steps in range(int(sol.stats.tensor_steps) - 1):
        early = regress(A, b, x0=x0, solver=solver, max_steps=max_steps)
        assert early.status == fq.Status.STEP_LIMIT
        assert early.stats.tensor_steps == max_steps
        assert reference.value(early.x) - optimum <= float(early.gap) < np.inf


def test_gap_covers_the_error_of_a_general_quartic_before_it_converges(rng):
    problem, x, _ = planted(rng, curved=False)
    for max_steps in range(5):
        sol = minimize(problem, solver=fq.FastQuartic(refine=0), max_steps=max_steps)
        assert value_of(problem, np.asarray(sol.x)) - value_of(problem, x) <= sol.gap < np.inf


def test_one_hessian_a_tensor_step(rng):
    sol = regress(
        *regression(rng), x0=30 * np.ones(D), solver=fq.FastQuartic(refine=0), max_steps=99
    )
    assert sol.stats.descent_steps == 0
    assert 0 < sol.stats.hessians <= sol.stats.tensor_steps + 1
