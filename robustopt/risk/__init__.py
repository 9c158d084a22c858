"""Risk measures. Each evaluates samples and scipy.stats laws, and the convex ones cvxpy input."""

from robustopt.risk.base import Kusuoka, RiskMeasure
from robustopt.risk.distortion import (
    Distortion,
    DualPower,
    ExponentialSpectral,
    ProportionalHazard,
    Wang,
)
from robustopt.risk.dual import DualForm
from robustopt.risk.entropic import Entropic, EVaR
from robustopt.risk.shortfall import ES, MaxLoss, Mean, Spectral, VaR

__all__ = [
    "ES",
    "Distortion",
    "DualForm",
    "DualPower",
    "EVaR",
    "Entropic",
    "ExponentialSpectral",
    "Kusuoka",
    "MaxLoss",
    "Mean",
    "ProportionalHazard",
    "RiskMeasure",
    "Spectral",
    "VaR",
    "Wang",
]
