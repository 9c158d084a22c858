"""A payoff with its hedges and scenarios."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from robustopt.core.errors import InputError
from robustopt.plot.canvas import GREY, axes, expect, finish, literal


def hedge(result: Any, *, ax: Axes | None = None) -> Axes:
    """Draw a payoff, the value at expiry of its hedge, and a histogram of the scenarios.

    For one result, dots mark its worst-case martingale measure. With several assets, each
    scenario is a point of hedge against payoff.

    Parameters
    ----------
    result : PriceResult, EstimatorComparison, or dict of PriceResult by name
        One-period prices of one payoff in one market.
    ax : Axes, optional

    Examples
    --------
    >>> import robustopt as ro
    >>> result = ro.superhedge(ro.payoffs.call(1), ro.Market([-0.1, 0.0, 0.08]))
    >>> hedge(result).get_ylabel()
    'value at expiry'
    """
    results = _by_name(result)
    first = next(iter(results.values()))
    market, ax = first.market, axes(ax)
    labels = [literal(f"{name}: {each.price:.5g}") for name, each in results.items()]
    if market.prices.shape[1] > 1:
        payoffs = first.payoff._bind(len(market.spot), market.assets)(market.prices)
        for label, each in zip(labels, results.values(), strict=True):
            ax.plot(payoffs, each.portfolio_value(market.prices), ".", ms=3, label=label)
        ax.axline((payoffs.mean(),) * 2, slope=1, color="black", label="payoff")
        return finish(ax, "payoff in each scenario", "value at expiry", repr(first.payoff))

    scenarios = market.prices[:, 0]
    low, high = min(scenarios.min(), market.spot[0]), max(scenarios.max(), market.spot[0])
    margin = 0.15 * (high - low or high)
    grid = np.linspace(max(low - margin, 0), high + margin, 2001)
    masses, edges = np.histogram(scenarios, bins=70, weights=market.probabilities)
    heights = 0.22 * masses / masses.max()
    ax.stairs(heights, edges, fill=True, color=GREY, transform=ax.get_xaxis_transform())
    ax.patches[-1].set_label("scenarios")
    ax.plot(grid, first.payoff._bind(1, market.assets)(grid), color="black", lw=2.5, label="payoff")
    for i, (label, each) in enumerate(zip(labels, results.values(), strict=True)):
        ax.plot(grid, each.portfolio_value(grid), lw=1.3, ls="--" if i % 2 else "-", label=label)
    if len(results) == 1:
        points, weights = first.measure.points, first.measure.probabilities
        values = first.payoff._bind(1, market.assets)(points)
        ax.scatter(points, values, 6 + 150 * weights, "C3", zorder=3, label="worst-case measure")
    ax.set_xlim(grid[0], grid[-1])
    return finish(ax, "price at expiry", "value at expiry", f"{first.payoff!r} and its hedge")


def _by_name(result: Any) -> Mapping[Any, Any]:
    results = getattr(result, "results", result)
    if not isinstance(results, Mapping) or not results:
        results = {getattr(result, "estimator", ""): result}
    for each in results.values():
        expect(each, "a one-period ro.superhedge", "portfolio_value", "market", "measure")
    if len({repr(each.payoff) for each in results.values()}) > 1:
        raise InputError("These results are for different payoffs. Plot each on axes of its own.")
    return results
