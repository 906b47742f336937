import jax
import matplotlib
import numpy as np
import pytest
from problems import regression

import fastquartic_jax as fq

matplotlib.use("Agg")


def test_progress_bar_is_opt_in(rng, capsys):
    A, b = regression(rng)
    fq.l4_regression(A, b)
    assert capsys.readouterr().err == ""
    sol = fq.l4_regression(A, b, progress=True)
    jax.effects_barrier()
    shown = capsys.readouterr().err
    assert "100%" in shown and f"{sol.stats.descent_steps} steps" in shown


def test_repr_shows_the_answer(rng):
    sol = fq.l4_regression(*regression(rng))
    assert "status=Status.CONVERGED" in repr(sol) and f"value={float(sol.value):.7g}" in repr(sol)
    assert "Solution" in repr(jax.eval_shape(lambda: sol))


def test_stats_print_as_numbers(rng):
    stats = fq.l4_regression(*regression(rng)).stats
    assert str(stats).startswith(f"Stats(tensor_steps=0, descent_steps={stats.descent_steps}, ")
    assert "tensor_steps=[0 0]" in repr(jax.tree.map(lambda count: np.stack([count] * 2), stats))
    assert "Stats" in repr(jax.eval_shape(lambda: stats))


def test_convergence_plot(rng):
    A, b = regression(rng)
    sol = fq.l4_regression(A, b, history=True)
    curve = fq.plot_convergence(sol).lines[0]
    np.testing.assert_array_equal(curve.get_ydata(), sol.history.gap[: sol.history.length])
    with pytest.raises(ValueError, match="history=True"):
        fq.plot_convergence(fq.l4_regression(A, b))
