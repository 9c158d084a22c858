"""What every payoff can do: take prices, add, and scale."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from robustopt.core.checks import Labels, as_number, as_table
from robustopt.core.errors import InputError
from robustopt.core.types import FloatArray


class Payoff(ABC):
    """A function of terminal prices, closed under ``+``, ``-`` and ``*`` by a number.

    Call it on a number, a flat array of one asset's prices, or a table with a column per asset.
    A number that is added to it is cash.

    Examples
    --------
    >>> from robustopt.payoffs import call
    >>> butterfly = call(95) - 2 * call(100) + call(105)
    >>> butterfly([90, 98, 100, 110])
    array([0., 3., 5., 0.])
    """

    __array_ufunc__ = None  # so that a NumPy number on the left defers to __rmul__

    @abstractmethod
    def _value(self, prices: FloatArray) -> FloatArray:
        """The n values of a bound payoff at n x d prices."""

    def _bind(self, assets: int, labels: Labels | None) -> "Payoff":
        """This payoff with every asset named by its position in a given market."""
        return self

    def _terms(self) -> tuple[tuple[float, "Payoff"], ...]:
        """The weighted payoffs that this one sums."""
        return ((1.0, self),)

    def __call__(self, prices: Any) -> Any:
        if np.ndim(prices) == 0:
            return float(self([prices])[0])
        table = as_table(prices, "prices")
        values = self._bind(table.values.shape[1], table.columns)._value(table.values)
        return values if table.rows is None else pd.Series(values, index=table.rows)

    def __add__(self, other: "Payoff | float") -> "Payoff":
        if isinstance(other, Real):
            cash = as_number(other, "The cash added to a payoff")
            return Combination((*self._terms(), (cash, Cash()))) if cash else self
        if not isinstance(other, Payoff):
            return NotImplemented
        return Combination(self._terms() + other._terms())

    def __mul__(self, factor: float) -> "Payoff":
        if not isinstance(factor, Real):
            return NotImplemented
        factor = as_number(factor, "A payoff's multiplier")
        return Combination(tuple((factor * weight, term) for weight, term in self._terms()))

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Payoff":
        return self * (1 / divisor)

    def __neg__(self) -> "Payoff":
        return self * -1

    def __sub__(self, other: "Payoff | float") -> "Payoff":
        return self + -other

    def __rsub__(self, other: float) -> "Payoff":
        return -self + other


@dataclass(frozen=True, repr=False)
class Cash(Payoff):
    """One unit of money at expiry."""

    def _value(self, prices: FloatArray) -> FloatArray:
        return np.ones(len(prices))

    def __repr__(self) -> str:
        return "cash"


@dataclass(frozen=True, repr=False)
class Combination(Payoff):
    """A weighted sum of payoffs."""

    terms: tuple[tuple[float, Payoff], ...]

    def _terms(self) -> tuple[tuple[float, Payoff], ...]:
        return self.terms

    def _value(self, prices: FloatArray) -> FloatArray:
        total = np.zeros(len(prices))
        for weight, term in self.terms:
            total += weight * term._value(prices)
        return total

    def _bind(self, assets: int, labels: Labels | None) -> Payoff:
        return Combination(tuple((w, term._bind(assets, labels)) for w, term in self.terms))

    def __repr__(self) -> str:
        text = "".join(
            f" {'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g} * '}"
            f"{term!r}"
            for weight, term in self.terms
        )
        return text.removeprefix(" + ").strip() or "0"


def as_payoff(payoff: Any, name: str = "payoff") -> Payoff:
    """Return a payoff, or say how to make one."""
    if isinstance(payoff, Payoff):
        return payoff
    fix = "wrap it in ro.payoffs.from_function" if callable(payoff) else "try ro.payoffs.call(100)"
    raise InputError(f"{name} must be one of ro.payoffs, not {payoff!r:.60}: {fix}.")


def as_strike(strike: Any) -> float:
    """Check a strike. A single asset's ``market.spot``, an array of one number, will do."""
    if isinstance(strike, np.ndarray) and strike.size == 1:
        strike = strike.item()
    return as_number(strike, "strike")


def position_of(asset: Hashable, assets: int, labels: Labels | None) -> int:
    """The column of an asset given by its label or, failing that, by its position."""
    if labels is not None and asset in labels:
        if labels.count(asset) > 1:
            raise InputError(f"Several assets are named {asset!r}: give the position of one.")
        return labels.index(asset)
    if isinstance(asset, Integral) and 0 <= int(asset) < assets:
        return int(asset)
    names = "" if labels is None else f" or one of {list(labels)}"
    raise InputError(
        f"The payoff is on asset {asset!r}, but the prices have {assets} column(s): "
        f"use a position from 0 to {assets - 1}{names}."
    )
