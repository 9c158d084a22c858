import numpy as np
import pandas as pd
import pytest
from scipy import stats

import robustopt as ro
from robustopt.ambiguity.distance import matching_distance
from robustopt.ambiguity.radius import (
    density_bound_from_radius,
    radius_from_bootstrap,
    radius_from_rate,
)

NORMAL = np.random.default_rng(0).normal(size=(10_000, 6))


@pytest.mark.parametrize(
    ("assets", "p", "rate"),
    [
        (1, 1, 0.1),
        (2, 1, 0.1),
        (4, 1, 10**-0.5),
        (4, 2, 0.1),
        (1, np.inf, 0.1),
        (2, np.inf, 9.21034**0.75 / 100),
        (4, np.inf, 9.21034**0.25 / 10),
    ],
)
def test_the_rates_of_the_paper(assets, p, rate):
    assert radius_from_rate(NORMAL[:, :assets], p=p, scale=1) == pytest.approx(0.5 * rate)


def test_the_density_bound_of_the_paper():
    assert density_bound_from_radius(0.05, NORMAL, scale=1) == pytest.approx(0.05**-0.95)
    assert density_bound_from_radius(50, NORMAL) == 1


@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize(("assets", "p"), [(1, 1), (1, 60), (3, 2)])
def test_radii_follow_the_units_and_the_density_bound_does_not(factor, assets, p):
    def rules(returns):
        rate = radius_from_rate(returns, p=p)
        resampled = radius_from_bootstrap(returns, p=p, block_length=2, resamples=20, seed=0)
        return np.array([rate, resampled, density_bound_from_radius(rate, returns)])

    returns = NORMAL[:60, :assets]
    np.testing.assert_allclose(rules(factor * returns), rules(returns) * [factor, factor, 1])


def test_the_bootstrap_agrees_with_one_written_out():
    rng, sample = np.random.default_rng(1), np.sort(NORMAL[:100, 0])
    distances = np.abs(np.sort(rng.choice(sample, (20_000, 100)), axis=1) - sample).mean(axis=1)
    radius = radius_from_bootstrap(sample, confidence=0.8, block_length=1, resamples=4000, seed=0)
    assert radius == pytest.approx(np.quantile(distances, 0.8), rel=0.02)


def test_the_ball_holds_the_truth_about_as_often_as_asked():
    rng, truth = np.random.default_rng(1), (np.arange(2000) + 0.5) / 2000
    covered = [
        stats.wasserstein_distance(sample, truth)
        <= radius_from_bootstrap(sample, confidence=0.8, block_length=1, resamples=50, seed=rng)
        for sample in rng.uniform(size=(200, 100))
    ]
    assert np.mean(covered) == pytest.approx(0.8, abs=3 * np.sqrt(0.8 * 0.2 / 200))


@pytest.mark.parametrize(("size", "matched"), [(80, 400), (240, 30)])
@pytest.mark.parametrize(("assets", "p"), [(2, 1), (6, 1), (6, 2)])
def test_several_assets_are_covered_but_not_by_far(assets, p, size, matched, monkeypatch):
    monkeypatch.setattr("robustopt.ambiguity.radius._MATCHED_ROWS", matched)
    sample, truth = NORMAL[:size, :assets], NORMAL[-3 * size :, :assets]
    distance = matching_distance(np.repeat(sample, 3, axis=0), truth, p, 2)
    assert distance < radius_from_bootstrap(sample, p=p, block_length=1, seed=0) < 2.5 * distance


@pytest.mark.parametrize("p", [1, 2])
def test_rows_repeated_ten_times_count_once(p):
    """The extreme of overlap. Blocks find the radius of the distinct rows; single rows do not."""
    distinct = NORMAL[:300, 0]
    needed = radius_from_bootstrap(distinct, p=p, block_length=1, seed=0)
    single, given, estimated = (
        radius_from_bootstrap(np.repeat(distinct, 10), p=p, block_length=length, seed=0)
        for length in (1, 60, None)
    )
    assert single < 0.5 * needed
    assert [given, estimated] == pytest.approx([needed, needed], rel=0.2)


@pytest.mark.parametrize("assets", [1, 2])
def test_probabilities(assets):
    def rules(returns, probabilities=None):
        options = {"probabilities": probabilities, "block_length": 1, "resamples": 50, "seed": 0}
        rate = radius_from_rate(returns, probabilities=probabilities)
        return np.array([rate, radius_from_bootstrap(returns, **options)])

    returns = pd.DataFrame(NORMAL[:200, :assets])
    first_fifth = pd.Series(np.repeat([1 / 40, 0], [40, 160]))
    np.testing.assert_allclose(rules(returns, first_fifth[::-1]), rules(returns[:40]))
    assert (rules(returns, 0.99 * first_fifth + 0.01 / 200) > 1.25 * rules(returns)).all()


def test_constant_returns():
    assert radius_from_bootstrap(np.full((30, 2), 0.1), resamples=20) == 0
    assert radius_from_bootstrap(np.c_[NORMAL[:30, 0], np.zeros(30)], resamples=20) > 0
    with pytest.raises(ro.InputError, match="scale="):
        radius_from_rate(np.full(30, 0.1))


def test_the_largest_move_covers_bounded_returns_only_and_says_so():
    sample = np.random.default_rng(3).uniform(size=200)
    with pytest.warns(ro.RobustOptWarning, match="bounded"):
        radius = radius_from_bootstrap(sample, p=np.inf, block_length=1, seed=0)
    assert stats.kstest(sample, "uniform").statistic < radius < 0.25


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"confidence": 95}, "0.95"),
        ({"confidence": 0.999}, "at least 1000"),
        ({"block_length": 11}, "at most 10"),
        ({"p": 0.5}, "at least 1"),
        ({"norm": 3}, "norm"),
        ({"seed": "one"}, "seed"),
        ({"returns": NORMAL[:19]}, "at least 20"),
        ({"returns": [0.0, np.nan]}, "NaN in row 1"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ro.InputError, match=message):
        radius_from_bootstrap(**{"returns": NORMAL[:40], "block_length": 1, **change})
