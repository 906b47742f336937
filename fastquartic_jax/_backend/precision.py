"""Full precision for products that someone else has written."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun

_HIGHEST = lax.Precision.HIGHEST, lax.Precision.HIGHEST


def at_full_precision(function: Callable[[Array], Array], x: Array) -> Array:
    """`function(x)`, with every product and convolution in it at `Precision.HIGHEST`.

    `jax.default_matmul_precision` would miss whatever has been traced already, and Lineax traces
    a function when it builds an operator.
    """
    (result,) = jaxpr_as_fun(_raised(jax.make_jaxpr(function)(x)))(x)
    return result


def _raised(value: Any) -> Any:
    """Of a program, or of a parameter that may hold programs, as a loop's or a branch's does."""
    if isinstance(value, Jaxpr):
        return value.replace(eqns=list(map(_raised_equation, value.eqns)))
    if isinstance(value, ClosedJaxpr):
        return value.replace(jaxpr=_raised(value.jaxpr))
    holds_programs = any(isinstance(leaf, Jaxpr | ClosedJaxpr) for leaf in jax.tree.leaves(value))
    return jax.tree.map(_raised, value) if holds_programs else value


def _raised_equation(equation: Any) -> Any:
    params = {
        name: _HIGHEST if name == "precision" else _raised(value)
        for name, value in equation.params.items()
    }
    return equation.replace(params=params)
