import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest

import robustopt as ro

RETURNS = np.random.default_rng(0).normal(0, [0.01, 0.011], (60, 2))
SIX = ro.Market([-0.10, -0.04, -0.01, 0.01, 0.03, 0.08])

pytestmark = pytest.mark.filterwarnings("ignore:The held-out risk is least")


@pytest.mark.parametrize("gap", [0, 4])
def test_cross_validation_agrees_with_a_search_over_two_weights(gap):
    risk, radii = ro.risk.ES(0.8), [0, 0.002, 0.02]
    probabilities = np.random.default_rng(1).dirichlet(np.full(60, 5))
    grid = np.linspace([0, 1], [1, 0], 1001)
    held_out, promised = np.empty((3, 60)), np.zeros(3)
    for start in (0, 20, 40):
        rows = np.r_[: max(start - gap, 0), start + 20 + gap : 60]
        weights = probabilities[rows] / probabilities[rows].sum()
        losses = -RETURNS[rows] @ grid.T
        tails = np.maximum(losses[:, None] - losses[None], 0)
        es = (losses + np.tensordot(weights, tails, 1) / 0.2).min(axis=0)
        for position, radius in enumerate(radii):
            worst = es + radius * np.linalg.norm(grid, axis=1) / 0.2
            held_out[position, start : start + 20] = -RETURNS[start:][:20] @ grid[worst.argmin()]
            promised[position] += worst.min() / 3
    scores = [risk(losses, probabilities) for losses in held_out]

    choice = ro.studies.radius_from_cross_validation(
        risk, RETURNS, probabilities=probabilities, radii=radii[::-1], folds=3, gap=gap
    )
    np.testing.assert_allclose(choice.table["promised"], promised, rtol=1e-3)
    np.testing.assert_allclose(choice.table["held_out"], scores, rtol=3e-3)
    assert choice.radius == radii[np.argmin(scores)]
    assert "held-out risk" in repr(pickle.loads(pickle.dumps(choice)))


def test_the_default_radii_follow_the_units():
    small, large = (
        ro.studies.radius_from_cross_validation(ro.risk.ES(0.8), RETURNS * units, folds=2)
        for units in (1e-6, 1e6)
    )
    np.testing.assert_allclose(small.table * 1e12, large.table, rtol=1e-3)


def test_a_radius_that_changes_nothing_is_not_chosen():
    choice = ro.studies.radius_from_cross_validation(
        ro.risk.ES(0.8),
        pd.DataFrame(RETURNS, columns=["A", "B"]),
        ambiguity=partial(ro.Wasserstein, p=2),
        radii=[0, 0.01],
        folds=2,
        constraints=lambda w: [w == 0.5],
    )
    assert choice.radius == 0


def test_a_choice_at_the_end_of_the_radii_warns():
    alike = np.random.default_rng(0).normal(0, 0.01, (40, 15))
    with pytest.warns(ro.RobustOptWarning, match="extend radii"):
        ro.studies.radius_from_cross_validation(ro.risk.ES(0.8), alike, radii=[0, 0.01], folds=2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"radii": [-1, 1]}, "negative"),
        ({"folds": 1}, "at least 2"),
        ({"folds": 61}, "lower folds"),
        ({"gap": 60}, "lower gap"),
        ({"ambiguity": ro.Wasserstein(0.1)}, "from a radius"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ro.InputError, match=message):
        ro.studies.radius_from_cross_validation(ro.risk.ES(0.8), RETURNS, **change)


def test_slopes_without_a_multiplier_are_difference_quotients():
    table = ro.studies.radius_sensitivity(lambda radius: np.log(1 + radius), [1, 0, 0.5])
    np.testing.assert_allclose(table["slope"], [1, 1 / 1.5, 1 / 2], rtol=3e-3)


@pytest.mark.parametrize(("p", "bound"), [(1, 2), (2, 2), (np.inf, None)])
def test_the_slope_of_a_price_is_its_multiplier(p, bound):
    def result(radius):
        ball = ro.Wasserstein(radius, p=p)
        return ro.superhedge(ro.payoffs.call(1), SIX, ambiguity=ball, density_bound=bound, tol=1e-8)

    estimators = {"dual": result, "quotient": lambda radius: result(radius).price}
    table = ro.studies.radius_sensitivity(estimators, [0, 0.002, 0.03])
    slopes = table.pivot(index="radius", columns="estimator", values="slope")
    np.testing.assert_allclose(slopes["dual"], slopes["quotient"], rtol=5e-3)


def test_a_radius_too_small_to_remove_an_arbitrage_is_a_row():
    def price(radius):
        market, ball = ro.Market([0.01, 0.02]), ro.Wasserstein(radius, p=np.inf)
        return ro.superhedge(ro.payoffs.call(1), market, ambiguity=ball)

    with pytest.warns(ro.RobustOptWarning, match="ArbitrageError"):
        table = ro.studies.radius_sensitivity(price, [0.005, 0.02])
    assert table["value"].isna().tolist() == [True, False]
