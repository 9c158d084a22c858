"""Adversaries that choose probabilities on given points."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from robustopt.core.types import FloatArray, IntArray
from robustopt.pricing.models.master import Columns, Response
from robustopt.pricing.models.program import Program, Witness

#: Maps losses to ``(q, penalty)`` with ``risk(y) >= q @ y - penalty`` for all y, equal there.
Tangent = Callable[[FloatArray], tuple[FloatArray, float]]


class _Mixtures:
    """Columns are whole measures, so the one row says that their weights sum to 1."""

    lower = upper = np.ones(1)
    start = np.zeros(1)

    def opening(self) -> list[Columns]:
        return []


class AnyWeights(_Mixtures):
    """Every measure on finitely many points: the maximum loss. Few points are ever active.

    ``points`` are the scenarios by default. With ``ray``, one asset may also send a vanishing mass
    towards an infinite price.
    """

    smoothing = 0.0

    def __init__(
        self, program: Program, points: FloatArray | None = None, ray: bool = False
    ) -> None:
        self.program, self.ray = program, ray
        if points is None:
            self.points, self.values, self.gains = program.prices, program.values, program.gains
        else:
            self.points = points
            self.values, self.gains = program.values_at(points), program.gains_at(points)
        self.batch = 8 * (self.gains.shape[1] + 1)

    def opening(self) -> list[Columns]:
        if not self.ray:
            return []
        slopes = self.program.cells.slopes[-1, :, 0] * self.program.unit[0]
        return [Columns(slopes[:1], np.append(slopes[1:], 0)[None], self._far)]

    def respond(self, position: FloatArray, duals: FloatArray) -> Response:
        endless = False
        if self.ray:
            position, endless = rounded_up(self.program, position, 0.0)
        losses = self.values - self.gains @ position
        worst = self._largest(losses)
        return Response(
            position, np.inf if endless else losses[worst].max(), [self._columns(worst)]
        )

    def witness(self, parts: list[Any]) -> Witness:
        points, weights = (np.concatenate(side) for side in zip(*parts, strict=True))
        far = np.isinf(points[:, 0])
        held = ~far & (weights > 0)
        prices, mass = points[held], weights[held] / weights[held].sum()
        if weights[far].any():
            prices, mass, _ = send_far(self.program, prices, mass, weights[far].sum())
        return Witness(prices, mass)

    def _largest(self, losses: FloatArray) -> IntArray:
        if len(losses) <= self.batch:
            return np.arange(len(losses))
        # The largest of each stretch are spread out, and so more useful than the largest of all.
        stretches = losses[: len(losses) // self.batch * self.batch].reshape(self.batch, -1)
        starts = np.arange(self.batch) * stretches.shape[1]
        return np.unique(np.append(starts + stretches.argmax(axis=1), losses.argmax()))

    def _columns(self, chosen: IntArray) -> Columns:
        matrix = np.column_stack([self.gains[chosen], np.ones(len(chosen))])
        return Columns(self.values[chosen], matrix, lambda weights: (self.points[chosen], weights))

    def _far(self, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        return np.full((1, 1), np.inf), weights * self.program.unit[0]


def rounded_up(program: Program, position: FloatArray, slope: float) -> tuple[FloatArray, bool]:
    """Round one asset's hedge up, so that past the last knot the loss has at most this slope.

    The flag says that rounding is not enough.
    """
    slopes = program.cells.slopes[-1, :, 0]
    excess = (slopes[0] - slopes[1:] @ position - slope) * program.unit[0]
    if 0 < excess < 1e-7:
        position = np.append(position[0] + excess + 1e-14, position[1:])
    return position, bool(excess >= 1e-7)


def send_far(
    program: Program, prices: FloatArray, mass: FloatArray, moment: float, atom: int | None = None
) -> tuple[FloatArray, FloatArray, int]:
    """Add ``moment`` to one asset's mean price by moving part of an atom beyond every knot.

    The supremum is approached as the part shrinks. It is attained if the atom, the highest by
    default, already lies beyond the knots. The part is appended; the atom's index is returned too.
    """
    atom = int(prices.argmax()) if atom is None else atom
    cells, part, start = program.cells, mass[atom], prices[[atom]]
    if start[0, 0] < cells.lower[-1, 0]:
        here = np.append(program.values_at(start), program.gains_at(start))
        error = np.abs(cells.slopes[-1] @ start[0] + cells.intercepts[-1] - here).max()
        part = min(part, 1e-9 / max(error, 1), moment / (cells.lower[-1, 0] - start[0, 0]) / 2)
    mass = np.append(mass, part)
    mass[atom] -= part
    return np.vstack([prices, prices[atom] + moment / part]), mass, atom


class Densities(_Mixtures):
    """The dual set of a convex risk measure on the scenarios, known through its tangents."""

    smoothing = 0.6

    def __init__(self, program: Program, tangent: Tangent) -> None:
        self.program, self.tangent = program, tangent

    def respond(self, position: FloatArray, duals: FloatArray) -> Response:
        weights, penalty = self._tangent_at(position)
        value, gains = weights @ self.program.values - penalty, weights @ self.program.gains
        column = Columns(np.array([value]), np.append(gains, 1)[None], partial(_pair, position))
        return Response(position, float(value - gains @ position), [column])

    def witness(self, parts: list[Any]) -> Witness:
        # The penalty is convex, so that of the mixture is at most the mixed penalties.
        mixed, penalty = np.zeros(len(self.program.values)), 0.0
        total = sum(share for _, share in parts)
        for position, share in parts:
            tangent = self._tangent_at(position)
            mixed += share / total * tangent[0]
            penalty += share / total * tangent[1]
        return on_sample(self.program, mixed, penalty)

    def _tangent_at(self, position: FloatArray) -> tuple[FloatArray, float]:
        return self.tangent(self.program.values - self.program.gains @ position)


def _pair(position: FloatArray, weights: FloatArray) -> tuple[FloatArray, float]:
    return position, weights[0]


def on_sample(program: Program, weights: FloatArray, penalty: float) -> Witness:
    """The witness that puts these weights on the scenarios."""
    held = weights != 0
    total = weights[held].sum()
    return Witness(program.prices[held], weights[held] / total, penalty, abs(total - 1))
