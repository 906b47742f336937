"""Entries are paired by position, so the labels of pandas objects must not say otherwise."""

import itertools
from typing import Any

import numpy as np

# What each axis of an argument runs over.
_AXES = {
    "A": ("rows", "variables"),
    "b": ("rows", "targets"),
    "weights": ("rows", "targets"),
    "c": ("variables", "targets"),
    "x0": ("variables", "targets"),
    "ridge": ("variables", "targets"),
    "l1.weights": ("kinks", "targets"),
    "l1.rows": ("kinks", "variables"),
    "l1.center": ("kinks", "targets"),
    "G": ("variables", "variables"),
    "T.weights": ("cubes",),
    "T.rows": ("cubes", "variables"),
    "equality's C": ("equalities", "variables"),
    "equality's e": ("equalities", "targets"),
    "inequality's F": ("inequalities", "variables"),
    "inequality's h": ("inequalities", "targets"),
    "inequality's lower limit": ("inequalities", "targets"),
    "the lower bound": ("variables", "targets"),
    "the upper bound": ("variables", "targets"),
}
_PAIRS = {
    "equality": ("equality's C", "equality's e"),
    "inequality": ("inequality's F", "inequality's h"),
    "bounds": ("the lower bound", "the upper bound"),
}


class Labelled(np.ndarray):
    """An array that remembers its table's labels. What is computed from it has none."""

    axes: Any = ()


def with_labels_of(table: Any, array: Any) -> Any:
    if not _labels(table):
        return array
    labelled = array.view(Labelled)
    labelled.axes = _labels(table)
    return labelled


def check_labels(arguments: dict[str, Any]) -> None:
    """Labels that differ in more than their order, as a lagged series' do, say nothing."""
    given = dict(arguments)
    for name, parts in _PAIRS.items():
        if isinstance(pair := given.get(name), tuple | list) and len(pair) == 2:
            given.update(zip(parts, pair, strict=True))
    if isinstance(sides := given.get("inequality"), tuple | list) and len(sides) == 3:
        names = "inequality's F", "inequality's lower limit", "inequality's h"
        given.update(zip(names, sides, strict=True))
    if (l1 := given.get("l1")) is not None:
        of_l1 = {"weights": l1} if _labels(l1) else getattr(l1, "__dict__", {})
        given.update({f"l1.{part}": value for part, value in of_l1.items()})
    if (cubes := given.get("T")) is not None:
        given.update({f"T.{part}": getattr(cubes, part, None) for part in ("weights", "rows")})
    same = {"cubes": "rows"} if given.get("T.rows") is None else {}
    same |= {"kinks": "variables"} if given.get("l1.rows") is None else {}
    found = [
        (same.get(kind, kind), f"the {side} of {name}", labels)
        for name, value in given.items()
        if (axes := _labels(value))
        for kind, side, labels in zip(_AXES.get(name, ()), ("index", "columns"), axes, strict=False)
    ]
    for (kind, one, first), (other_kind, other, second) in itertools.combinations(found, 2):
        if kind == other_kind and _is_reordered(first, second):
            raise ValueError(
                f"The same labels are in different orders in {one} and {other}, but entries are "
                "paired by position. To pair them by label, put one in the other's order with "
                ".reindex(...); to pair them by position, pass .to_numpy()."
            )


def _labels(value: Any) -> Any:
    is_table = isinstance(value, Labelled) or hasattr(value, "to_numpy")
    return getattr(value, "axes", ()) if is_table else ()


def _is_reordered(first: Any, second: Any) -> bool:
    if len(first) != len(second) or first.nlevels != second.nlevels or first.equals(second):
        return False
    if not (first.isin(second).all() and second.isin(first).all()):
        return False
    return not first.astype(object).equals(second.astype(object))  # time zones may differ
