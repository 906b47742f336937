"""Seeded problems beyond the small dense regressions. Each group shares one shape."""

import hard_problems as hard
import numpy as np
import scipy.sparse as sp
from hard_problems import Case
from problems import D, N, planted
from scipy.sparse import csgraph

TALL = 20_011, 24
LARGE, TARGETS = (700, 200), 24
SIDE = 8
EDGES, NODES = 2 * SIDE * (SIDE - 1), SIDE**2
LONG = 300_007
WIDE = 20, 300


def tall_plain(rng, dtype):
    A = rng.normal(size=TALL)
    return Case(A, hard.noisy(rng, A))


def tall_heavy_tails(rng, dtype):
    A, b = tall_plain(rng, dtype)[:2]
    sizes, errors = np.exp(2 * rng.normal(size=(2, len(A))))
    return Case(A * sizes[:, None], b * sizes + rng.normal(size=len(A)) * errors)


def tall_rare_categories(rng, dtype):
    """A sample of the rows is likely to miss every member."""
    case = tall_plain(rng, dtype)
    case.A[:, 0], case.A[:, 1:5] = 1, 0
    case.A[rng.choice(TALL[0], 10, replace=False), np.repeat([1, 2, 3, 4], [1, 2, 3, 4])] = 1
    return case


def tall_outliers(rng, dtype):
    case = tall_plain(rng, dtype)
    case.b[rng.choice(TALL[0], 3)] = 10 ** rng.uniform(1, 5, 3)
    return case


def tall_correlated(rng, dtype):
    d, digits = TALL[1], rng.uniform(1, 4 if dtype == np.float32 else 8)
    left, right = np.linalg.qr(rng.normal(size=(2, d, d)))[0]
    A = rng.normal(size=TALL) @ (left * np.logspace(0, -digits, d)) @ right
    return Case(A * 10 ** rng.uniform(-3, 3, d), rng.exponential(size=len(A)))


def tall_sorted_dummies(rng, dtype):
    case = tall_plain(rng, dtype)
    case.A[:, 0], case.A[:, 1:9] = 1, np.eye(8)[np.sort(rng.integers(0, 8, TALL[0]))]
    return Case(case.A, 1.0 * (case.b > 0), columns=list(range(1, TALL[1])))


def tall_all_terms(rng, dtype):
    weights = 10 ** rng.uniform(-3, 3, TALL[0]) * (rng.random(TALL[0]) < rng.uniform(0.01, 1))
    c, ridge = rng.normal(size=TALL[1]) * 10 ** rng.uniform(0, 6), 10 ** rng.uniform(-3, 6)
    return tall_plain(rng, dtype)._replace(c=c, weights=weights, ridge=ridge)


TALL_KINDS = [
    tall_plain,
    tall_heavy_tails,
    tall_rare_categories,
    tall_outliers,
    tall_correlated,
    tall_sorted_dummies,
    tall_all_terms,
]


def _with_targets(rng, A, columns=None, must_solve=True):
    b = A @ rng.normal(size=(A.shape[1], TARGETS)) + rng.uniform(-1, 1, (len(A), TARGETS))
    return Case(A, b, columns=columns, must_solve=must_solve)


def large_plain(rng, dtype):
    return _with_targets(rng, rng.normal(size=LARGE) * 10 ** rng.uniform(-2, 2, LARGE[1]))


def large_dead_column(rng, dtype):
    A, dead = rng.normal(size=LARGE), rng.integers(LARGE[1])
    A[:, dead] = 0
    return _with_targets(rng, A, np.delete(np.arange(LARGE[1]), dead).tolist())


def large_near_copy(rng, dtype):
    """A few dozen of float32's roundoffs are a real difference, and here it explains most of b."""
    A, difference = rng.normal(size=LARGE), rng.normal(size=LARGE[0])
    # Any nearer, and a long double could not check a float64 gap.
    size = np.finfo(dtype).eps if dtype == np.float32 else 1e-4
    A[:, 0] = A[:, 1] + size * 10 ** rng.uniform(0.8, 2.5) * difference
    b = difference[:, None] + 0.1 * rng.normal(size=(len(A), TARGETS))
    return Case(A, b, must_solve=False)


def large_factors(rng, dtype):
    """An intercept, a calendar year, and two factors with all their levels."""
    (n, d), levels = LARGE, LARGE[1] // 3
    even, skewed = rng.permutation(n) % levels, np.minimum(rng.zipf(1.3, n), d - levels - 2) - 1
    skewed[: d - levels - 2] = np.arange(d - levels - 2)
    dummies = np.eye(levels)[even], np.eye(d - levels - 2)[skewed]
    A = np.c_[np.ones(n), rng.integers(1990, 2025, n), *dummies]
    case = _with_targets(rng, A, [*range(1, d - 1)])
    return case._replace(b=case.b - case.b.mean(0))


LARGE_KINDS = [large_plain, large_dead_column, large_near_copy, large_factors]


def cubic_plain(rng, dtype):
    problem = planted(rng)[0]
    return Case(problem.A, np.zeros(N), problem.c, G=problem.G, T=problem.T)


def cubic_any_slope(rng, dtype):
    return cubic_plain(rng, dtype)._replace(c=rng.normal(size=D) * 10 ** rng.uniform(-4, 7))


def cubic_unlike_units(rng, dtype):
    case, units = cubic_plain(rng, dtype), rng.permutation(np.logspace(-4, 4, D))
    G, T = case.G * np.outer(units, units), case.T * np.einsum("i,j,k", units, units, units)
    return case._replace(A=case.A * units, c=case.c * units, G=G, T=T)


def cubic_unsymmetric(rng, dtype):
    case, twist = cubic_plain(rng, dtype), rng.normal(size=(D, D, D))
    return case._replace(G=case.G + twist[0] - twist[0].T, T=case.T + twist - twist.swapaxes(0, 1))


CUBIC_KINDS = [cubic_plain, cubic_any_slope, cubic_unlike_units, cubic_unsymmetric]


def _constrain(case, rng, C):
    return case._replace(equality=(C, rng.normal(size=len(C))), columns=None)


def constrained(kind):
    def make(rng, dtype):
        return _constrain(kind(rng, dtype), rng, rng.normal(size=(3, D)))

    make.__name__ = f"constrained_{kind.__name__}"
    return make


def repeated_constraint(rng, dtype):
    case = constrained(hard.plain)(rng, dtype)
    for part in case.equality:
        part[2] = -4 * part[0]
    return case._replace(constraint_rank=2)


def constraints_of_unlike_size(rng, dtype):
    case, sizes = constrained(hard.plain)(rng, dtype), 10 ** rng.uniform(-6, 6, 3)
    return case._replace(equality=(case.equality[0] * sizes[:, None], case.equality[1] * sizes))


def nearly_parallel_constraints(rng, dtype):
    C = rng.normal(size=(3, D))
    C[1] = C[0] + C[1] * 10 ** -rng.uniform(1, 3 if dtype == np.float32 else 10)
    return hard.plain(rng, dtype)._replace(equality=(C, C @ rng.normal(size=D)))


CONSTRAINED_KINDS = [
    *map(constrained, [hard.plain, hard.all_terms, hard.heavy_tails, hard.unlike_units]),
    *map(constrained, [hard.dummies_and_intercept, hard.exact_fit, hard.zero_target]),
    repeated_constraint,
    constraints_of_unlike_size,
    nearly_parallel_constraints,
]


def few_rows_with_ridge(rng, dtype):
    weights = 1.0 * (np.arange(N) < D - 2)
    return hard.plain(rng, dtype)._replace(weights=weights, ridge=10 ** rng.uniform(-3, 0))


def with_neighbours(kind):
    """Three targets: the kind's own, a far larger one, and a far smaller one or zero."""

    def make(rng, dtype):
        case = kind(rng, dtype)
        larger, smaller = rng.normal(size=(2, N)) * 10 ** (rng.uniform(1, 5, (2, 1)) * [[1], [-1]])
        return case._replace(b=np.c_[case.b, larger, smaller * (rng.random() < 0.8)])

    make.__name__ = f"{kind.__name__}_with_neighbours"
    return make


TARGET_KINDS = [
    *map(with_neighbours, [hard.plain, hard.all_terms, hard.singular_with_ridge, hard.exact_fit]),
    *map(with_neighbours, [hard.dummies_and_intercept, hard.ill_conditioned, few_rows_with_ridge]),
]


def raw_years(rng, dtype):
    """A factor beside powers of a calendar year, which fade to below float32's rounding."""
    degree = rng.integers(2, 4)
    year = 2024.0 - rng.permutation(N) % rng.choice([4, 6, 30])
    levels = np.eye(D - degree)[np.arange(N) % (D - degree)]
    b = ((year - year.mean()) / year.std()) ** degree + rng.uniform(-1, 1, N)
    A = np.c_[levels, year[:, None] ** np.arange(1, degree + 1)[None, :]]
    return Case(A, b, must_solve=dtype == np.float64)


def raw_years_and_an_intercept(rng, dtype):
    """A null direction, behind which the weak ones may hide."""
    case = raw_years(rng, dtype)
    case.A[:, :3] = np.c_[np.ones(N), np.eye(2)[np.arange(N) % 2]]
    return case._replace(columns=list(range(1, D)), must_solve=False)


YEAR_KINDS = [raw_years, raw_years_and_an_intercept]


def wide_table(rng, dtype):
    """An intercept, a few levels of many, a calendar year and a price."""
    n, d = WIDE
    year, price = rng.integers(1990, 2020, n), rng.lognormal(12, 1, n)
    A = np.c_[np.ones(n), year, price, np.eye(d - 3)[rng.integers(8, size=n)]]
    return Case(A, rng.normal(size=n), ridge=10 ** rng.uniform(-2, 3))


def wide_unlike_units(rng, dtype):
    A = rng.normal(size=WIDE) * 10 ** rng.uniform(-3, 3, WIDE[1])
    return Case(A, rng.normal(size=len(A)), ridge=10 ** rng.uniform(0, 8))


def wide_large_entries(rng, dtype):
    A = rng.normal(size=WIDE)
    A[rng.choice(len(A), 3), rng.choice(WIDE[1], 3)] = 10 ** rng.uniform(3, 7, 3)
    return Case(A, rng.normal(size=len(A)), ridge=10 ** rng.uniform(-1, 3))


def wide_repeated_rows(rng, dtype):
    A = rng.normal(size=WIDE)[rng.integers(WIDE[0] // 2, size=WIDE[0])]
    weights = 10 ** rng.uniform(-2, 2, len(A))
    return Case(A, rng.normal(size=len(A)), weights=weights, ridge=10 ** rng.uniform(-2, 3))


WIDE_KINDS = [wide_table, wide_unlike_units, wide_large_entries, wide_repeated_rows]


def _beyond_the_sparse_limit(kind):
    def make(rng, dtype):
        return kind(rng, dtype)._replace(must_solve=False)

    make.__name__ = kind.__name__
    return make


SMALL_SPARSE_KINDS = [
    hard.plain,
    hard.copied_and_zero_columns,
    hard.dummies_and_intercept,
    hard.unlike_units,
    hard.extreme_scale,
    hard.exact_fit,
    hard.zero_target,
    hard.lone_category,
    *map(_beyond_the_sparse_limit, [hard.all_terms, hard.heavy_tails, hard.singular_with_ridge]),
    *map(_beyond_the_sparse_limit, [hard.ill_conditioned, hard.monomials, *YEAR_KINDS]),
]
OPERATOR_KINDS = [
    hard.plain,
    hard.dummies_and_intercept,
    *map(_beyond_the_sparse_limit, [hard.ill_conditioned, *YEAR_KINDS]),
]


def graph(heads, tails):
    """An incidence matrix with b = 0. Each component adds a dimension to its null space."""
    nodes = sp.eye_array(NODES, format="csr")
    A = nodes[heads] - nodes[tails]
    component = csgraph.connected_components(A.T @ A)[1]
    grounded = np.unique(component, return_index=True)[1]
    return Case(A.toarray(), np.zeros(EDGES), columns=np.delete(np.arange(NODES), grounded))


def grid():
    node = np.arange(NODES).reshape(SIDE, SIDE)
    return graph(np.r_[node[:-1].flat, node[:, :-1].flat], np.r_[node[1:].flat, node[:, 1:].flat])


def _source_and_sink(rng):
    return rng.permutation(np.r_[1.0, -1, np.zeros(NODES - 2)])


def grid_flow(rng, dtype):
    return grid()._replace(c=_source_and_sink(rng))


def weighted_grid_flow(rng, dtype):
    return grid_flow(rng, dtype)._replace(weights=10 ** rng.uniform(-2, 2, EDGES))


def path_flow(rng, dtype):
    heads = np.arange(EDGES) % (NODES - 1)
    return graph(heads, heads + 1)._replace(c=_source_and_sink(rng))


def disconnected_flow(rng, dtype):
    heads = rng.integers(0, NODES, EDGES)
    case = graph(heads, heads // SIDE * SIDE + (heads + rng.integers(1, SIDE, EDGES)) % SIDE)
    flow = rng.integers(-9, 10, EDGES) * (rng.random(EDGES) < 0.3)
    return case._replace(b=rng.normal(size=EDGES) * rng.integers(2), c=flow @ case.A)


def ranking(rng, dtype):
    heads = rng.integers(0, NODES, EDGES)
    case = graph(heads, (heads + rng.integers(1, NODES, EDGES)) % NODES)
    return case._replace(b=hard.noisy(rng, case.A))


def one_hot(rng, dtype):
    levels = 1 + rng.integers(0, rng.integers(2, NODES), EDGES)
    A = np.eye(NODES)[levels] + np.eye(NODES)[0]
    return Case(A, rng.normal(size=EDGES) + 10 * rng.integers(2), columns=np.unique(levels))


GRAPH_KINDS = [grid_flow, weighted_grid_flow, path_flow, disconnected_flow, ranking, one_hot]


def long_dummies(rng, dtype):
    """Like terms, whose rounding errors add up in place of cancelling."""
    member = rng.random(LONG) < rng.uniform(0.05, 0.95)
    b = 1.0 * (rng.random(LONG) < np.where(member, *rng.uniform(0.05, 0.95, 2)))
    return Case(np.c_[np.ones(LONG), member, ~member], b, columns=[1, 2])


def long_sorted_dummies(rng, dtype):
    case = long_dummies(rng, dtype)
    order = np.lexsort((case.b, case.A[:, 1]))
    return case._replace(A=case.A[order], b=case.b[order])


LONG_KINDS = [long_dummies, long_sorted_dummies]
