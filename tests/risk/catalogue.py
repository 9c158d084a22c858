"""One or more examples of every measure, and seeded samples to try them on."""

import numpy as np

from robustopt import deviations as D
from robustopt import risk as R
from robustopt import weightings as W


def kinked(tail):
    return np.minimum(tail / 0.3, 1)


def arch(tail):
    return np.sin(np.pi * tail) / np.pi


def s_shaped(tail):
    return 3 * tail**2 - 2 * tail**3


def young(ratio):
    return (ratio + ratio**2) / 2


def hyperbola(deviation):
    return np.hypot(1, deviation) - 1


CONVEX = [
    R.Mean(),
    R.MaxLoss(),
    R.ES(0.7),
    R.Spectral([0, 0.5, 0.9], [0.2, 0.5, 0.3]),
    R.Spectral(np.linspace(0, 0.95, 20), np.full(20, 0.05)),
    R.Distortion(kinked),
    R.ProportionalHazard(0.8),
    R.Wang(0.5),
    R.DualPower(3),
    R.ExponentialSpectral(4),
    R.Kusuoka([R.ES(0.5), 0.6 * R.Mean() + 0.4 * R.ES(0.9)]),
    R.Expectile(0.85),
    R.OneSidedMoment(0.7, 1),
    R.OneSidedMoment(0.7, 2),
    R.OneSidedMoment(1, 2.7),
    R.HaezendonckGoovaerts(0.6, 1),
    R.HaezendonckGoovaerts(0.6, 2),
    R.HaezendonckGoovaerts(0.6, young=young),
    R.Entropic(1.5),
    R.EVaR(0.6),
    R.Mean() + R.ES(0.8),
    R.Mean() + 2 * D.Std(),
    R.MeanDeviation(D.ES(0.8), W.Linear(0.5)),
    R.MeanDeviation(D.ES(0.8), W.ConvexExponential(1)),
    R.MeanDeviation(D.Gini(), W.ConvexPareto(1)),
    R.MeanDeviation(D.HalfAbsolute(), W.ConvexPareto(2.3)),
    R.MeanDeviation(D.Expectile(0.8), W.PiecewiseLinear([0.5, 1], [0.1, 0.6])),
    R.MeanDeviation(D.Std(), W.ConvexPareto(0.5)),
    R.MeanDeviation(D.ES(0.6), W.Custom(hyperbola)),
    D.ES(0.8),
    D.UpperRange(),
    D.InterESRange(0.8),
    D.Gini(),
    D.Distortion(arch),
    D.Expectile(0.8),
    D.InterExpectileRange(0.8),
    D.Std(),
    D.SemiStd(),
    D.HalfAbsolute(),
]
NOT_CONVEX = [
    R.VaR(0.7),
    R.Expectile(0.2),
    R.Distortion(s_shaped),
    R.MeanDeviation(D.ES(0.8), W.ConcaveExponential(1)),
    R.MeanDeviation(D.Gini(), W.ConcavePareto(1)),
    R.MeanDeviation(D.ES(0.8), W.PiecewiseLinear([1, 2, 3], [0, 1, 1.6])),
    R.MeanDeviation(D.Expectile(0.8), W.Custom(np.tanh)),
]
ALL = CONVEX + NOT_CONVEX


def samples(seed=0, size=12):
    """Losses with equal probabilities, then with ties, and zero and tiny probabilities."""
    rng = np.random.default_rng(seed)
    yield rng.standard_t(4, size), np.full(size, 1 / size)
    yield rng.integers(-2, 3, size).astype(float), np.full(size, 1 / size)
    weights = np.append([0, 1e-14], rng.random(size - 2))
    yield np.append(50, rng.normal(size=size - 1).round(1)), weights / weights.sum()
