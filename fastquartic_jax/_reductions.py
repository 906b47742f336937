"""Sums and maxima of vectors, several in one kernel.

XLA's CPU backend compiles three kernels for a plain sum of a short vector, and one for a reduction
with several results, their terms included. A long vector takes two, as it goes in runs.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._backend.sharding import row_blocks
from ._numerics import dot, two_sum

_LONG_FROM = 4096
RUN = 512  # terms. In a longer sum, repeated values may round one way each time
_ONE_KERNEL_UP_TO = 32  # entries, for a plain sum


class Peak(NamedTuple):
    """Asks for the largest entry, or 0 if that is larger. A NaN gives NaN or ∞. It has no slope."""

    terms: Array


class Compensated(NamedTuple):
    """Asks for a sum that is right to its last digit: like terms round the same way each time."""

    terms: Array


def reduced(*wanted: Array | Peak | Compensated) -> list[Array]:
    """Along the first axis of arrays of one shape. A plain array is summed."""
    kinds = tuple(type(one) if isinstance(one, Peak | Compensated) else None for one in wanted)
    terms = [one.terms if isinstance(one, Peak | Compensated) else one for one in wanted]
    if terms[0].ndim == 0:
        return terms
    results: list[Array] = _reduce(kinds, terms)
    return results


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _reduce(kinds: tuple[Any, ...], terms: list[Array]) -> list[Array]:
    if terms[0].size >= _LONG_FROM and Compensated not in kinds:
        return list(map(_reduce_large, kinds, terms))
    places = [place for place, kind in enumerate(kinds) if kind is Compensated]

    def combine(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, ...]:
        pairs = zip(kinds, left, right, strict=False)
        results = [lax.max(a, b) if kind is Peak else a + b for kind, a, b in pairs]
        for carried, place in enumerate(places, len(kinds)):
            results[place], lost = two_sum(left[place], right[place])
            results.append(left[carried] + (right[carried] + lost))
        return tuple(results)

    operands = (*terms, *(jnp.zeros_like(terms[place]) for place in places))
    zeros = tuple(jnp.zeros((), term.dtype) for term in operands)
    blocks = row_blocks(len(terms[0])) if terms[0].ndim == 1 and terms[0].size else 1
    if (terms[0].ndim == 1 and len(terms[0]) >= _LONG_FROM) or blocks > 1:
        runs = lax.reduce(tuple(_in_runs(one, blocks) for one in operands), zeros, combine, (2,))
        results = list(lax.reduce(runs, zeros, combine, (1,) if blocks > 1 else (0, 1)))
    else:
        results = list(lax.reduce(operands, zeros, combine, (0,)))
    if blocks > 1:  # between devices, only a plain reduction gathers nothing
        results = list(map(_reduce_large, (*kinds, *[None] * len(places)), results))
    for lost, place in zip(results[len(kinds) :], places, strict=True):
        results[place] += jnp.where(jnp.isnan(lost), 0, lost)
    return results[: len(kinds)]


@_reduce.defjvp
def _reduce_jvp(kinds: tuple[Any, ...], primals: Any, tangents: Any) -> tuple[Any, Any]:
    results = _reduce(kinds, *primals)
    changes = zip(kinds, results, tangents[0], strict=True)
    return results, [
        jnp.zeros_like(at) if kind is Peak else jnp.sum(by, 0) for kind, at, by in changes
    ]


def _in_runs(vector: Array, blocks: int) -> Array:
    run = min(RUN, len(vector) // blocks)
    padded = jnp.pad(vector.reshape(blocks, -1), ((0, 0), (0, -(len(vector) // blocks) % run)))
    return padded.reshape(blocks, -1, run)


def _reduce_large(kind: Any, terms: Array, axis: int | None = 0) -> Array:
    """Only a plain reduction is vectorised. In JAX 0.10.2 on a CPU its maximum drops NaN."""
    if kind is Peak:
        return jnp.max(jnp.where(jnp.isnan(terms), jnp.inf, terms), axis, initial=0)
    return jnp.sum(terms, axis)


def total(terms: Array) -> Array:
    """Within a few roundoffs, as a long vector's tree of additions is anyway."""
    return _short_total(terms) if _ONE_KERNEL_UP_TO < terms.size < _LONG_FROM else jnp.sum(terms)


@jax.custom_batching.custom_vmap
def _member_total(terms: Array) -> Array:
    return exact_sum(terms)


@_member_total.def_vmap
def _member_totals(size: int, batched: list[bool], terms: Array) -> tuple[Array, bool]:
    """A large batch is like a long vector: a plain sum takes one kernel, and is vectorised."""
    return jnp.sum(terms, 1) if terms.size >= _LONG_FROM else jax.vmap(exact_sum)(terms), True


_short_total = jax.custom_jvp(lambda terms: _member_total(terms))
_short_total.defjvps(lambda change, _, __: jnp.sum(change))


def exact_sum(terms: Array) -> Array:
    return reduced(Compensated(terms))[0]


def inner(a: Array, b: Array) -> Array:
    return total(a * b) if _ONE_KERNEL_UP_TO < len(a) < _LONG_FROM else dot(a, b)


def length(a: Array) -> Array:
    return jnp.sqrt(inner(a, a))


def fourth_norm(a: Array) -> Array:
    return jnp.sqrt(jnp.sqrt(total(a**4)))


def largest(a: Array) -> Array:
    """Of the sizes of the entries. It takes two results to keep a NaN in a large batch."""
    if a.size >= _LONG_FROM:
        return _reduce_large(Peak, jnp.abs(a), None)
    return jnp.maximum(*reduced(Peak(a.ravel()), Peak(-a.ravel())))
