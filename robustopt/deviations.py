"""Deviation measures. Each is callable like a risk measure, and is a part of `MeanDeviation`."""

from robustopt.risk.deviations import (
    ES,
    Deviation,
    Distortion,
    Expectile,
    Gini,
    InterESRange,
    InterExpectileRange,
    UpperRange,
)
from robustopt.risk.moments import HalfAbsolute, SemiStd, Std, UpperMoment

__all__ = [
    "ES",
    "Deviation",
    "Distortion",
    "Expectile",
    "Gini",
    "HalfAbsolute",
    "InterESRange",
    "InterExpectileRange",
    "SemiStd",
    "Std",
    "UpperMoment",
    "UpperRange",
]
