"""The one jitted function behind both front doors."""

import functools
import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.batching import in_chunks
from .._backend.programs import is_eager, quick_compiler_options, run_compiled
from .._backend.sharding import vary, varying_like, with_automatic_sharding
from .._driver.band import band_size
from .._driver.conclude import Frame
from .._driver.screening import only_rows, solve_on_needed_rows
from .._implicit.rule import differentiable
from .._linalg.dense.matrix import DenseMatrix
from .._linalg.matrix import Matrix
from .._linalg.sparse.matrix import SparseMatrix
from .._model import complex as complex_problem
from .._model.data import Shared, Target, as_one_region
from .._options import FastQuartic, Limits, Settings
from .._solution import Solution
from .._status import Status
from .multipliers import multipliers_of
from .sparse import can_factor

_UNOPTIMISED_ENTRIES = 2**13  # up to here a call is all overhead, and better code gains nothing
_MANY_TARGETS, _MANY_COLUMNS = 8, 48  # from here the native passes go by products of matrices


def run(
    shared: Shared, target: Target, limits: Limits, settings: Settings, is_padded: bool
) -> Solution:
    """Outside a trace, the rank and the careful moves are compiled only once they are needed."""
    solver, arrays = settings.solver, (shared, target, limits)
    eager = is_padded or is_eager(arrays)
    # Without a ridge the first factor owes nothing to b, so targets share it. A plain call for
    # one target has nothing to gain, and would compile again for the first ridge above 0.
    if not isinstance(shared.ridge, jax.Array) and (target.b.ndim > 1 or not eager):
        settings = settings._replace(has_ridge=bool(np.any(shared.ridge)))
    if not eager:
        return run_compiled(solve, settings, *arrays)
    solution = _run_in_stages(shared, target, limits, settings)
    if not _calls_for_a_factor(shared, target, solver, solution):
        return solution
    if isinstance(shared.G, SparseMatrix):
        shared = shared._replace(G=shared.G.to_dense())
    settings = settings._replace(solver=replace(solver, linear_solver="auto"))
    return _run_in_stages(shared, target, limits, settings)


def _run_in_stages(shared: Shared, target: Target, limits: Limits, settings: Settings) -> Solution:
    solver, arrays = settings.solver, (shared, target, limits)
    options = _compiler_options(shared.A, arrays)
    alone = settings._replace(solver=_without_fallback(solver))
    if band_size(shared, settings):
        alone, settings = settings._replace(band="alone"), settings._replace(band="never")
    # A progress bar would show both tries, and the first's NaN would pass for a fault.
    if solver.refine and not settings.progress and not jax.debug_nans.value:
        solution = run_compiled(solve, alone, *arrays, compiler_options=options)
        codes = np.asarray(solution.status.code)
        if not solver.fallback or Status.NEEDS_FALLBACK.code not in codes:
            return solution
    return run_compiled(solve, settings, *arrays, compiler_options=options)


def _calls_for_a_factor(
    shared: Shared, target: Target, solver: FastQuartic, solution: Solution
) -> bool:
    """Whether an iterative solver could prove nothing, where a d×d factor may."""
    A = shared.A
    if solver.linear_solver == "auto" or not solver.fallback:
        return False
    entries = sum(map(len, A.values)) if isinstance(A, SparseMatrix) else sum(A.shape)
    is_refused = Status.ILL_CONDITIONED.code in np.asarray(solution.status.code)
    return is_refused and can_factor(A.shape[1], entries, math.prod(target.b.shape[1:]))


def _compiler_options(A: Matrix, arrays: object) -> dict[str, bool | int]:
    is_large = math.prod(A.shape) > _UNOPTIMISED_ENTRIES
    if is_large and not isinstance(A, DenseMatrix):
        return {}  # with the quick options, gathers and scatters take half as long again
    return quick_compiler_options(arrays, optimised=is_large)


@functools.cache
def _without_fallback(solver: FastQuartic) -> FastQuartic:
    return replace(solver, fallback=False)


def solve(shared: Shared, target: Target, limits: Limits, settings: Settings) -> Solution:
    """With several targets, b has a column for each, and so may any other vector."""
    return with_automatic_sharding(
        functools.partial(_solve, settings=settings), shared, target, limits
    )


def _solve(shared: Shared, target: Target, limits: Limits, settings: Settings) -> Solution:
    is_many = math.prod(target.b.shape[1:]) >= _MANY_TARGETS and shared.A.shape[1] >= _MANY_COLUMNS
    settings = settings._replace(has_even_ridge=shared.ridge.ndim == 0, has_many_targets=is_many)
    if settings.has_even_ridge:
        shared = shared._replace(ridge=jnp.broadcast_to(shared.ridge, shared.A.shape[1:]))
    with varying_like((shared, target, limits)):
        # JAX cannot lower the derivative's linear solve if only some of its arrays vary.
        shared, target = vary((shared, target))
    if not jnp.iscomplexobj(target.b):
        return _solve_real(shared, target, limits, settings)
    shared, target = complex_problem.real_shared(shared), complex_problem.real_target(target)
    settings = settings._replace(data_error=complex_problem.DATA_ERROR)
    solution = _solve_real(shared, target, limits, settings)
    rank = jnp.where(solution.rank < 0, -1, solution.rank // 2)
    x, multipliers = jax.tree.map(
        complex_problem.complex_vector, (solution.x, solution.multipliers)
    )
    return replace(solution, x=x, rank=rank, multipliers=multipliers)


def _solve_real(shared: Shared, target: Target, limits: Limits, settings: Settings) -> Solution:
    def on_constants(
        shared: Shared, target: Target, limits: Limits
    ) -> tuple[Solution, Frame, jax.Array | None]:
        with varying_like((shared, target, limits)):
            return solve_on_needed_rows(shared, target, limits, settings)

    def one_target(target: Target, own: dict[str, jax.Array]) -> Solution:
        given = shared._replace(**own)  # type: ignore[arg-type]
        data = (given, target) if given.is_quartic else as_one_region(given, target)
        solution, frame, rows = in_chunks(on_constants)(*lax.stop_gradient((*data, limits)))
        data = only_rows(*data, rows)
        solution, duals = differentiable(*data, solution, frame, settings.solver.linear_solver)
        return replace(solution, multipliers=multipliers_of(given, data, solution.x, frame, duals))

    if target.b.ndim == 1:
        return one_target(target, {})
    count, terms = target.b.shape[1], {"weights": shared.weights, "ridge": shared.ridge}
    own = {name: term for name, term in terms.items() if term is not None and term.ndim == 2}
    by_target = jax.tree.map(
        lambda leaf: leaf.T if leaf.ndim == 2 else jnp.broadcast_to(leaf, (count, len(leaf))),
        (target, own),
    )
    solution = jax.vmap(one_target)(*by_target)
    x, multipliers = jax.tree.map(jnp.transpose, (solution.x, solution.multipliers))
    return replace(solution, x=x, multipliers=multipliers)
