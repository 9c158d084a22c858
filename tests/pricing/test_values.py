"""Figures that were computed from the definitions by other means."""

import numpy as np
import pytest

import robustopt as ro
from robustopt.payoffs import call, digital_call
from tests.pricing.reference import PAYOFFS, SIX, check_measure

W = ro.Wasserstein
TABLE = [
    ({}, (0.0444444, 0.04, 0.5555556), 1e-7),
    ({"ambiguity": W(0.005, p=np.inf)}, (0.0469737, 0.045, 0.5833333), 1e-7),
    ({"ambiguity": W(0), "density_bound": 2}, (0.0352381, 0.0319048, 0.3333333), 1e-7),
    ({"risk": ro.risk.ES(0.5)}, (0.0352381, 0.0319048, 0.3333333), 1e-7),
    ({"ambiguity": W(0.002), "density_bound": 2}, (0.0375238, 0.0364762, 0.5333333), 1e-7),
    ({"ambiguity": W(0.002, p=2), "density_bound": 2}, (0.036708, 0.034787, 0.353333), 1e-6),
    ({"ambiguity": W(0.3), "density_bound": 4}, (0.6466667, 0.05, 0.9523810), 1e-7),
    ({"ambiguity": ro.Unrestricted()}, (1, 0.05, 0.9523810), 1e-7),
]


@pytest.mark.parametrize("method", ["refined", "direct"])
@pytest.mark.parametrize(("arguments", "prices", "tol"), TABLE)
def test_six_point_table(arguments, prices, tol, method):
    for payoff, price in zip(PAYOFFS, prices, strict=True):
        result = ro.superhedge(payoff, SIX, method=method, **arguments)
        assert result.price == pytest.approx(price, abs=tol)
        check_measure(result)


def test_six_point_subhedges():
    prices = [ro.subhedge(payoff, SIX).price for payoff in PAYOFFS]
    assert prices == pytest.approx([0.005, 0, 0], abs=1e-9)


@pytest.mark.parametrize("method", ["refined", "direct"])
@pytest.mark.parametrize(
    ("weight", "price"), [(1, 0.5555556), (0.3, 0.5623154), (0.1, 0.6539714), (0.01, 0.8363928)]
)
def test_six_point_density_ratio(weight, price, method):
    penalty = ro.penalties.DensityRatio(weight)
    result = ro.superhedge(digital_call(1.05), SIX, penalty=penalty, method=method)
    assert result.price == pytest.approx(price, abs=1e-7)
    check_measure(result)


@pytest.mark.parametrize(
    ("arguments", "price"),
    [
        ({}, 333.8167),
        ({"density_bound": 20}, 160.5904),
        ({"density_bound": 20, "ambiguity": W(0.001)}, 187.3963),
    ],
)
def test_sp500_call(arguments, price):
    market = ro.Market.from_prices(ro.datasets.sp500(), horizon=21)
    assert market.returns.shape == (5010, 1)
    result = ro.superhedge(call(2500), market, **arguments)
    assert result.price == pytest.approx(price, abs=5e-5)
    check_measure(result)


@pytest.mark.parametrize("strike", [20, 50, 54, 90, 100, 130, 300])
@pytest.mark.parametrize("std", [0.05, 0.3])
def test_the_moment_price_of_a_call_is_los_bound(strike, std):
    market = ro.Market([-0.1, 0.1], spot=98, forward=100, discount=0.99)
    f, v = 100, 98 * std
    if strike >= (f**2 + v**2) / (2 * f):
        bound = (f - strike + np.hypot(v, f - strike)) / 2
    else:
        bound = f - strike * f**2 / (f**2 + v**2)
    result = ro.superhedge(call(strike), market, ambiguity=ro.Moments(std=std))
    assert result.price == pytest.approx(0.99 * bound, abs=1e-5)
    check_measure(result)
    spread = result.measure.probabilities @ (result.measure.points[:, 0] - f) ** 2
    assert np.sqrt(spread) == pytest.approx(v, rel=1e-6)


def test_the_moment_price_of_a_basket_is_that_of_its_own_variance():
    cov, weights = np.array([[0.01, -0.004], [-0.004, 0.02]]), np.array([0.3, 0.7])
    market = ro.Market([[0.1, 0.1], [-0.1, -0.1]])
    payoff = ro.payoffs.basket_call(weights, 1.02)
    result = ro.superhedge(payoff, market, ambiguity=ro.Moments(cov=cov))
    bound = (-0.02 + np.sqrt(weights @ cov @ weights + 0.02**2)) / 2
    assert result.price == pytest.approx(bound, abs=1e-7)
    centred = result.measure.points - 1
    assert centred.T * result.measure.probabilities @ centred == pytest.approx(cov, abs=1e-7)
    assert not result.certificate.note


def test_the_moment_price_of_a_digital_is_cantellis_bound():
    result = ro.superhedge(digital_call(1.05), SIX, ambiguity=ro.Moments(std=0.1))
    assert result.price == pytest.approx(0.01 / (0.01 + 0.05**2), abs=1e-7)
