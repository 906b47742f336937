"""Dates and durations, which NumPy would read as counts of whatever unit they are stored in."""

import datetime
from typing import Any

import numpy as np

_TYPES = datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64


def refuse_times(name: str, value: Any) -> None:
    """For an array, a list, or a table or a column of pandas or Polars."""
    if hasattr(value, "columns") and hasattr(value, "dtypes"):
        for place, (label, dtype) in enumerate(zip(value.columns, value.dtypes, strict=True)):
            if getattr(dtype, "kind", "O") not in "biufc":
                column = value.iloc[:, place] if hasattr(value, "iloc") else value[label]
                refuse_times(f"column {label!r} of {name}", column)
    elif _holds_times(value):
        raise TypeError(
            f"{name} must hold numbers, but holds dates or durations. Convert them to a unit of "
            "your choice: `(dates - origin) / np.timedelta64(1, 'D')` gives days since a fixed "
            "origin, and `durations / np.timedelta64(1, 's')` gives seconds."
        )


def _holds_times(value: Any) -> bool:
    if isinstance(value, list | tuple):  # NumPy would warn of any masked entry
        kinds = set(map(type, value))
        nested = any(hasattr(kind, "__len__") for kind in kinds)
        return any(map(_is_time, kinds)) or (nested and any(map(_holds_times, value)))
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):  # not an array at all, which the caller reports
        return False
    if array.dtype != object:
        return array.dtype.kind in "mM"
    return any(map(_is_time, set(map(type, array.flat))))


def _is_time(kind: type) -> bool:
    return issubclass(kind, _TYPES) or kind.__name__ == "Period"
