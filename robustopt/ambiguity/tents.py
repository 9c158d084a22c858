"""Deviations that are a supremum of tent-shaped distortions: expectiles and the half-absolute.

The tent at t has the slope ``w (1 - t)`` on the worst t of outcomes and ``-w t`` on the rest, where
``w = height / (1 + damping t)``. Each tent has a closed-form worst case, so only t is searched.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from robustopt.ambiguity.forms import Spectrum
from robustopt.ambiguity.moves import SEARCHED, Budget, Reach, Sample
from robustopt.core.types import FloatArray

_EDGE = 1e-13
_MAX_INTERVALS = 400_000


class Tents(NamedTuple):
    """A family of tents."""

    height: float
    damping: float

    @classmethod
    def of_expectile(cls, level: float) -> "Tents":
        odds = (2 * level - 1) / (1 - level)
        return cls(odds, odds)

    def weight(self, at: FloatArray) -> FloatArray:
        return self.height / (1 + self.damping * at)


def with_tent(base: Spectrum, at: FloatArray, weight: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Slopes and widths of a spectrum plus one tent per row. Each cell is cut in two at t."""
    at, weight = at[:, None], weight[:, None]
    widths = np.diff(base.edges)
    above = np.clip(at - base.edges[:-1], 0, widths)
    slopes = np.hstack([base.slopes + weight * (1 - at), base.slopes - weight * at])
    return slopes, np.hstack([above, widths - above])


def best_tent(tents: Tents, base: Spectrum, sample: Sample, budget: Budget) -> Reach:
    """The worst case of the deviation, with what the same moves add to ``base``.

    Branch and bound on t: all the tents of an interval lie under a single taller one.
    """
    excess = sample.excess()

    def worst(at: FloatArray, weight: FloatArray) -> FloatArray:
        own = weight * np.interp(at, sample.tails, excess)
        return own + budget.gain(*with_tent(base, at, weight))

    starts, width = np.zeros(1), 1.0
    best, upper, peak = -np.inf, -np.inf, 0.5
    while len(starts):
        width /= 4
        starts = (starts[:, None] + width * np.arange(4)).ravel()
        middles = starts + width / 2
        values = worst(middles, tents.weight(middles))
        if values.max() > best:
            best, peak = values.max(), middles[values.argmax()]
        bounds = worst((starts + width) / (1 + width), tents.weight(starts) * (1 + width))
        is_open = bounds > best + 2e-7 * abs(best)
        if width < _EDGE or is_open.sum() > _MAX_INTERVALS:
            is_open[:] = False
        upper = max(upper, bounds.max(where=~is_open, initial=-np.inf))
        starts = starts[is_open]
    at = _zoom(
        lambda t: worst(t[0], tents.weight(t[0])), np.array([peak]), 4 * width, _EDGE, 1 - _EDGE
    )
    slopes = with_tent(base, at, tents.weight(at))[0][0]
    edges = np.concatenate([np.minimum(base.edges[:-1], at), np.maximum(base.edges, at)])
    value = float(worst(at, tents.weight(at))[0])
    return Reach(value, max(float(upper), value), budget.spend(sample, slopes, edges))


def best_pair(tents: Tents, cash: float, sample: Sample, budget: Budget) -> Reach:
    """The same for the deviation of the loss plus that of the gain, on top of a mean."""
    excess = sample.excess()

    def steps(odds: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        at = expit(odds)
        weights = np.stack([tents.weight(at[0]), tents.weight(1 - at[1])])
        edges = np.stack([0 * at[0], at.min(axis=0), at.max(axis=0), 1 + 0 * at[0]], axis=-1)
        is_above = edges[:, 1:] <= at[..., None]
        slopes = cash + (weights[..., None] * (is_above - at[..., None])).sum(axis=0)
        return (weights * np.interp(at, sample.tails, excess)).sum(axis=0), slopes, edges

    def worst(odds: FloatArray) -> FloatArray:
        own, slopes, edges = steps(odds)
        return own + budget.gain(slopes, np.diff(edges))

    odds = _zoom(worst, np.zeros(2), 25.0, -25.0, 25.0)[:, None]
    _, slopes, edges = steps(odds)
    value = float(worst(odds)[0])
    return Reach(value, value, budget.spend(sample, slopes[0], edges[0]), SEARCHED)


def _zoom(
    objective: Callable[[FloatArray], FloatArray],
    centre: FloatArray,
    reach: float,
    low: float,
    high: float,
) -> FloatArray:
    """The best point of ever finer grids, each around the best point of the one before."""
    axes = np.meshgrid(*[np.linspace(-1, 1, 41)] * len(centre))
    offsets = np.stack([axis.ravel() for axis in axes])
    while reach > 1e-12 * (high - low):
        points = np.clip(centre[:, None] + reach * offsets, low, high)
        centre = points[:, objective(points).argmax()]
        reach /= 8
    return centre
