from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import robustopt as ro
from robustopt.stats import estimate_price
from tests.stats.series import fractional_noise

CALL = ro.payoffs.call(1.0)
MARKET = ro.Market(0.05 * np.random.default_rng(0).standard_normal(1000))


@pytest.mark.parametrize("hedge", [ro.superhedge, ro.subhedge])
def test_the_error_matches_prices_that_hedge_each_sample_afresh(hedge):
    population = ro.Market(norm(0, 0.05).ppf((np.arange(20_000) + 0.5) / 20_000))
    truth = hedge(CALL, population, density_bound=3).price
    results = [
        estimate_price(hedge(CALL, ro.Market(returns), density_bound=3))
        for returns in 0.05 * np.random.default_rng(1).standard_normal((100, 600))
    ]
    scatter = np.std([result.value for result in results])
    assert np.mean([result.stderr for result in results]) == pytest.approx(scatter, rel=0.2)
    assert np.mean([r.interval[0] < truth < r.interval[1] for r in results]) >= 0.88


def test_overlapping_returns_are_treated_as_dependent():
    market = ro.Market.from_prices(ro.datasets.sp500(), horizon=21)
    result = ro.superhedge(ro.payoffs.call(2500), market, density_bound=5)
    default = estimate_price(result)
    with pytest.warns(ro.RobustOptWarning, match="look dependent"):
        naive = estimate_price(result, dependence="iid")
    assert (default.dependence, default.value) == ("mixing", result.price)
    assert default.stderr > 2 * naive.stderr


def test_a_price_near_its_floor_is_flagged():
    with pytest.warns(ro.RobustOptWarning, match="value at the forward"):
        estimate_price(ro.subhedge(ro.payoffs.call(1.02), MARKET, density_bound=3))


def test_strong_long_memory_is_flagged():
    market = ro.Market(0.05 * fractional_noise(0.85, 1, 2000)[0])
    with pytest.warns(ro.RobustOptWarning, match="error in the hedge"):
        estimate_price(ro.superhedge(CALL, market, density_bound=5), dependence="long-memory")


def test_a_ball_of_radius_zero_is_no_ball():
    plain = estimate_price(ro.superhedge(CALL, MARKET, risk=ro.risk.ES(0.8)))
    ball = estimate_price(ro.superhedge(CALL, MARKET, density_bound=5, ambiguity=ro.Wasserstein(0)))
    assert ball.interval == pytest.approx(plain.interval, rel=1e-4)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"density_bound": 5, "ambiguity": ro.Wasserstein(0.001)},
        {"ambiguity": ro.Unrestricted()},
        {"penalty": ro.penalties.DensityRatio(0.1)},
    ],
)
def test_other_estimators_are_refused(settings):
    with pytest.raises(ro.UnsupportedError, match="density_bound"):
        estimate_price(ro.superhedge(CALL, MARKET, **settings))


def test_a_price_that_is_not_the_risk_of_its_losses_is_refused():
    result = ro.superhedge(CALL, MARKET, density_bound=5)
    with pytest.raises(ro.UnsupportedError, match="one period"):
        estimate_price(replace(result, price=2 * result.price))
