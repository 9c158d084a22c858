"""Where the scenarios of one asset are best moved, in closed form."""

from typing import NamedTuple

import numpy as np

from robustopt.core.types import FloatArray, IntArray
from robustopt.pricing.models.ball import Ball
from robustopt.pricing.models.program import Program

_SLACK = 1 + 1e-14  # a ball that ends on a strike reaches it, however the sum rounds
_FARTHEST = 1e12  # in radii


class Line(NamedTuple):
    """A loss that is affine on each of some sorted intervals of prices."""

    lower: FloatArray
    upper: FloatArray
    slopes: FloatArray
    intercepts: FloatArray


class Destinations(NamedTuple):
    """For each start: the loss less the cost of getting there, and the price."""

    scores: FloatArray
    prices: FloatArray


def best_destinations(
    starts: FloatArray, line: Line, radius: float, p: float, toll: float
) -> Destinations:
    """Maximise ``loss(y) - toll * (abs(y - x) / radius) ** p`` over y, for sorted starts x.

    The cost is convex, so the best interval never falls as x rises. Solving a coarse subset of the
    starts first therefore narrows the search for the rest, and the work is near-linear.
    """
    pull = np.abs(line.slopes) * radius
    if p == np.inf:
        steps = np.ones(len(pull))
    elif p == 1:
        steps = np.where(pull > toll, np.inf, 0.0)
    else:
        with np.errstate(over="ignore"):
            steps = (pull / (p * max(toll, 1e-300))) ** (1 / (p - 1))
    endless = steps[-1] > _FARTHEST and line.slopes[-1] > 0 and line.upper[-1] == np.inf
    shifts = np.sign(line.slopes) * radius * np.minimum(steps, _FARTHEST)

    def scored(x: FloatArray, cell: IntArray) -> tuple[FloatArray, FloatArray]:
        y = np.minimum(np.maximum(x + shifts[cell], line.lower[cell]), line.upper[cell])
        if p == np.inf:
            cost = np.where(np.abs(y - x) <= radius + x * (_SLACK - 1), 0.0, np.inf)
        else:
            cost = toll * np.minimum(np.abs(y - x) / radius, 1e250 ** (1 / p)) ** p
        return line.slopes[cell] * y + line.intercepts[cell] - cost, y

    count, intervals = len(starts), len(pull)
    stride = 1
    while count // stride * intervals > max(8 * intervals, 8000):
        stride *= 8
    coarse = np.append(np.arange(0, count - 1, stride), count - 1)
    cells = np.zeros(count, dtype=np.intp)
    cells[coarse] = scored(starts[coarse], np.arange(intervals)[:, None])[0].argmax(axis=0)
    while stride > 1:
        known = np.append(cells[: count - 1 : stride], cells[-1])
        stride //= 8
        between = cells[: count - 1 : stride]
        between[:] = np.repeat(known[:-1], 8)[: len(between)]
        # Only between known starts whose intervals differ is there anything to search.
        places = (8 * np.flatnonzero(np.diff(known))[:, None] + np.arange(1, 8)).ravel()
        places = places[places < len(between)]
        if not len(places):
            continue
        rows, ends = places * stride, (known[places // 8], known[places // 8 + 1])
        first, widths = np.minimum(*ends), np.abs(ends[1] - ends[0]) + 1
        offsets = np.cumsum(widths) - widths
        owner = np.repeat(np.arange(len(rows)), widths)
        tried = np.arange(len(owner)) + (first - offsets)[owner]
        scores = scored(starts[rows][owner], tried)[0]
        top = scores == np.maximum.reduceat(scores, offsets)[owner]
        cells[rows] = np.maximum.reduceat(np.where(top, tried, -1), offsets)
    scores, prices = scored(starts, cells)
    return Destinations(np.full(count, np.inf) if endless else scores, prices)


def extreme_prices(program: Program, ball: Ball) -> FloatArray:
    """The lowest and the highest price of each cell that a ball without a budget can reach.

    A loss is affine on a cell, so its maximum over the ball is at one of these.
    """
    cells = program.cells.within(ball.lower, ball.upper)
    lower, upper = cells.lower[:, 0], cells.upper[:, 0]
    if ball.radius < np.inf:
        starts = np.sort(program.prices[:, 0])
        reach = ball.radius * program.market.spot[0]
        first = np.searchsorted((starts + reach) * _SLACK, lower)
        last = np.searchsorted((starts - reach) / _SLACK, upper, side="right") - 1
        met = first <= last
        ends = starts[first[met]] - reach, starts[last[met]] + reach
        lower, upper = (np.clip(end, lower[met], upper[met]) for end in ends)
    prices = np.unique(np.append(lower, upper))
    return prices[np.isfinite(prices), None]
