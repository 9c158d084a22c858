"""Inputs that must give a named error, or the same answer in any unit, in every study."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import robustopt as ro

ES = ro.risk.ES(0.9)
RETURNS = pd.DataFrame(np.random.default_rng(0).normal(0, 0.01, (20, 5)), columns=[*"ABCDE"])
PRICES = 100 * (1 + RETURNS["A"]).cumprod()


def validate(returns=RETURNS, **options):
    return ro.studies.radius_from_cross_validation(ES, returns, radii=[1e-3], folds=2, **options)


def test_a_gap_is_named_in_an_error_or_in_the_rows_that_it_spoils():
    short = RETURNS.assign(B=RETURNS["B"].where(RETURNS.index >= 18))
    for rule in validate, ro.studies.radius_from_rate, ro.studies.radius_from_bootstrap:
        with pytest.raises(ro.InputError, match="NaN in row 0, column 'B'"):
            rule(short)
    with pytest.warns(ro.RobustOptWarning, match="NaN in row 0, column 'B'"):
        assert ro.studies.rolling(ES, short, window=10)["error"].notna().all()
    with pytest.warns(ro.RobustOptWarning, match="1 of 5 rows failed.*NaN in row 19"):
        ro.studies.hedge_test(ro.payoffs.call, PRICES.where(PRICES.index < 19), window=14)


def test_a_fit_that_has_no_answer_is_never_a_radius():
    with pytest.raises(ro.InfeasibleError, match=r"<= 0\.1"):
        validate(constraints=lambda w: [cp.sum(w) == 1, w <= 0.1])
    with pytest.raises(ro.SolverError):
        validate(solver="SCS", solver_options={"max_iters": 20})


def test_twin_and_constant_assets_outnumber_the_rows():
    choice = validate(RETURNS.assign(twin=RETURNS["A"], cash=0.0)[:6], method="direct")
    assert np.isfinite(pickle.loads(pickle.dumps(choice)).table).all(axis=None)


def test_hedges_scale_with_the_spot():
    small, large = (
        ro.studies.hedge_test(ro.payoffs.call, unit * PRICES, window=8)[["price", "shortfall"]]
        for unit in (1e-8, 1e5)
    )
    assert small["shortfall"].any()
    np.testing.assert_allclose(1e13 * small, large, rtol=1e-6)
