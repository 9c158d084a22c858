"""Payoffs of several assets: baskets, best-of and worst-of."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustopt.core.checks import Labels, as_vector
from robustopt.core.errors import InputError
from robustopt.core.types import FloatArray
from robustopt.payoffs.base import Payoff, as_strike, position_of
from robustopt.payoffs.single import Vanilla, piecewise_linear


class Facets(NamedTuple):
    """j affine functions of d prices; each holds where its ``normals @ S <= offsets``."""

    slopes: FloatArray  # (j, d)
    intercepts: FloatArray  # (j,)
    normals: FloatArray  # (j, rows, d)
    offsets: FloatArray  # (j, rows)
    convex: bool


class JointPayoff(Payoff):
    """A continuous payoff that is affine on each of a few polyhedra."""

    @abstractmethod
    def _facets(self, assets: int) -> Facets:
        """Its affine pieces, which cover all prices."""


def _maximum(slopes: FloatArray, intercepts: FloatArray) -> Facets:
    """The pieces of a maximum of affine functions."""
    normals = slopes[None, :, :] - slopes[:, None, :]
    return Facets(slopes, intercepts, normals, intercepts[:, None] - intercepts[None, :], True)


@dataclass(frozen=True, repr=False)
class Basket(JointPayoff):
    """A call (``sign`` 1) or a put (``sign`` -1) on a weighted sum of prices."""

    weights: tuple[float, ...]
    strike: float
    sign: int
    names: Labels | None = None

    def _bind(self, assets: int, labels: Labels | None) -> Payoff:
        weights = np.array(self.weights)
        if self.names is not None and labels is not None:
            weights = np.zeros(assets)
            np.add.at(weights, [position_of(n, assets, labels) for n in self.names], self.weights)
        if len(weights) != assets:
            raise InputError(
                f"The basket has {len(weights)} weights, but the prices have {assets} column(s): "
                "pass one weight per asset, and prices with a row per scenario."
            )
        bound = replace(self, weights=tuple(weights), names=None)
        if assets > 1:
            return bound
        kink = self.strike / weights[0] if weights[0] else 1.0
        knots = kink + (abs(kink) or 1.0) * np.array([-1.0, 0.0, 1.0])
        return piecewise_linear(knots, bound._value(knots[:, None]))

    def _value(self, prices: FloatArray) -> FloatArray:
        return np.maximum(self.sign * (prices @ np.array(self.weights) - self.strike), 0.0)

    def _facets(self, assets: int) -> Facets:
        slopes = self.sign * np.array([np.zeros(assets), self.weights])
        return _maximum(slopes, np.array([0.0, -self.sign * self.strike]))

    def __repr__(self) -> str:
        weights = ", ".join(f"{weight:g}" for weight in self.weights)
        return f"basket_{'call' if self.sign > 0 else 'put'}([{weights}], {self.strike:.10g})"


@dataclass(frozen=True, repr=False)
class BestOf(JointPayoff):
    """A call on the highest price."""

    strike: float

    def _bind(self, assets: int, labels: Labels | None) -> Payoff:
        return self if assets > 1 else Vanilla(self.strike, 1)

    def _value(self, prices: FloatArray) -> FloatArray:
        return np.maximum(prices.max(axis=1) - self.strike, 0.0)

    def _facets(self, assets: int) -> Facets:
        return _maximum(np.eye(assets + 1, assets), np.append(np.full(assets, -self.strike), 0))

    def __repr__(self) -> str:
        return f"best_of_call({self.strike:.10g})"


@dataclass(frozen=True, repr=False)
class WorstOf(JointPayoff):
    """A call on the lowest price."""

    strike: float

    def _bind(self, assets: int, labels: Labels | None) -> Payoff:
        return self if assets > 1 else Vanilla(self.strike, 1)

    def _value(self, prices: FloatArray) -> FloatArray:
        return np.maximum(prices.min(axis=1) - self.strike, 0.0)

    def _facets(self, assets: int) -> Facets:
        # Asset i is the lowest and above the strike, or it is below the strike.
        unit, strikes = np.eye(assets), np.full(assets, self.strike)
        paying = np.concatenate([unit[:, None] - unit[None, :], -unit[:, None]], axis=1)
        idle = np.concatenate([np.zeros((assets,) * 3), unit[:, None]], axis=1)
        offsets = np.zeros((2 * assets, assets + 1))
        offsets[:, -1] = np.append(-strikes, strikes)
        slopes, intercepts = np.eye(2 * assets, assets), np.append(-strikes, 0 * strikes)
        return Facets(slopes, intercepts, np.concatenate([paying, idle]), offsets, False)

    def __repr__(self) -> str:
        return f"worst_of_call({self.strike:.10g})"


def _basket(weights: Any, strike: float, sign: int) -> Basket:
    weights = pd.Series(weights) if isinstance(weights, Mapping) else weights
    names = tuple(weights.index) if isinstance(weights, pd.Series) else None
    return Basket(tuple(as_vector(weights, "weights").tolist()), as_strike(strike), sign, names)


def basket_call(weights: Any, strike: float) -> Payoff:
    """``max(weights @ S - strike, 0)``.

    ``weights`` are units of each asset. A Series or a mapping is matched to the assets by name,
    and those that it leaves out get no weight.

    >>> basket_call([0.5, 0.5], 100)([[90, 130], [80, 100]])
    array([10.,  0.])
    """
    return _basket(weights, strike, 1)


def basket_put(weights: Any, strike: float) -> Payoff:
    """``max(strike - weights @ S, 0)``, with ``weights`` as in ``basket_call``."""
    return _basket(weights, strike, -1)


def best_of_call(strike: float) -> Payoff:
    """``max(max(S) - strike, 0)``, over all the assets."""
    return BestOf(as_strike(strike))


def worst_of_call(strike: float) -> Payoff:
    """``max(min(S) - strike, 0)``, over all the assets."""
    return WorstOf(as_strike(strike))
