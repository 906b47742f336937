"""Random hard problems against independent references: `python tests/stress.py --help`."""

import argparse
import itertools
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import general_problems as general
import hard_problems as hard
import jax
import l1_problems as penalised
import large_problems as large
import lineax as lx
import numpy as np
import scipy.sparse as sp
import stress_problems as more
from jax.experimental.sparse import BCOO
from problems import QUICK_COMPILER, SOLVERS, D, N, minimize, regress

import fastquartic_jax as fq
from fastquartic_jax._backend import devices, programs

FIRST_SEED = 1000
_AUDITED_TARGETS = 4
FAULTS = "false certificates", "inaccurate", "unsolved but solvable"


def solve_dense(case, **options):
    if case.T is not None:
        return minimize(fq.Quartic(case.A, case.c, case.G, case.T), **options)
    return regress(*case[:5], case.equality, **options)


def solve_bcoo(case, **options):
    """Beyond the sparse limit tensor steps are slow, and within it none should be needed."""
    return regress(BCOO.fromdense(case.A, nse=case.A.size), *case[1:5], max_steps=0, **options)


@jax.jit
def _regress_by_function(A, *terms, **options):
    def times(x):
        return jax.numpy.dot(A, x)

    operator = lx.FunctionLinearOperator(times, jax.ShapeDtypeStruct(A.shape[1:], A.dtype))
    return fq.l4_regression(operator, *terms, **options)


def solve_operator(case, **options):
    return _regress_by_function(*case[:5], max_steps=0, **options)


def solve_scipy(case, **options):
    return fq.l4_regression(sp.csr_array(case.A), *case[1:5], **options)


def default_solver(case, seed):
    return {"default": SOLVERS["default"]}


def sometimes_the_paper(case, seed):
    name = "paper" if seed % 5 == 4 and case.A.shape == (N, D) else "default"
    return {name: SOLVERS[name]}


def both_linear_solvers(case, seed):
    return {name: fq.FastQuartic(linear_solver=name) for name in ("cg", "direct")}


def iterating(case, seed):
    return {"cg": fq.FastQuartic(linear_solver="cg")}


class Family(NamedTuple):
    kinds: list
    seeds: int  # for each kind and dtype, by default
    solve: Callable = solve_dense
    solvers: Callable = default_solver
    dtypes: tuple = (np.float64, np.float32)
    as_accelerator: bool = False


_ONE_SHAPE = [kind for kind in hard.KINDS if hard.make(kind, 0, np.float64).A.shape == (N, D)]
FAMILIES = {
    "dense": Family([*hard.KINDS, *more.YEAR_KINDS], 10, solvers=sometimes_the_paper),
    "tall": Family(more.TALL_KINDS, 3),
    "large": Family(more.LARGE_KINDS, 1),
    "wide": Family(more.WIDE_KINDS, 4),
    "cubic": Family(more.CUBIC_KINDS, 10),
    "constraints": Family(more.CONSTRAINED_KINDS, 5),
    "targets": Family(more.TARGET_KINDS, 4),
    "sparse": Family(more.SMALL_SPARSE_KINDS, 4, solve_bcoo, both_linear_solvers),
    "operators": Family(more.OPERATOR_KINDS, 4, solve_operator, iterating),
    "graphs": Family(more.GRAPH_KINDS, 10, solve_scipy, both_linear_solvers),
    "long": Family(more.LONG_KINDS, 1, solve_scipy, both_linear_solvers, (np.float32,)),
    "accelerator": Family([*_ONE_SHAPE, *more.TALL_KINDS], 2, as_accelerator=True),
}


class GeneralFamily(NamedTuple):
    powers: tuple
    regions: tuple
    seeds: int
    tables: tuple = general.TABLES
    may_refuse: float = 0  # this share of its problems
    terms: tuple = (None,)  # the kinds of ℓ1 term
    quantile: float | None = None


GENERAL_FAMILIES = {
    "regions": GeneralFamily((4,), general.REGIONS, 3),
    "norms": GeneralFamily((1, 1.2, 1.5, 3, 100, np.inf), (None,), 5),
    "norms_in_regions": GeneralFamily((1, 3, np.inf), general.REGIONS, 1),
    "hard_regions": GeneralFamily(
        (1, 2, np.inf), general.HARD_REGIONS, 3, general.HARD_TABLES, 0.01
    ),
    "l1": GeneralFamily(
        (1, 2, 4, np.inf), (None,), 1, penalised.TABLES, terms=penalised.OF_COEFFICIENTS
    ),
    "l1_in_regions": GeneralFamily(
        (1, 4), ("simplex", "box"), 1, penalised.TABLES, 0.01, ("lasso", "centred", "trend")
    ),
    "quantiles": GeneralFamily((1.5, 2, 4), (None,), 2, quantile=0.05),
}


def each_target(case, solutions):
    if case.b.ndim == 1:
        yield case, solutions
        return
    # A reference for hundreds of columns takes seconds.
    for k in range(0, case.b.shape[1], -(-case.b.shape[1] // _AUDITED_TARGETS)):
        yield case._replace(b=case.b[:, k]), [_one_target(solution, k) for solution in solutions]


def _one_target(solution, k):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[..., k], solution)


def has_faint_ridge(case, solution):
    """Whether a ridge alone holds some direction, beyond float32's documented condition number."""
    if solution.x.dtype != np.float32 or sp.issparse(case.A) or not np.any(case.ridge):
        return False
    A = np.asarray(case.A, float)
    curvature = 12 * np.mean((A @ np.nan_to_num(solution.x) - case.b) ** 2)
    hessian = curvature * A.T @ A + np.diag(np.broadcast_to(2.0 * case.ridge, A.shape[1]))
    size = np.sqrt(np.diag(hessian))
    return np.linalg.cond(hessian / size / size[:, None]) > 1e5**2


def judge(case, solution, early):
    """The faults found, and the audit that found them."""
    audit = hard.audit(case, solution, early) if np.isfinite(solution.x).all() else None
    found = (
        audit is not None and not audit.honest,
        bool(solution.converged) and not (audit is not None and audit.accurate),
        case.must_solve and not solution.converged and not has_faint_ridge(case, solution),
    )
    return list(itertools.compress(FAULTS, found)), audit


def run_general(name, seeds):
    """Limits, ℓ1 terms and other norms, at the default tolerance and at a loose one."""
    family, tally, began = (
        GENERAL_FAMILIES[name],
        Counter(dict.fromkeys(FAULTS, 0)),
        time.monotonic(),
    )
    seeds, devices.TUNED_FOR_CPU = range(FIRST_SEED, FIRST_SEED + (seeds or family.seeds)), True
    jax.config.update("jax_enable_x64", True)
    for p, dtype in itertools.product(family.powers, (np.float64, np.float32)):
        solve = jax.jit(penalised.solve, static_argnames="p", compiler_options=QUICK_COMPILER)
        tolerances = np.array([5e-13 if dtype == np.float64 else 4e-6, 1e-2], dtype)
        for kind, shape, term, seed in itertools.product(
            family.tables, family.regions, family.terms, seeds
        ):
            data, units = general.table(kind, seed)
            limits = shape and general.region(shape, seed, units)
            l1 = term and penalised.term(term, seed, data, p, units)
            *case, level = general.in_dtype((data, limits, l1, family.quantile), dtype)
            solutions = [jax.device_get(solve(*case, p, level, rtol=rtol)) for rtol in tolerances]
            if l1 or level:
                found = penalised.faults(*case, p, solutions, level, units)
            else:
                found = general.faults(*case[:2], p, solutions, units)
            faults = {FAULTS[0] if fault.startswith("false") else FAULTS[2] for fault in found}
            tally.update(["problems", solutions[0].status.name, *faults])
            if found:
                where = f"p {p} {kind} {shape} {term} {dtype.__name__} seed {seed}"
                print(f"  {where}: {found}", flush=True)
        programs.forget()
        jax.clear_caches()
    return report(name, tally, began, family.may_refuse)


def run_large_limits(name, seeds):
    """Limits and other norms at size: dense, sparse, from a guess, in a batch, and with G and T."""
    tally, began, devices.TUNED_FOR_CPU = Counter(dict.fromkeys(FAULTS, 0)), time.monotonic(), True
    seeds = range(FIRST_SEED, FIRST_SEED + (seeds or 1))
    for dtype, kind in itertools.product((np.float64, np.float32), large.KINDS):
        jax.config.update("jax_enable_x64", dtype == np.float64)
        for seed in seeds:
            for label, solution, best in kind(np.random.default_rng(seed), dtype):
                faults = [] if solution.converged else [FAULTS[2]]
                # The references are feasible, and so right, to about this share.
                faults += [FAULTS[0]] * bool(
                    solution.value - best > solution.gap + 1e-9 * abs(best)
                )
                tally.update(["problems", solution.status.name, *faults])
                if faults:
                    print(f"  {label} {dtype.__name__} seed {seed}: {faults}", flush=True)
        programs.forget()
        jax.clear_caches()
    return report(name, tally, began)


def report(name, tally, began, may_refuse=0):
    """Prints the tally, and returns whether anything failed."""
    counts = ", ".join(f"{outcome} {count}" for outcome, count in tally.items())
    print(f"{name}: {counts} ({time.monotonic() - began:.0f} s)", flush=True)
    return tally[FAULTS[0]] or tally[FAULTS[1]] or tally[FAULTS[2]] > may_refuse * tally["problems"]


def run(name, seeds):
    """Prints each failure and a tally, and returns whether anything failed."""
    family, tally, began = FAMILIES[name], Counter(dict.fromkeys(FAULTS, 0)), time.monotonic()
    seeds = range(FIRST_SEED, FIRST_SEED + (seeds or family.seeds))
    devices.TUNED_FOR_CPU = not family.as_accelerator
    for dtype, kind, seed in itertools.product(family.dtypes, family.kinds, seeds):
        jax.config.update("jax_enable_x64", dtype == np.float64)
        case = hard.make(kind, seed, dtype)
        for label, solver in family.solvers(case, seed).items():
            solutions = [
                family.solve(case, solver=solver, rtol=rtol) for rtol in hard.tolerances(dtype)
            ]
            for target, (single, (solution, *early)) in enumerate(each_target(case, solutions)):
                faults, audit = judge(single, solution, early)
                tally.update(["problems", solution.status.name, *faults])
                if faults:
                    where = f"{kind.__name__} {dtype.__name__} seed {seed} {label} target {target}"
                    print(f"  {where}: {faults}, {solution.status.name}, {audit}", flush=True)
    programs.forget()
    jax.clear_caches()  # each program holds hundreds of memory maps
    return report(name, tally, began)


def main():
    runners = dict.fromkeys(FAMILIES, run) | dict.fromkeys(GENERAL_FAMILIES, run_general)
    runners["large_limits"] = run_large_limits
    parser = argparse.ArgumentParser(description="Check hard problems against references.")
    parser.add_argument("families", nargs="*", help=f"of {', '.join(runners)}; all by default")
    parser.add_argument("--seeds", type=int, help="for each kind of problem and each dtype")
    arguments = parser.parse_args()
    if unknown := set(arguments.families) - set(runners):
        parser.error(f"no family is called {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", fq.SolveWarning)
    warnings.filterwarnings("ignore", "Solution may be inaccurate|(pnorm|Power atom) with")
    names = arguments.families or runners
    failed = [name for name in names if runners[name](name, arguments.seeds)]
    return f"Failed: {', '.join(failed)}" if failed else 0


if __name__ == "__main__":
    sys.exit(main())
