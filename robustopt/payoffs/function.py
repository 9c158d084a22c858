"""Payoffs given as Python functions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustopt.core.checks import as_floats, as_number
from robustopt.core.errors import InputError
from robustopt.core.types import FloatArray
from robustopt.payoffs.base import Payoff


@dataclass(frozen=True, repr=False)
class Function(Payoff):
    """A payoff of which only the values are known, and perhaps a Lipschitz constant."""

    function: Callable[[FloatArray], Any]
    lipschitz: float | None = None

    def _value(self, prices: FloatArray) -> FloatArray:
        given = prices[:, 0] if prices.shape[1] == 1 else prices
        values = as_floats(self.function(given.copy()), f"The result of {self!r}")
        if values.shape not in ((len(prices),), (len(prices), 1)):
            raise InputError(
                f"{self!r} returned shape {values.shape} for {len(prices)} scenarios: it must "
                "return one value for each. Use NumPy functions, or numpy.vectorize."
            )
        values = values.reshape(-1)
        if not np.isfinite(values).all():
            at = int(np.isfinite(values).argmin())
            raise InputError(
                f"{self!r} is {values[at]} at the price {given[at]}. Make it finite there, or "
                "keep prices away from there with Wasserstein(lower=..., upper=...)."
            )
        return values

    def __repr__(self) -> str:
        return f"from_function({getattr(self.function, '__name__', 'f')})"


def from_function(f: Callable[[FloatArray], Any], lipschitz: float | None = None) -> Payoff:
    """A payoff from a vectorised Python function.

    Estimators that stay on the scenarios take it for any number of assets, and are exact. The
    others take it for one asset, interpolate it on a grid, and report the grid's error.

    Parameters
    ----------
    f : callable
        Maps n x d prices to n values. With one asset it gets a flat array.
    lipschitz : float, optional
        A bound on the slope of ``f`` in each price. With it the grid error is proved; without it,
        estimated.

    Examples
    --------
    >>> from_function(lambda s: np.abs(s - 100), lipschitz=1)([90, 105])
    array([10.,  5.])
    """
    if not callable(f):
        raise InputError(f"f must be a function of prices, not {f!r:.60}.")
    return Function(f, None if lipschitz is None else as_number(lipschitz, "lipschitz", at_least=0))


def has_function(payoff: Payoff) -> bool:
    """Whether some term of a payoff is a Python function."""
    return any(isinstance(term, Function) for _, term in payoff._terms())
