"""Superhedging and subhedging prices."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from robustopt.ambiguity.sets import AmbiguitySet, as_ambiguity
from robustopt.core.checks import as_count, as_number
from robustopt.core.distribution import Distribution
from robustopt.core.errors import InputError, UnsupportedError
from robustopt.payoffs.base import Payoff, as_payoff
from robustopt.payoffs.function import has_function
from robustopt.pricing.engine import hedge
from robustopt.pricing.estimators import Estimator, OnSample, estimator_over
from robustopt.pricing.grid import hedge_on_grid
from robustopt.pricing.market import Market, as_market
from robustopt.pricing.measure import as_penalty
from robustopt.pricing.penalties import Penalty
from robustopt.pricing.program import program_of
from robustopt.pricing.result import PriceResult
from robustopt.risk.base import RiskMeasure, as_measure
from robustopt.risk.shortfall import ES, MaxLoss
from robustopt.solving.solvers import Settings


def superhedge(
    payoff: Any,
    market: Market,
    *,
    ambiguity: AmbiguitySet | None = None,
    density_bound: float | None = None,
    risk: RiskMeasure | None = None,
    penalty: Penalty | None = None,
    periods: int = 1,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    tol: float = 1e-6,
    method: str = "refined",
) -> Any:
    """The least capital from which trading covers a payoff (Obłój and Wiesel, 2021).

    It is the minimum over hedges of the worst case, over ``ambiguity``, of the ``risk`` of the
    discounted payoff less the hedge's gains. With no options it is the plug-in price, which covers
    the payoff in every scenario.

    Parameters
    ----------
    payoff : Payoff
    market : Market
    ambiguity : Wasserstein, Moments or Unrestricted, optional
        Radii and moments are in returns. A ball of finite order needs a density bound or a risk.
    density_bound : float, optional
        The largest density k of a martingale measure. It stands for ``risk=ES(1 - 1 / k)``.
    risk : RiskMeasure, optional
        Any convex measure; with a ball, ES, Spectral or Kusuoka. The maximum loss by default.
    penalty : Penalty, optional
        In place of the three above.
    periods : int
        The number of periods to expiry, each like the market's. One asset only.
    solver : str, optional
        Any solver that cvxpy has. It is never replaced by another.
    solver_options : dict, optional
        Passed to that solver.
    tol : float
        The largest gap of the certificate, relative to its ``scale``.
    method : "refined" or "direct"
        Grow small models, or solve one model of all the scenarios.

    Returns
    -------
    PriceResult
        Or a PolicyResult, for several periods or a payoff that depends on the path.

    Raises
    ------
    ArbitrageError
        If no price exists. It holds the strategy.
    SolverError
        If no answer passes the check.

    Examples
    --------
    >>> import robustopt as ro
    >>> market = ro.Market([-0.1, 0.02, 0.1], spot=100)
    >>> result = ro.superhedge(ro.payoffs.call(100), market)
    >>> round(result.price, 6), result.hedge.round(6)
    (5.0, array([0.5]))
    """
    settings = Settings(solver, tol, method, solver_options)
    return _price(1, payoff, market, ambiguity, density_bound, risk, penalty, periods, settings)


def subhedge(
    payoff: Any,
    market: Market,
    *,
    ambiguity: AmbiguitySet | None = None,
    density_bound: float | None = None,
    risk: RiskMeasure | None = None,
    penalty: Penalty | None = None,
    periods: int = 1,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    tol: float = 1e-6,
    method: str = "refined",
) -> Any:
    """The most that a buyer can pay for a payoff and still cover it by trading.

    It is minus the superhedging price of minus the payoff, and takes the arguments of `superhedge`.
    The result's hedge is the portfolio that stays below the payoff.

    Examples
    --------
    >>> import robustopt as ro
    >>> round(ro.subhedge(ro.payoffs.call(100), ro.Market([-0.1, 0.0, 0.1], spot=100)).price, 6)
    0.0
    """
    settings = Settings(solver, tol, method, solver_options)
    return _price(-1, payoff, market, ambiguity, density_bound, risk, penalty, periods, settings)


def _price(
    side: int,
    payoff: Any,
    market: Market,
    ambiguity: AmbiguitySet | None,
    density_bound: float | None,
    risk: RiskMeasure | None,
    penalty: Penalty | None,
    periods: int,
    settings: Settings,
) -> Any:
    market = as_market(market)
    if penalty is not None and any(x is not None for x in (ambiguity, density_bound, risk)):
        raise UnsupportedError(
            "A penalty takes the place of ambiguity, density_bound and risk. Pass it alone, or "
            "combine the parts yourself with ro.PricingMeasure."
        )
    risk = chosen_risk(risk, density_bound)
    if penalty is not None:
        estimator = as_penalty(penalty)._estimator(market)
    elif ambiguity is None:
        estimator = OnSample(risk)
    else:
        estimator = estimator_over(as_ambiguity(ambiguity), risk, market)
    if as_count(periods, "periods") > 1:
        raise UnsupportedError("periods")
    payoff = as_payoff(payoff)
    return PriceResult(
        side="superhedge" if side > 0 else "subhedge",
        estimator=estimator.name,
        payoff=payoff,
        market=market,
        risk=risk,
        ambiguity=ambiguity,
        penalty=penalty,
        **_figures(estimator, payoff, market, side, settings),
    )


def chosen_risk(risk: RiskMeasure | None, density_bound: float | None) -> RiskMeasure:
    """The risk measure that the arguments stand for, scaled to move one for one with cash."""
    if density_bound is not None:
        if risk is not None:
            raise InputError("density_bound=k stands for risk=ES(1 - 1 / k): pass one of the two.")
        return ES(1 - 1 / as_number(density_bound, "density_bound", at_least=1, finite=False))
    if risk is None:
        return MaxLoss()
    as_measure(risk)._require_convex("hedging price")
    if risk._cash <= 0:
        raise UnsupportedError(
            f"No capital offsets {risk!r}, which ignores cash. Add Mean() to a deviation."
        )
    return risk if abs(risk._cash - 1) < 1e-12 else risk * (1 / risk._cash)


def _figures(
    estimator: Estimator, payoff: Payoff, market: Market, side: int, settings: Settings
) -> dict[str, Any]:
    """Solve, and return the fields of the result that depend on it, in the user's units."""
    assets = len(market.spot)
    bound = payoff._bind(assets, market.assets)
    if estimator.reach is not None and assets == 1 and has_function(bound):
        program, hedged = hedge_on_grid(estimator, bound, market, side, settings)
    else:
        program = program_of(bound, market, reach=estimator.reach, side=side)
        hedged = hedge(estimator, program, settings)

    certificate, money = hedged.certificate, side * program.money
    price = certificate.upper if hedged.price is None else hedged.price
    error = max(certificate.upper - price, price - certificate.lower)
    certificate = replace(certificate, lower=min(certificate.lower, price))  # rounding may cross
    points, weights = hedged.witness[:2]
    measure = None
    if weights.min() > -1e-9:
        measure = Distribution(points, np.maximum(weights, 0), market.assets).merged()
    units = side * hedged.position * program.scale / program.unit + 0.0
    return {
        "price": float(price * money) + 0.0,
        "hedge": units[:assets],
        "option_positions": units[assets:],
        "measure": measure,
        "certificate": certificate._times(money),
        "radius_sensitivity": None if hedged.sensitivity is None else hedged.sensitivity * money,
        "grid_error": 0.0 if hedged.price is None else float(error * program.money),
    }
