"""Estimates of the Pareto shape of a tail."""

import math

import numpy as np
from scipy import optimize

from robustopt.core.types import FloatArray


def pareto_likelihood(excesses: FloatArray) -> tuple[float, float]:
    """The shape (at least -1) and scale. Given their ratio, both have closed forms (Grimshaw)."""
    top = float(excesses.max())
    relative = excesses / top

    def parameters(position: float) -> tuple[float, float]:
        ratio = math.expm1(position) or 1e-100
        shape = max(-1.0, float(np.log1p(ratio * relative).mean()))
        return shape, shape / ratio

    def cost(position: float) -> float:
        shape, scale = parameters(position)
        return math.log(scale) + shape

    grid = np.sinh(np.linspace(-3.7, 5, 41))
    best = int(np.argmin([cost(position) for position in grid]))
    around = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    shape, scale = parameters(optimize.fminbound(cost, *around, xtol=1e-9))
    return shape, scale * top


def shape_above(values: FloatArray, limit: float) -> float | None:
    """Hill's estimate of the Pareto shape, if it reaches the limit.

    Hill's estimate is positive for light tails too, so a likelihood fit has to agree.
    """
    count = min(int(math.sqrt(len(values))), int(np.count_nonzero(values > 0)) - 1)
    if count < 10:
        return None
    top = np.partition(values, -count - 1)[-count - 1 :]
    hill = float(np.log(top[1:] / top[0]).mean())
    if hill < limit:
        return None
    return hill if pareto_likelihood(top[top > top[0]] - top[0])[0] > limit / 2 else None
