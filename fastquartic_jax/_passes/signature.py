"""The types of a pass's operands and results. A kernel trusts them, so every call is checked."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

_KINDS = {"?": np.dtype(bool), "#": np.dtype(np.int32)}
_UNLESS_GIVEN = {"s": "n", "k": "d"}  # with no sample all rows count, and with no basis all columns


def result_types(
    signature: str, operands: Sequence[Any], sizes: dict[str, int]
) -> tuple[jax.ShapeDtypeStruct, ...]:
    """A signature such as `nd ?n d . -> 3d #s` has a letter or a digit for each axis, or a dot for
    none. After `?` an array is boolean and after `#` it holds indices. Any other has the first's
    dtype."""
    of_operands, of_results = (side.split() for side in signature.split("->"))
    dtype, sizes = operands[0].dtype, {str(digit): digit for digit in range(10)} | sizes
    for word, operand in zip(of_operands, operands, strict=True):
        if operand is not None:
            axes = word.strip("?#.")
            sizes = dict(zip(axes, operand.shape, strict=False)) | sizes
            if (operand.shape, operand.dtype) != (
                tuple(map(sizes.get, axes)),
                _KINDS.get(word[0], dtype),
            ):
                raise TypeError(f"{jax.typeof(operand)} is no `{word}` in `{signature}`.")
    sizes = {axis: sizes.get(other, 0) for axis, other in _UNLESS_GIVEN.items()} | sizes
    return tuple(
        jax.ShapeDtypeStruct([sizes[axis] for axis in word.strip("#.")], _KINDS.get(word[0], dtype))
        for word in of_results
    )
