"""Risk-weighting functions g for `MeanDeviation`, which is ``E L + g(D(L))``."""

from robustopt.risk.weightings import (
    ConcaveExponential,
    ConcavePareto,
    ConvexExponential,
    ConvexPareto,
    Custom,
    Linear,
    PiecewiseLinear,
    Weighting,
)

__all__ = [
    "ConcaveExponential",
    "ConcavePareto",
    "ConvexExponential",
    "ConvexPareto",
    "Custom",
    "Linear",
    "PiecewiseLinear",
    "Weighting",
]
