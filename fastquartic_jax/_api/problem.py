"""From a front door's arguments to the solver's data, with every shape checked."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._linalg.dense.matrix import DenseMatrix
from .._linalg.matrix import Matrix
from .._linalg.sparse.matrix import SparseMatrix
from .._model.cubic import Cubic, DenseCubic, RowCubic
from .._model.data import Shared, Target
from .._options import FastQuartic
from . import padding, sparse
from .arrays import as_array, cast, dtype_of, has_own_dtype, is_operator, is_sparse, working_dtype
from .bounds import read_bounds
from .inequality import read_inequality
from .l1 import read_l1
from .norm import QUARTIC, Norm
from .quartic import SumOfCubes

MAX_DENSE_COLUMNS = 10_000
_MAY_BE_SPARSE = ("A", "G", "T", "T.rows", "l1.rows")
_BOUNDS = ("lower", "upper")
_INEQUALITIES = ("F", "h", "h_lower", *_BOUNDS)
_TERMS = ("A", "b", "c", "weights", "G", "T", "T.weights", "T.rows")
_SET_THE_DTYPE = (*_TERMS, "l1.rows", "C", "e", *_INEQUALITIES)
_LABELS = {
    **{name: f"the {name} bound" for name in _BOUNDS},
    **{name: f"equality's {name}" for name in "Ce"},
    **{name: f"inequality's {name}" for name in "Fh"},
    "h_lower": "inequality's lower limit",
}
_MAY_BE_COMPLEX = ("A", "b", "c", "C", "e", "x0")


class Problem(NamedTuple):
    shared: Shared
    target: Target
    solver: FastQuartic
    width: int  # as it was given
    is_padded: bool


def read_problem(
    arguments: dict[str, Any],
    equality: Any,
    solver: FastQuartic,
    may_pad: bool = False,
    norm: Norm = QUARTIC,
) -> Problem:
    """`arguments` maps names to what the caller passed. Without "b" it is a general quartic.

    The solver that comes back has its linear solver chosen. With `may_pad`, which is for calls
    outside a trace, a small problem comes back padded.
    """
    given = _flatten({**arguments, "equality": equality})
    bounds = given.pop("bounds", None)
    inputs = {name: _read(name, value) for name, value in given.items()}
    sides = read_bounds(bounds, _size(_shape(inputs["A"]))[1])
    for name, side in zip(_BOUNDS, sides, strict=True):
        if side is not None:
            given[name], inputs[name] = side, _read(name, side)
    _check_shapes({name: _shape(value) for name, value in inputs.items()})
    inputs = _without_empty_terms(inputs)
    real = working_dtype(
        [inputs[name] for name in _SET_THE_DTYPE if name in inputs and has_own_dtype(given[name])]
    )
    is_complex = "b" in inputs and any(
        jnp.issubdtype(dtype_of(inputs[name]), jnp.complexfloating)
        for name in _MAY_BE_COMPLEX
        if name in inputs
    )
    has_inequalities = any(name in inputs for name in _INEQUALITIES)
    has_l1 = "l1.weights" in inputs
    if is_complex and (has_inequalities or has_l1 or not norm.is_quartic):
        raise TypeError(
            "Complex data needs p = 4, and can have neither bounds nor inequalities, nor l1 or a "
            "quantile."
        )
    dense = not is_sparse(inputs["A"]) and not is_operator(inputs["A"])
    if dense:
        solver = sparse.solver_for_dense(inputs, solver)
        if solver.linear_solver == "auto":
            _check_columns(inputs["A"].shape, is_complex)
    else:
        solver = sparse.choose_solver(inputs, is_complex, solver, norm)
    small = may_pad and padding.is_small(inputs)
    placement = padding.placement(inputs) if small else None
    if small:
        inputs = {name: padding.on_host(name, value) for name, value in inputs.items()}

    def array(name: str) -> Any:
        wide = is_complex and name in _MAY_BE_COMPLEX
        dtype = np.result_type(real, np.complex64) if wide else real
        return cast(name, inputs[name], dtype) if name in inputs else None

    def matrix(name: str) -> Matrix:
        value = inputs[name]
        if is_operator(value):
            return sparse.operator_matrix(value, real)
        if not is_sparse(value):
            return DenseMatrix(array(name))
        return sparse.sparse_matrix(name, value, real, small)

    A = matrix("A")
    cubic: Cubic | None = None
    if "T.weights" in inputs:
        is_of_a = "T.rows" not in inputs
        cubic = RowCubic(array("T.weights"), A if is_of_a else matrix("T.rows"), is_of_a)
    elif "T" in inputs:
        T = inputs["T"]
        cubic = sparse.sparse_cubic(T, real, small) if is_sparse(T) else DenseCubic(array("T"))
    G = matrix("G") if "G" in inputs else None
    F, d = array("F"), A.shape[1]
    if F is None and (has_inequalities or has_l1):
        F = np.zeros((0, d), real)
    shared = Shared(
        A, array("weights"), array("ridge"), G, cubic, array("C"), F, norm.loss(real, small)
    )
    b: Any = array("b") if "b" in inputs else np.zeros(A.shape[0], real)
    target = Target(b, array("c"), array("e"), array("x0"), array("h"))

    def spread(name: str, size: int, absent: float = 0) -> Any:
        return _for_each(array(name), absent, size, real)

    if "h_lower" in inputs:
        target = target._replace(h=spread("h", len(F)), h_lower=spread("h_lower", len(F)))
    if "lower" in inputs or "upper" in inputs or has_l1:
        target = target._replace(
            lower=spread("lower", d, -np.inf), upper=spread("upper", d, np.inf)
        )
    if has_l1:
        rows = matrix("l1.rows") if "l1.rows" in inputs else None
        shared, kinks = shared._replace(l1_rows=rows), d if rows is None else rows.shape[0]
        target = target._replace(
            l1=spread("l1.weights", kinks), l1_center=spread("l1.center", kinks)
        )
    if small:
        shared, target = padding.pad(shared, target)
    if (dense or solver.linear_solver == "auto") and isinstance(shared.G, SparseMatrix):
        shared = shared._replace(G=shared.G.to_dense())
    if placement is not None:  # one committed array draws the others to its device
        target = target._replace(b=jax.device_put(target.b, placement))
    return Problem(shared, target, solver, d, small)


def _for_each(given: Any, absent: float, d: int, dtype: np.dtype) -> Any:
    if given is None or (given.ndim == 0 and not isinstance(given, jax.Array)):
        return np.full(d, absent if given is None else given, dtype)
    return jnp.broadcast_to(given, (d,)) if given.ndim == 0 else given


def _flatten(arguments: dict[str, Any]) -> dict[str, Any]:
    given = dict(arguments)
    if isinstance(given.get("T"), SumOfCubes):
        cubes = given.pop("T")
        given.update({"T.weights": cubes.weights, "T.rows": cubes.rows})
    if (l1 := read_l1(given.pop("l1", None))) is not None:
        given.update({f"l1.{part}": value for part, value in vars(l1).items()})
    if (pair := given.pop("equality", None)) is not None:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"equality must be a pair (C, e); got {type(pair).__name__}.")
        given["C"], given["e"] = pair
    given.update(read_inequality(given.pop("inequality", None)))
    required = ("A", "b", "ridge", "C", "e", "F", "h", "T.weights", "l1.weights", "l1.center")
    return {name: value for name, value in given.items() if value is not None or name in required}


def _read(name: str, value: Any) -> Any:
    if (name in _MAY_BE_SPARSE and is_sparse(value)) or (name == "A" and is_operator(value)):
        return value
    return as_array(_label(name), value)


def _label(name: str) -> str:
    return _LABELS.get(name, name)


def _shape(value: Any) -> tuple[int, ...]:
    return sparse.operator_shape(value) if is_operator(value) else tuple(value.shape)


def _without_empty_terms(inputs: dict[str, Any]) -> dict[str, Any]:
    """A constraint with no rows is none, and a sum of no cubes is no cubic term."""
    l1 = "l1.rows", "l1.weights", "l1.center"
    for term in (("C", "e"), ("F", "h", "h_lower"), ("T.weights", "T.rows"), l1):
        if term[0] in inputs and inputs[term[0]].shape[0] == 0:
            inputs = {name: value for name, value in inputs.items() if name not in term}
    return inputs


def _size(shape: tuple[int, ...]) -> tuple[int, ...]:
    """A's shape, checked."""
    if len(shape) != 2 or 0 in shape:
        raise ValueError(
            f"A must have shape (n, d) with n and d at least 1; got shape {shape}. "
            "For one feature use A[:, None], and for a batch use jax.vmap."
        )
    return shape


def _check_shapes(shapes: dict[str, tuple[int, ...]]) -> None:
    n, d = shapes["A"]

    def leading(name: str, axis: int, default: int) -> int:
        shape = shapes.get(name, ())
        return shape[axis] if len(shape) == 2 else default

    empty_lists = {name: (0, d) for name in ("C", "F") if shapes.get(name) == (0,)}
    shapes = {**shapes, **empty_lists}
    k, cubes = leading("b", 1, 0), leading("T.rows", 0, n)
    m, rows_of_f = leading("C", 0, 1), leading("F", 0, 1)
    kinks = leading("l1.rows", 0, d)

    def per_target(size: int) -> list[tuple[int, ...]]:
        return [(size,), (size, k)] if k else [(size,)]

    allowed: dict[str, list[tuple[int, ...]]] = {
        "b": per_target(n),
        "c": per_target(d),
        "x0": per_target(d),
        "weights": [*per_target(n), ()],
        "ridge": [(), *per_target(d)],
        "G": [(d, d)],
        "T": [(d, d, d)],
        "T.rows": [(cubes, d)],
        "T.weights": [(cubes,)],
        "C": [(m, d)],
        "e": per_target(m),
        "F": [(rows_of_f, d)],
        "h": [()] * ("h_lower" in shapes) + per_target(rows_of_f),
        "h_lower": [(), *per_target(rows_of_f)],
        "l1.rows": [(kinks, d)],
        "l1.weights": [(), *per_target(kinks)],
        "l1.center": [(), *per_target(kinks)],
        "lower": [(), *per_target(d)],
        "upper": [(), *per_target(d)],
    }
    for name, options in allowed.items():
        if name in shapes and shapes[name] not in options:
            raise ValueError(
                f"{_label(name)} must have shape {' or '.join(map(str, options))} when A has "
                f"shape {(n, d)}; got shape {shapes[name]}."
            )


def _check_columns(shape: tuple[int, int], is_complex: bool) -> None:
    limit = MAX_DENSE_COLUMNS // (2 if is_complex else 1)
    if shape[1] > limit:
        raise ValueError(
            f"A has shape {shape}, but a dense solve holds several d×d matrices and is limited to "
            f"d = {limit}. Pass A as a sparse matrix or a Lineax operator."
        )
