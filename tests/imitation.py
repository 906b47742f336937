"""Runs a traced function in NumPy, with the arithmetic of a device that is not at hand.

NumPy keeps subnormal numbers, as a GPU does. `flaws` replaces primitives, as for a TPU's.
"""

import jax
import numpy as np
from jax.extend import core


def off_by(ulps, function):
    """Each finite, nonzero result moves by `ulps` places, a number or a function of its bits."""

    def flawed(*operands, **_):
        result = np.asarray(function(*operands))
        bits = result.view(f"i{result.itemsize}")
        moved = (bits + (ulps(bits) if callable(ulps) else ulps)).astype(bits.dtype)
        normal = np.isfinite(result) & (np.abs(result) > np.finfo(result.dtype).tiny)
        return np.where(normal, moved.view(result.dtype), result)

    return flawed


def _terms_of(a, b, dimension_numbers):
    """As `np.einsum` takes them, with the axes that are summed and those of the result."""
    (left, right), (left_batch, right_batch) = dimension_numbers
    first, second = list(range(a.ndim)), list(range(a.ndim, a.ndim + b.ndim))
    for i, j in zip((*left, *left_batch), (*right, *right_batch), strict=True):
        second[j] = first[i]
    free = [axis for axis in first + second if (axis in first) != (axis in second)]
    return (a, first, b, second), list(left), [*left_batch, *free]


def _dot(a, b, *, dimension_numbers, **_):
    operands, _, kept = _terms_of(a, b, dimension_numbers)
    return np.einsum(*operands, kept)


def in_one_sum(a, b, *, dimension_numbers, **_):
    """A product that adds its terms one after another."""
    operands, summed, kept = _terms_of(a, b, dimension_numbers)
    terms = np.einsum(*operands, summed + kept)
    return np.cumsum(terms.reshape(-1, *terms.shape[len(summed) :]), 0, terms.dtype)[-1]


def _broadcast(a, *, shape, broadcast_dimensions, **_):
    sizes = np.ones(len(shape), int)
    sizes[list(broadcast_dimensions)] = a.shape
    return np.broadcast_to(a.reshape(sizes), shape)


_ELEMENTWISE = {
    **{name: getattr(np, name) for name in ["abs", "add", "cbrt", "exp", "log", "sign", "sqrt"]},
    **{"sub": np.subtract, "mul": np.multiply, "neg": np.negative, "square": np.square},
    **{"max": np.maximum, "min": np.minimum, "is_finite": np.isfinite, "round": np.rint},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal},
    **{"gt": np.greater, "ge": np.greater_equal, "add_any": np.add},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert, "stop_gradient": np.asarray},
}
_RULES = {
    **{name: lambda *a, f=f, **_: f(*a) for name, f in _ELEMENTWISE.items()},
    **{
        f"reduce_{name}": lambda a, axes, f=f, **_: f(a, tuple(axes))
        for name, f in {"max": np.max, "min": np.min, "or": np.any, "and": np.all}.items()
    },
    "reduce_sum": lambda a, axes, **_: np.sum(a, tuple(axes), a.dtype),
    "integer_pow": lambda a, y: a**y,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "dot_general": _dot,
    "broadcast_in_dim": _broadcast,
    "transpose": lambda a, permutation: a.transpose(permutation),
    "convert_element_type": lambda a, new_dtype, **_: a.astype(new_dtype),
    "bitcast_convert_type": lambda a, new_dtype: a.view(new_dtype),
    "platform_index": lambda platforms: np.int32(list(platforms).index(None)),
}


def _only_carries(scan, values, params):
    """Whether nothing is sliced or stacked. JAX's versions name a scan's parts differently."""
    body = params["jaxpr"]
    results = jax.eval_shape(lambda *values: scan.bind(*values, **params), *values)
    pairs = zip([*values, *results], [*body.in_avals, *body.out_avals], strict=True)
    return all(outer.ndim == inner.ndim for outer, inner in pairs)


def imitate(function, *arguments, **flaws):
    rules = {**_RULES, **flaws}

    def run(program, values):
        jaxpr, consts = getattr(program, "jaxpr", program), getattr(program, "consts", [])
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *values], strict=True))

        def read(atom):
            value = atom.val if isinstance(atom, core.Literal) else known[atom]
            return np.asarray(value, atom.aval.dtype)

        for equation in jaxpr.eqns:
            results = apply(equation.primitive, list(map(read, equation.invars)), equation.params)
            results = results if equation.primitive.multiple_results else [results]
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def apply(primitive, values, params):
        name = primitive.name
        if name == "while":
            tested, used = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            carry = values[used:]
            while run(params["cond_jaxpr"], values[:tested] + carry)[0]:
                carry = run(params["body_jaxpr"], values[tested:used] + carry)
            return carry
        if name == "scan" and _only_carries(primitive, values, params):
            fixed = len(values) - len(params["jaxpr"].out_avals)
            consts, carry = values[:fixed], values[fixed:]
            for _ in range(params["length"]):
                carry = run(params["jaxpr"], consts + carry)
            return carry
        if name == "cond":
            return run(params["branches"][int(values[0])], values[1:])
        if name in ("jit", "custom_jvp_call", "custom_vmap_call"):
            return run(params.get("jaxpr") or params.get("call_jaxpr") or params["call"], values)
        if name == "div" and values[0].dtype.kind == "f":
            return rules.get(name, np.divide)(*values)
        if name in rules and name != "div":
            return rules[name](*values, **params)
        return primitive.bind(*values, **params)

    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    with np.errstate(all="ignore"):
        leaves = run(traced, jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)
