from functools import partial

import numpy as np
import pandas as pd
import pytest

import robustopt as ro

STEPS = np.random.default_rng(0).normal(0, 0.02, (70, 2))
FRAME = pd.DataFrame(
    100 * np.exp(STEPS.cumsum(axis=0)), pd.bdate_range("2020-01-01", periods=70), ["A", "B"]
)
PRICES = FRAME["A"]


@pytest.mark.parametrize(
    ("horizon", "step", "discount"), [(1, None, 1), (2, None, 0.999), (2, 3, 1)]
)
def test_a_plug_in_hedge_is_the_chord_between_the_extreme_past_returns(horizon, step, discount):
    table = ro.studies.hedge_test(
        ro.payoffs.call, PRICES, window=20, horizon=horizon, step=step, discount=discount
    )
    returns = PRICES.pct_change(horizon)
    past = returns.rolling(20).agg(["min", "max"]).assign(next=returns.shift(-horizon), spot=PRICES)
    past = past.dropna().iloc[:: step or horizon]
    slope = past["spot"] * past["max"] / (past["max"] - past["min"])
    portfolio = slope * (past["next"] - past["min"])
    assert table["start"].tolist() == past.index.tolist()
    assert table["end"].tolist() == (past.index + pd.offsets.BDay(horizon)).tolist()
    price = discount * slope * (1 / discount - 1 - past["min"])
    np.testing.assert_allclose(table["price"], price, atol=1e-6)
    np.testing.assert_allclose(table["portfolio"], portfolio, atol=1e-6)
    shortfall = (past["spot"] * past["next"].clip(lower=0) - portfolio).clip(lower=0)
    np.testing.assert_allclose(table["shortfall"], shortfall, atol=1e-6)
    record = (past["next"] > past["max"]) | (past["next"] < past["min"])
    assert record.any()
    assert (table["shortfall"] > 0).tolist() == record.tolist()


@pytest.mark.parametrize("units", [1e-6, 1e6])
def test_a_payoff_that_can_be_replicated_never_falls_short(units):
    forward = ro.payoffs.call(0) - 90 * units
    sides = {"seller": ro.superhedge, "buyer": ro.subhedge}
    table = ro.studies.hedge_test(forward, PRICES * units, estimator=sides, window=30, step=5)
    assert (table["shortfall"] == 0).all()
    np.testing.assert_allclose(table["payoff"], (PRICES[table["end"]] - 90) * units)


def test_the_buyer_falls_short_when_the_payoff_is_below_the_portfolio():
    prices = [100, 110, 99, 99]
    table = ro.studies.hedge_test(ro.payoffs.call, prices, estimator=ro.subhedge, window=2)
    assert table["shortfall"].tolist() == pytest.approx([4.95])


def test_a_policy_replicates_in_a_binomial_market_and_fails_outside_it():
    prices = 100 * np.cumprod([1, 1.1, 0.9, 1.1, 1.1])
    table = ro.studies.hedge_test(ro.payoffs.call, prices, window=2, periods=2)
    assert table[["start", "end"]].to_numpy().tolist() == [[2, 4]]
    figures = ["price", "payoff", "portfolio", "shortfall"]
    assert table.loc[0, figures].tolist() == pytest.approx([20.79 / 4, 20.79, 20.79, 0])
    # After the fall the call is worthless in the model, and unhedged when the price leaps.
    leap = ro.studies.hedge_test(ro.payoffs.call, [100, 110, 99, 89.1, 120], window=2, periods=2)
    assert leap["shortfall"].tolist() == pytest.approx([21])


def test_an_american_put_is_settled_when_it_is_exercised():
    def put(spot):
        return ro.payoffs.american(ro.payoffs.put(spot))

    prices = [100, 110, 99, 89.1, 98.01]
    table = ro.studies.hedge_test(put, prices, window=2, periods=2, discount=0.98)
    assert table.loc[0, ["payoff", "portfolio"]].tolist() == pytest.approx([9.9, 9.9])


def test_periods_hidden_in_the_estimator_are_refused():
    estimator = partial(ro.superhedge, periods=2)
    with pytest.warns(ro.RobustOptWarning, match="Pass periods to hedge_test"):
        ro.studies.hedge_test(ro.payoffs.call, [100, 110, 99, 99], estimator=estimator, window=2)


def test_several_assets_are_named_and_the_file_knows_the_payoff(tmp_path):
    study = partial(ro.studies.hedge_test, prices=FRAME, window=40, step=10, file=tmp_path / "f")
    table = study(lambda spot: ro.payoffs.put(spot["B"], asset="B"))
    fall = FRAME["B"][table["start"]].to_numpy() - FRAME["B"][table["end"]].to_numpy()
    np.testing.assert_allclose(table["payoff"], fall.clip(0))
    with pytest.raises(ro.InputError, match="differs: code"):
        study(lambda spot: ro.payoffs.call(spot["B"], asset="B"))


def test_a_window_with_an_arbitrage_is_counted_as_failed():
    with pytest.warns(ro.RobustOptWarning, match="ArbitrageError"):
        table = ro.studies.hedge_test(ro.payoffs.call, [100, 105, 115.5, 103.95, 124.74], window=2)
    summary = ro.studies.shortfall_summary(table).loc["estimate"]
    assert summary[["hedges", "failed", "short", "frequency"]].tolist() == [1, 1, 1, 1]


def test_the_summary():
    table = pd.DataFrame(
        {"estimator": [*"bbbba"], "price": [1, 2, 3, 6, 9], "shortfall": [0, 1, 0, 3, 0]}
    )
    summary = ro.studies.shortfall_summary(table)
    assert summary.loc["b"].tolist() == [4, 0, 2, 0.5, 2, 3, 3]
    assert summary.loc["a"].tolist() == [1, 0, 0, 0, 0, 0, 9]


def test_bad_input():
    with pytest.raises(ro.InputError, match="need 71 prices, not 70"):
        ro.studies.hedge_test(ro.payoffs.call, PRICES, window=61, horizon=5)
    with pytest.raises(ro.InputError, match="payoff must be"):
        ro.studies.hedge_test(100, PRICES, window=20)
    with pytest.raises(ro.InputError, match="hedge_test"):
        ro.studies.shortfall_summary(FRAME)
