"""Small linear models that bound a convex function from below, and grow until they are exact."""

from dataclasses import dataclass


class SmallModel:
    """How a function is approximated from below."""


@dataclass(frozen=True)
class Tail(SmallModel):
    """Expected Shortfall at ``level``, with the scenarios far from the VaR merged."""

    level: float


@dataclass(frozen=True)
class Largest(SmallModel):
    """The largest entry of positive probability, among those that have been the largest."""


@dataclass(frozen=True)
class Cuts(SmallModel):
    """Any convex function, as the largest of its tangents."""
