"""Penalties on a martingale measure's distance from history, for ``superhedge(penalty=...)``."""

from robustopt.pricing.penalties import ChiSquare, DensityRatio, Penalty, RelativeEntropy, Transport

__all__ = ["ChiSquare", "DensityRatio", "Penalty", "RelativeEntropy", "Transport"]
