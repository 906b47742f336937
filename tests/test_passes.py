"""Each native pass gives what its definition does, for each instruction set of this machine.

Compiling a definition for every shape would take long. So NumPy's extended precision holds the
kernels to their error bounds at many shapes, and the definitions to the same bounds at a few.
"""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from fastquartic_jax._passes import exact, library, products, quartic, sparse
from fastquartic_jax._passes.cholesky import cholesky
from fastquartic_jax._passes.chunks import RUN
from fastquartic_jax._passes.gram import gram, signed_gram
from fastquartic_jax._passes.rows import row_norms, spread, systematic

BEST = library.load().instruction_set
SETS = range(0 if BEST is None else BEST + 1)
native = pytest.mark.skipif(BEST is None, reason="The native passes are not loaded.")
# Around the sizes of a vector, a block, a run and a part.
ROW_COUNTS = [1, 2, 15, 16, 17, 31, 33, 127, 128, 129, 255, 257, 511, 513, 1025, 9363]


def draw(rng, dtype, n, d, whole=False):
    """Operands for every pass. Unless `whole`, some rows are absent, and hold NaN."""
    sizes = {"A": (n, d), "x": d, "y": n, "b": n, "c": d, "basis": (-(-2 * d // 3), d)}
    case = {name: rng.normal(size=size) for name, size in sizes.items()}
    case["A"] *= 10 ** rng.uniform(-2, 2, (n, d))
    case |= {"rows": rng.uniform(0.5, 2, n), "columns": rng.uniform(0.5, 2, d)}
    case["cubes"] = rng.normal(size=n)
    case["weights"] = rng.uniform(0.5, 2, n) * (rng.random(n) < 0.8)
    root = rng.normal(size=(2 * d, d))
    case["matrix"] = root.T @ root
    case = {name: array.astype(dtype) for name, array in case.items()}
    case["b"] = case["A"] @ case["x"] + case["b"] * dtype(1e-3)  # so that the residual cancels
    if whole:
        return case | dict.fromkeys(("present", "rows", "sample", "chosen", "cubes"))
    present = rng.random(n) < 0.8
    case["A"][~present] = np.nan
    sample = np.r_[np.flatnonzero(rng.random(n) < 0.5), [n] * n][: n // 2 + 2].astype(np.int32)
    return case | {"present": present, "sample": sample, "chosen": rng.random(d) < 0.7}


def every_pass(case, version=lambda one: one):
    A, x, y, b, rows = (case["A"], case["present"]), case["x"], case["y"], case["b"], case["rows"]
    weighted = *A, rows, case["weights"], case["columns"], case["sample"]
    two = np.asarray(2, x.dtype)
    calls = {
        "row_products": (products.row_products, *A, x),
        "row_magnitudes": (products.row_magnitudes, *A, x),
        "row_squares": (products.row_squares, *A, x, rows),
        "column_products": (products.column_products, *A, y),
        "column_magnitudes": (products.column_magnitudes, *A, y),
        "column_squares": (products.column_squares, *A, y, case["columns"]),
        "normal": (products.normal_product, *A, rows, x, y, two, *weighted[3::2]),
        "exact_rows": (exact.exact_row_products, *A, x, b),
        "exact_columns": (exact.exact_column_products, *A, y, case["c"]),
        "start": (quartic.start, *A, rows, x, y, two),
        "step": (quartic.step, *A, rows, x, y, case["cubes"]),
        "evaluation": (quartic.evaluation, *A, rows, x, b / 2, two, case["c"]),
        "norms": (row_norms, y, rows, two, case["weights"]),
        "gram": (gram, *weighted, None),
        "gram_in_basis": (gram, *weighted, case["basis"]),
        "signed_gram": (signed_gram, *A, rows, y, case["columns"]),
        "cholesky": (cholesky, case["matrix"], case["chosen"]),
    }
    return {name: list(version(one)(*operands)) for name, (one, *operands) in calls.items()}


def check(case, results):
    """A later result of a fused pass is judged from its earlier ones, as they were rounded."""
    (n, d), dtype = case["A"].shape, case["A"].dtype
    u, u_wide = np.finfo(dtype).eps / 2, np.finfo(np.longdouble).eps / 2
    assert all(leaf.dtype == dtype for leaf in jax.tree.leaves(results))
    wide, got = jax.tree.map(
        lambda a: np.asarray(a, np.longdouble if a.dtype == dtype else None), (case, results)
    )
    A = wide["A"] if case["present"] is None else np.where(case["present"][:, None], wide["A"], 0)
    x, y, b, c, columns = (wide[name] for name in ("x", "y", "b", "c", "columns"))
    s = np.ones(n) if case["rows"] is None else wide["rows"]
    sample = np.arange(n) if case["sample"] is None else case["sample"][case["sample"] < n]
    along, down = d + 8, min(n, RUN) + 16

    def near(value, expected, roundoffs, size=None):
        size = np.abs(expected) if size is None else size
        assert value.shape == np.shape(expected)
        assert np.all(np.abs(value - expected) <= roundoffs * u * size)

    def pulled(value, y, rows=slice(None), roundoffs=down + n / 2):
        near(value, (y * s[rows]) @ A[rows], roundoffs, np.abs(y * s[rows]) @ np.abs(A[rows]))

    def exactly(value, magnitude, share, M, x, offset):
        near(magnitude, np.abs(M) @ np.abs(x), len(x) + 8)
        assert 0 <= share <= dtype.type(exact.error_share(dtype, len(x)))
        allowed = (share + 4 * u_wide / u * (2 + len(x) ** 0.5)) * magnitude + 2 * np.abs(value)
        near(value, M @ x - offset, 1, allowed)

    sizes = np.abs(A) @ np.abs(x)
    near(*got["row_products"], A @ x, along, sizes)
    near(*got["row_magnitudes"], sizes, along)
    near(*got["row_squares"], A**2 @ x**2 * s**2, along)
    near(*got["column_products"], y @ A, down, np.abs(y) @ np.abs(A))
    near(*got["column_magnitudes"], np.abs(y) @ np.abs(A), n + 8)
    near(*got["column_squares"], y**2 @ A**2 * columns**2, n + 8)

    (force, pull), weights = got["normal"], wide["weights"]
    assert not force[len(sample) :].any()
    force, size = force[: len(sample)], weights * s * (sizes + 2 * np.abs(y))
    near(force, (weights * s * (A @ x - 2 * y))[sample], along, size[sample])
    pulled(pull, force, sample, down)

    exactly(*got["exact_rows"], A, x, b)
    exactly(*got["exact_columns"], A.T, y, c)

    e, gradient = got["start"]
    near(e, s * (A @ x - 2 * y), along, s * (sizes + 2 * np.abs(y)))
    pulled(gradient, 4 * e**3)

    t, pulls, sums = got["step"]
    near(t, s * (A @ x), along, s * sizes)
    half, quarter = (y if case["cubes"] is None else wide["y"] + wide["cubes"] / k for k in (2, 4))
    terms = np.stack([half * y * t, quarter * t * t, t**3])
    pulled(pulls, terms)
    near(sums, terms @ t, down, np.abs(terms) @ np.abs(t))

    e, gradient, magnitude, sums, of_rows, of_columns = got["evaluation"]
    near(e, s * got["exact_rows"][0], 2)
    assert (of_rows, of_columns) == (got["exact_rows"][2], got["exact_columns"][2])
    slopes = 4 * s * e**3
    near(magnitude, np.abs(slopes) @ np.abs(A), n + 8)
    near(gradient, slopes @ A - c, 1, (4 + of_columns) * magnitude + 2 * np.abs(gradient))
    m = s * (sizes + np.abs(b))
    near(sums[0], np.sum(e**4), 5)
    moments = [np.sum((u * m) ** k * np.abs(e) ** (4 - k)) for k in range(1, 5)]
    near(sums[1:], [*moments, m.sum()], down + 4 * along)

    (sums,), v = got["norms"], 2 * s * np.abs(y)
    near(sums[0], np.sum(v**4), 9)
    near(sums[1:], [np.sum(v[weights > 0] ** 2), np.sum(weights > 0), v.max()], down)

    rows = (A * (s * np.sqrt(weights))[:, None] * columns)[sample].astype(float, order="C")
    slack = 1 if dtype == np.float32 else 2  # for this check's own sums, which are in float64
    for name, basis in (("gram", np.eye(d)), ("gram_in_basis", case["basis"].astype(float))):
        images, bounds = rows @ basis.T, np.abs(rows) @ np.abs(basis.T)
        near(*got[name], images.T @ images, slack * (down + 2 * along), bounds.T @ bounds)
    rows, signed = (A * s[:, None] * columns).astype(float), y.astype(float)
    bounds = np.abs(rows.T * signed) @ np.abs(rows)
    near(*got["signed_gram"], (rows.T * signed) @ rows, slack * down, bounds)

    upper, inverse = got["cholesky"]
    chosen = np.ones(d, bool) if case["chosen"] is None else case["chosen"]
    matrix = np.where(np.outer(chosen, chosen), wide["matrix"], np.eye(d))
    assert not np.tril(upper, -1).any() and not np.triu(inverse, 1).any()
    near(upper.T @ upper, matrix, along, np.abs(upper.T) @ np.abs(upper))
    near(inverse @ upper.T, np.eye(d), along, np.abs(inverse) @ np.abs(upper.T))


def with_set(monkeypatch, instruction_set):
    monkeypatch.setattr(library, "load", lambda: library.Library(instruction_set))
    jax.clear_caches()


@pytest.fixture(params=SETS, ids=library.INSTRUCTION_SETS.__getitem__)
def kernels(request, monkeypatch):
    with_set(monkeypatch, request.param)
    yield jax.jit(lambda case: every_pass(case))
    jax.clear_caches()


@pytest.mark.slow
def test_every_width_and_row_counts_around_each_block_size(rng, dtype, kernels):
    for d in range(1, 71):
        case = draw(rng, dtype, ROW_COUNTS[d % len(ROW_COUNTS)], d, whole=d % 3 == 0)
        check(case, kernels(case))


def test_matrices_that_are_cut_into_parts_and_slices(rng, dtype, kernels):
    for n, d, whole in ((40_009, 9, True), (20_011, 33, False), (150, 301, True)):
        case = draw(rng, dtype, n, d, whole)
        check(case, kernels(case))


@pytest.mark.parametrize(("n", "d", "whole"), [(37, 5, True), (9363, 33, False)])
def test_the_definitions_keep_the_same_bounds(rng, dtype, n, d, whole):
    case = draw(rng, dtype, n, d, whole)
    check(case, jax.jit(lambda case: every_pass(case, lambda one: one.definition))(case))


@pytest.mark.parametrize("shape", [(0, 3), (3, 0)])
def test_an_empty_matrix(rng, shape):
    A, x, y = (rng.normal(size=size) for size in (shape, shape[1], shape[0]))
    image, pulls, sums = jax.jit(quartic.step)(A, None, None, x, y, None)
    assert (image.shape, pulls.shape) == (y.shape, (3, len(x)))
    assert not image.any() and not pulls.any() and not sums.any()


@pytest.mark.parametrize("keeps_all", [False, True])
@pytest.mark.parametrize(("n", "size"), [(50, 50), (1000, 37), (140_009, 9001)])
def test_a_sample_is_the_one_that_its_definition_draws(rng, dtype, kernels, n, size, keeps_all):
    """With whole numbers, no order of summing can change a draw."""
    squares, weights = rng.integers(0, [[9], [99]], (2, n)).astype(dtype)
    for sample, operands in ((spread, ()), (systematic, (weights, dtype(0.75), dtype(3)))):
        operands = squares, np.bool_(keeps_all), *operands
        found, expected = (
            jax.jit(version, static_argnames="s")(*operands, s=size)
            for version in (sample.__call__, sample.definition)
        )
        np.testing.assert_array_equal(found[0], expected[0])
        np.testing.assert_allclose(found[1], expected[1], rtol=4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("entry", [np.nan, np.inf])
def test_an_entry_that_is_not_finite_shows_in_the_norms(kernels, entry):
    v = np.r_[np.ones(70_000), entry, np.ones(70_000)]
    for version in (row_norms, row_norms.definition):
        (sums,) = jax.jit(version)(v, None, None, None)
        np.testing.assert_array_equal(sums[::3], [entry, np.inf])


@pytest.mark.parametrize("x", [np.ones(4), np.ones(3, "f"), np.ones((3, 1)), np.ones(())])
def test_an_operand_of_another_type_never_reaches_a_kernel(x):
    with pytest.raises(TypeError, match="is no `d`"):
        products.row_products(np.ones((5, 3)), None, x)


def test_an_empty_batch(rng, kernels):
    case = draw(rng, np.float64, 5, 3)
    results = jax.vmap(kernels)(jax.tree.map(lambda leaf: leaf[None][:0], case))
    assert results["gram"][0].shape == (0, 3, 3)


@pytest.mark.parametrize("pivot", [0, -1, np.nan])
def test_a_matrix_that_is_not_definite_has_a_factor_of_nan(kernels, pivot):
    for factor in jax.jit(cholesky)(np.diag(np.r_[np.ones(40), pivot]), None):
        assert np.isnan(factor[-1, -1])


@native
@pytest.mark.parametrize(("n", "d"), [(37, 5), (20_011, 9)])
def test_a_member_of_nested_batches_gets_the_digits_that_it_gets_alone(rng, n, d):
    """Alone, its parts go to several threads. In a batch, one thread takes them all."""
    case = draw(rng, np.float64, n, d)
    As, xs = np.stack([case["A"], 2 * case["A"]]), rng.normal(size=(70, d))
    member = jax.jit(lambda A, x: every_pass(case | {"A": A, "x": x}))
    batch = jax.jit(jax.vmap(jax.vmap(member, (None, 0)), (0, None)))
    assert f"70x{n}x{d}x" not in batch.lower(As, xs).as_text()  # the shared A is not copied
    results = jax.device_get(batch(As, xs))
    for i, j in ((0, 0), (1, 17), (1, 69)):
        own = jax.tree.map(lambda leaf, at=(i, j): leaf[at], results)
        jax.tree.map(np.testing.assert_array_equal, own, member(As[i], xs[j]))


@pytest.mark.parametrize(("n", "d", "whole"), [(97, 48, True), (1301, 101, False)])
def test_members_that_share_a_matrix_keep_the_same_bounds(rng, dtype, kernels, n, d, whole):
    """They go by products of matrices, but for one whose step is 0."""
    case = draw(rng, dtype, n, d, whole)
    own = {"x": rng.normal(size=(19, d)).astype(dtype), "y": rng.normal(size=(19, n)).astype(dtype)}
    own["x"][1], own["x"][2], own["y"][2] = 0, np.nan, np.nan
    results = jax.device_get(jax.vmap(lambda own: kernels(case | own))(own))
    for k in (0, 1, 3, 18):
        member, of_member = jax.tree.map(lambda leaf, k=k: leaf[k], (own, results))
        check(case | member, of_member)


@pytest.mark.parametrize(("n", "width", "d"), [(1, 1, 1), (101, 3, 7), (70_001, 2, 300)])
def test_a_sparse_matrix_and_its_transpose_in_one_reading(rng, dtype, kernels, n, width, d):
    values, x = (rng.normal(size=size).astype(dtype) for size in ((n, width), d))
    columns, B = rng.integers(0, d, (n, width), np.int32), np.zeros((n, d))
    sizes = np.zeros((n, d))
    for matrix, entries in ((B, values), (sizes, np.abs(values))):
        np.add.at(matrix, (np.arange(n)[:, None], columns), entries)
    allowed = np.finfo(dtype).eps * (8 + n * width / d) * (sizes @ np.abs(x) @ sizes)
    in_stages = columns + d * rng.integers(0, 2, (n, width), np.int32), np.arange(d, dtype=np.int32)
    for version in (sparse.normal_product, sparse.normal_product.definition):
        for stages in ((None, None), in_stages):
            (found,) = jax.jit(version)(values, columns, x, *stages)
            assert np.all(np.abs(found - B @ x @ B) <= allowed)


@native
def test_threads_that_call_at_once_get_the_same_digits(rng):
    cases, run = [draw(rng, np.float64, 20_011, 9) for _ in range(3)], jax.jit(every_pass)
    expected = jax.device_get(list(map(run, cases)))
    with ThreadPoolExecutor(6) as pool:
        found = list(pool.map(lambda case: jax.device_get(run(case)), cases * 8))
    jax.tree.map(np.testing.assert_array_equal, found, expected * 8)


def test_a_factor_and_its_transpose_in_one_reading(rng, kernels):
    W, x = rng.normal(size=(9, 21)), rng.normal(size=21)
    for version in (products.there_and_back, products.there_and_back.definition):
        half, whole = jax.jit(version)(W, x)
        np.testing.assert_allclose(np.r_[half, whole], np.r_[W @ x, W @ x @ W], atol=1e-13)


def test_a_pass_has_the_derivatives_of_its_definition(rng):
    case = draw(rng, np.float64, 37, 5, whole=True)

    def quartic_sum(x):
        return quartic.step(case["A"], None, None, x, case["y"], None)[2][2]

    image = case["A"] @ case["x"]
    expected = 12 * (case["A"].T * image**2) @ case["A"]
    np.testing.assert_allclose(jax.jit(jax.hessian(quartic_sum))(case["x"]), expected, rtol=1e-9)
