"""Worst-case distributions and efficient frontiers."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from robustopt.core.checks import as_probabilities, as_vector, labels_of
from robustopt.core.distribution import Distribution
from robustopt.core.errors import InputError
from robustopt.plot.canvas import axes, by_name, expect, finish, literal


def worst_case(
    result: Any, losses: Any = None, *, probabilities: Any = None, ax: Axes | None = None
) -> Axes:
    """Draw the tail of a worst-case distribution beside that of the sample, on a log scale.

    Parameters
    ----------
    result : WorstCase
        From `robustopt.worst_case`.
    losses, probabilities : array of shape (n,), optional
        The sample.
    ax : Axes, optional

    Examples
    --------
    >>> import robustopt as ro
    >>> losses = [-1.0, 0.0, 1.0, 3.0]
    >>> result = ro.worst_case(ro.risk.ES(0.75), losses, ambiguity=ro.Wasserstein(0.5))
    >>> worst_case(result, losses).get_yscale()
    'log'
    """
    expect(result, "ro.worst_case", "value", "distribution")
    if result.distribution is None:
        raise InputError("The worst case is infinite, so it has no distribution to draw.")
    curves = {"worst case": (result.distribution, "C3")}
    if losses is not None:
        values = as_vector(losses, "losses")
        weights = as_probabilities(probabilities, len(values), labels_of(losses))
        curves["sample"] = Distribution(values, weights), "C0"
    ax = axes(ax)
    for name, (distribution, color) in curves.items():
        merged = distribution.merged()
        points, tails = merged.points.ravel(), merged.probabilities[::-1].cumsum()[::-1]
        # The quadrature of a scipy law reaches probabilities of 1e-300 at both ends.
        shown = (tails > 1e-7) & (merged.probabilities.cumsum() > 1e-7)
        points, tails = points[shown], tails[shown]
        steps = np.append(points, points[-1]), np.append(tails, tails[-1] / 2)
        ax.step(*steps, where="pre", color=color, label=name)
    label = f"worst-case risk: {result.value:.4g}"
    ax.axvline(result.value, color="black", ls="--", lw=1, label=label)
    ax.set_yscale("log")
    return finish(ax, "loss", "probability of that loss or more", loc="lower left")


def frontier(result: Any, *, ax: Axes | None = None) -> Axes:
    """Draw expected return against risk along an efficient frontier.

    Parameters
    ----------
    result : Frontier, or dict of them by name
        From `robustopt.efficient_frontier`.
    ax : Axes, optional

    Examples
    --------
    >>> import robustopt as ro
    >>> returns = [[0.02, -0.01], [-0.02, 0.03], [0.01, 0.01]]
    >>> frontier(ro.efficient_frontier(ro.risk.ES(0.9), returns, points=3)).get_ylabel()
    'expected return'
    """
    named = by_name(result, "ro.efficient_frontier", "portfolios", "table")
    ax = axes(ax)
    for name, each in named.items():
        table = each.table.sort_values("expected_return")
        ax.plot(table["risk"], table["expected_return"], marker=".", label=literal(name))
    return finish(ax, "risk", "expected return")
