"""Call the functions that users pass as distortions, weightings and Young functions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from robustopt.core.errors import InputError
from robustopt.core.types import FloatArray


def apply(function: Callable[[Any], Any], points: FloatArray, name: str) -> FloatArray:
    """The values at a flat array of a function that takes arrays, or only single numbers."""
    if not callable(function):
        raise InputError(f"{name} must be a function of one number, not {function!r:.60}.")
    with np.errstate(all="ignore"):
        try:
            values = np.asarray(function(points.copy()), dtype=float)
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.shape != points.shape:
            values = np.array([function(point) for point in points.tolist()], dtype=float)
    if np.isnan(values).any():
        at = points[np.isnan(values)][0]
        raise InputError(f"{name}({at:g}) is NaN: define {name} there.")
    return values


def describe(function: Callable[[Any], Any]) -> str:
    """A function's name, for the text of a part that holds it."""
    return getattr(function, "__name__", None) or repr(function)
