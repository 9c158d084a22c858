"""What must hold for every statistic: exact values, named errors, any unit, and pickling."""

import pickle

import numpy as np
import pandas as pd
import pytest

import robustopt as ro
from robustopt import stats
from robustopt.risk import ES, VaR

pytestmark = pytest.mark.filterwarnings("ignore::robustopt.RobustOptWarning")

LOSSES = pd.Series(np.random.default_rng(0).standard_t(5, 600), name="fund")


def pair(x, width=1.0):
    return 1.3 * width * x.std(), 1.9 * width * x.std()


# Each takes losses and a level or confidence, and has a figure with that power of their unit.
CALLS = {
    "estimate": (lambda x, a: stats.estimate(ES(0.9), x, confidence=a), "interval", 1),
    "bootstrap": (
        lambda x, a: stats.bootstrap(ES(0.9), x, confidence=a, resamples=19, seed=0),
        "interval",
        1,
    ),
    "compare": (
        lambda x, a: stats.compare_forecasts(x, pair(x), pair(x, 1.2), level=a),
        "statistic",
        0,
    ),
    "rank": (
        lambda x, a: stats.rank_forecasts(x, {"a": pair(x), "b": pair(x, 1.2)}, level=a),
        "statistic",
        0,
    ),
    "light": (lambda x, a: stats.traffic_light(x, x.std(), level=a), "pvalue", 0),
    "kupiec": (lambda x, a: stats.kupiec(x, x.std(), level=a), "statistic", 0),
    "christoffersen": (lambda x, a: stats.christoffersen(x, x.std(), level=a), "statistic", 0),
    "curran": (lambda x, a: stats.costanzino_curran(x, {0.95: x.std()}, level=a), "statistic", 0),
    "calibration": (lambda x, a: stats.calibration_test(x, pair(x), level=a), "statistic", 0),
    "rolling": (lambda x, a: stats.rolling_forecasts(ES(a), x, window=590), "values", 1),
    "excess": (lambda x, a: stats.mean_excess(x, confidence=a, seed=0), "upper", 1),
    "test": (
        lambda x, a: stats.mean_excess_test(x, "student", confidence=a, resamples=1, seed=0),
        "fitted",
        1,
    ),
    "pareto": (lambda x, a: np.float64(stats.fit_pareto(x).expected_shortfall(a)), "real", 1),
}


@pytest.mark.parametrize(("call", "figure", "power"), CALLS.values(), ids=CALLS)
def test_the_unit_does_not_matter_and_the_result_pickles(call, figure, power):
    base = np.asarray(getattr(pickle.loads(pickle.dumps(call(LOSSES, 0.9))), figure))
    for unit in 1e-6, 1e6:
        scaled = np.asarray(getattr(call(unit * LOSSES, 0.9), figure))
        assert scaled / unit**power == pytest.approx(base, rel=1e-4)


@pytest.mark.parametrize("call", [call for call, *_ in CALLS.values()], ids=CALLS)
def test_bad_losses_and_levels_are_named(call):
    for losses, level, message in [
        (LOSSES, 95, r"pass 0\.95"),
        (LOSSES.where(LOSSES.index != 7), 0.9, "NaN in row 7, column 'fund'"),
        (LOSSES.where(LOSSES.index != 7, np.inf), 0.9, "infinite value in row 7, column 'fund'"),
        (LOSSES[:0], 0.9, "no rows"),
    ]:
        with np.errstate(invalid="ignore"), pytest.raises(ro.InputError, match=message):
            call(losses, level)


@pytest.mark.parametrize(
    ("risk", "losses", "value"),
    [
        (ES(0.9), range(1, 11), 10),
        (ES(0.99), range(1, 51), 50),
        (ES(0.75), range(5), 3.8),
        (ES(0.7), [0] * 8 + [1, 5], 2),
        (VaR(0.9), range(1, 11), 9),
        (VaR(0.7), range(1, 11), 7),
        (ES(0.5), [-4, -3, -2, -1], -1.5),
    ],
)
def test_small_samples_give_the_exact_figure(risk, losses, value):
    found = [
        stats.estimate(risk, losses).value,
        stats.bootstrap(risk, losses, resamples=39, seed=0).value,
        stats.rolling_forecasts(risk, [*losses, 99], window=len(losses)).item(),
        ro.studies.rolling(risk, losses, window=len(losses))["value"].item(),
    ]
    assert found == pytest.approx([value] * 4)


def test_the_influence_of_var_steps_at_the_var_whatever_the_rounding():
    assert (stats.influence(VaR(0.07), range(1, 101)) < 0).sum() == 7


def test_probabilities_of_any_size_must_sum_to_one():
    p = np.geomspace(1e-14, 0.1, 600)
    result = stats.estimate(ES(0.9), LOSSES, probabilities=p / p.sum())
    assert result.interval[0] < ES(0.9)(LOSSES, p / p.sum()) < result.interval[1] < np.inf
    for call in stats.estimate, stats.influence, stats.bootstrap:
        with pytest.raises(ro.InputError, match="sum to"):
            call(ES(0.9), LOSSES, probabilities=p)
