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
from .norm import QUARTIC, Norm
from .quartic import SumOfCubes

MAX_DENSE_COLUMNS = 10_000
_MAY_BE_SPARSE = ("A", "G", "T", "T.rows")
_BOUNDS = ("lower", "upper")
_INEQUALITIES = ("F", "h", *_BOUNDS)
_TERMS = ("A", "b", "c", "weights", "G", "T", "T.weights", "T.rows")
_SET_THE_DTYPE = (*_TERMS, "C", "e", *_INEQUALITIES)
_PAIRS = {"equality": ("C", "e"), "inequality": ("F", "h")}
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
    if is_complex and (has_inequalities or norm.p != 4):
        raise TypeError("Complex data needs p = 4, and can have neither bounds nor inequalities.")
    dense = not is_sparse(inputs["A"]) and not is_operator(inputs["A"])
    if dense:
        _check_dense(inputs["A"].shape, is_complex, solver)
    else:
        solver = sparse.choose_solver(inputs, is_complex, solver, norm.p)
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
        cubic = RowCubic(array("T.weights"), matrix("T.rows") if "T.rows" in inputs else A)
    elif "T" in inputs:
        T = inputs["T"]
        cubic = sparse.sparse_cubic(T, real, small) if is_sparse(T) else DenseCubic(array("T"))
    G = matrix("G") if "G" in inputs else None
    F, d = array("F"), A.shape[1]
    if F is None and has_inequalities:
        F = np.zeros((0, d), real)
    shared = Shared(
        A, array("weights"), array("ridge"), G, cubic, array("C"), F, norm.loss(real, small)
    )
    b: Any = array("b") if "b" in inputs else np.zeros(A.shape[0], real)
    target = Target(b, array("c"), array("e"), array("x0"), array("h"))
    if "lower" in inputs or "upper" in inputs:
        lower, upper = (
            _bound(array("lower"), -np.inf, d, real),
            _bound(array("upper"), np.inf, d, real),
        )
        target = target._replace(lower=lower, upper=upper)
    if small:
        shared, target = padding.pad(shared, target)
    if (dense or solver.linear_solver == "auto") and isinstance(shared.G, SparseMatrix):
        shared = shared._replace(G=shared.G.to_dense())
    if placement is not None:  # one committed array draws the others to its device
        target = target._replace(b=jax.device_put(target.b, placement))
    return Problem(shared, target, solver, d, small)


def _bound(given: Any, absent: float, d: int, dtype: np.dtype) -> Any:
    if given is None or (given.ndim == 0 and not isinstance(given, jax.Array)):
        return np.full(d, absent if given is None else given, dtype)
    return jnp.broadcast_to(given, (d,)) if given.ndim == 0 else given


def _flatten(arguments: dict[str, Any]) -> dict[str, Any]:
    given = dict(arguments)
    if isinstance(given.get("T"), SumOfCubes):
        cubes = given.pop("T")
        given.update({"T.weights": cubes.weights, "T.rows": cubes.rows})
    for name, parts in _PAIRS.items():
        pair = given.pop(name, None)
        if pair is None:
            continue
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(
                f"{name} must be a pair ({', '.join(parts)}); got {type(pair).__name__}."
            )
        given.update(zip(parts, pair, strict=True))
    required = ("A", "b", "ridge", "C", "e", "F", "h", "T.weights")
    return {name: value for name, value in given.items() if value is not None or name in required}


def _read(name: str, value: Any) -> Any:
    if (name in _MAY_BE_SPARSE and is_sparse(value)) or (name == "A" and is_operator(value)):
        return value
    return as_array(_label(name), value)


def _label(name: str) -> str:
    if name in _BOUNDS:
        return f"the {name} bound"
    return next((f"{pair}'s {name}" for pair, parts in _PAIRS.items() if name in parts), name)


def _shape(value: Any) -> tuple[int, ...]:
    return sparse.operator_shape(value) if is_operator(value) else tuple(value.shape)


def _without_empty_terms(inputs: dict[str, Any]) -> dict[str, Any]:
    """A constraint with no rows is none, and a sum of no cubes is no cubic term."""
    for term in (("C", "e"), ("F", "h"), ("T.weights", "T.rows")):
        if term[0] in inputs and len(inputs[term[0]]) == 0:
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

    def per_target(size: int) -> list[tuple[int, ...]]:
        return [(size,), (size, k)] if k else [(size,)]

    allowed: dict[str, list[tuple[int, ...]]] = {
        "b": per_target(n),
        "c": per_target(d),
        "x0": per_target(d),
        "weights": [(n,), ()],
        "ridge": [(), (d,)],
        "G": [(d, d)],
        "T": [(d, d, d)],
        "T.rows": [(cubes, d)],
        "T.weights": [(cubes,)],
        "C": [(m, d)],
        "e": per_target(m),
        "F": [(rows_of_f, d)],
        "h": per_target(rows_of_f),
        "lower": [(), *per_target(d)],
        "upper": [(), *per_target(d)],
    }
    for name, options in allowed.items():
        if name in shapes and shapes[name] not in options:
            raise ValueError(
                f"{_label(name)} must have shape {' or '.join(map(str, options))} when A has "
                f"shape {(n, d)}; got shape {shapes[name]}."
            )


def _check_dense(shape: tuple[int, int], is_complex: bool, solver: FastQuartic) -> None:
    limit = MAX_DENSE_COLUMNS // (2 if is_complex else 1)
    if shape[1] > limit:
        raise ValueError(
            f"A has shape {shape}, but a dense solve holds several d×d matrices and is limited to "
            f"d = {limit}. Pass A as a sparse matrix or a Lineax operator."
        )
    if solver.linear_solver == "cg":
        raise ValueError(
            "linear_solver='cg' needs A as a sparse matrix or a Lineax operator; A is dense."
        )
