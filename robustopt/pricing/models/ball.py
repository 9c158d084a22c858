"""The measures that a Wasserstein ball allows, as plans that reweight and move the scenarios.

A mixture of ES levels splits the probability into tiers, each with a fixed mass and a constant
density. A plan assigns every scenario's probability to tiers and destinations. The moved sample
must lie in the ball, and the pricing measure is the moved sample times the densities.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from robustopt.core.types import FloatArray, IntArray
from robustopt.pricing.models.program import Program, Witness


class Tiers(NamedTuple):
    """Increasing densities, and the probability that carries each."""

    densities: FloatArray
    masses: FloatArray


def tiers_of(levels: FloatArray, weights: FloatArray) -> Tiers:
    """The tiers of a mixture of ES at levels below 1."""
    levels, weights = np.asarray(levels, dtype=float), np.asarray(weights, dtype=float)
    levels, weights = levels[weights > 0], weights[weights > 0]
    edges, tier = np.unique(np.append(0.0, levels), return_inverse=True)
    steps = np.bincount(tier[1:], weights / (1 - levels), len(edges))
    return Tiers(np.cumsum(steps), np.diff(edges, append=1.0))


class Plan(NamedTuple):
    """Parcels of probability: their mixture, tier, scenario, mass and destination."""

    block: IntArray
    tier: IntArray
    source: IntArray
    mass: FloatArray
    points: FloatArray

    def at(self, index: Any) -> "Plan":
        return Plan._make(field[index] for field in self)

    @classmethod
    def joined(cls, plans: list["Plan"]) -> "Plan":
        return cls(*(np.concatenate(field) for field in zip(*plans, strict=True)))


@dataclass(frozen=True)
class Ball:
    """Where probability may go, and at what cost.

    Attributes
    ----------
    radius : float
        In returns. Zero holds the scenarios in place; infinity frees them.
    lower, upper : array of shape (d,)
        The support, in prices.
    blocks : tuple of Tiers
        The risk measure is the largest of these mixtures. With none it is the maximum loss.
    toll : float, optional
        If given, there is no budget: a mean cost of ``radius ** p`` is charged this much value.
    """

    radius: float
    p: float
    norm: float
    lower: FloatArray
    upper: FloatArray
    blocks: tuple[Tiers, ...] = ()
    toll: float | None = None

    @property
    def budgeted(self) -> bool:
        """Whether the ball limits the mean cost of a plan, and not each parcel's distance."""
        return self.toll is None and self.p < np.inf and 0 < self.radius < np.inf

    def distances(self, program: Program, plan: Plan) -> FloatArray:
        """How far each parcel travels, in radii."""
        shifts = (plan.points - program.prices[plan.source]) / program.market.spot
        return np.linalg.norm(shifts, self.norm, axis=1) / (self.radius or 1.0)

    def densities(self, plan: Plan) -> FloatArray:
        """The density of each parcel."""
        densities = np.ones(len(plan.mass))
        for block, tiers in enumerate(self.blocks):
            densities[plan.block == block] = tiers.densities[plan.tier[plan.block == block]]
        return densities

    def witness(self, program: Program, plan: Plan) -> Witness:
        """The pricing measure of a plan, with the plan checked against the definition."""
        distances = self.distances(program, plan)
        errors = [0.0]
        costs = np.zeros(len(distances))
        if self.p == np.inf:  # a distance is known only to the rounding of the prices
            errors.append(distances.max() - 1 - 1e-13 / (self.radius or 1.0))
        else:
            costs = (plan.mass ** (1 / self.p) * distances) ** self.p
        for block, tiers in enumerate(self.blocks):
            own = plan.block == block
            share = plan.mass[own].sum()
            sent = np.bincount(plan.source[own], plan.mass[own], len(program.probabilities))
            tiered = np.bincount(plan.tier[own], plan.mass[own], len(tiers.masses))
            errors.append(np.abs(sent - share * program.probabilities).sum())
            errors.append(np.abs(tiered - share * tiers.masses) @ tiers.densities)
            if self.budgeted:
                errors.append((costs[own].sum() - share) / self.p)
        weights = plan.mass * self.densities(plan)
        errors.append(abs(weights.sum() - 1))
        held = weights > 0
        penalty = (self.toll or 0.0) * costs.sum()
        shares = tuple(np.bincount(plan.block, plan.mass, len(self.blocks)))
        return Witness(
            plan.points[held], weights[held] / weights.sum(), penalty, max(errors), shares
        )
