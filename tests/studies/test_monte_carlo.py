import numpy as np
import pytest
from scipy import stats

import robustopt as ro


def test_the_error_of_a_mean_falls_as_the_root_of_the_size():
    table = ro.studies.convergence(np.mean, stats.expon(), sizes=[16, 1600], runs=600, seed=3)
    assert list(table) == ["size", "run", "estimator", "value", "error"]
    np.testing.assert_allclose(table.groupby("size")["value"].std(), [1 / 4, 1 / 40], rtol=0.1)


def test_a_run_shares_its_random_numbers_and_does_not_depend_on_the_others():
    def study(sizes, runs):
        estimators = {"first": lambda x: x[0], "again": lambda x: x[0]}
        return ro.studies.convergence(
            estimators, lambda size, rng: rng.normal(size=size), sizes=sizes, runs=runs, seed=0
        ).groupby("run")["value"]

    assert study([2, 9], 4).nunique().tolist() == [1] * 4
    assert study([2, 9], 4).first().nunique() == 4
    assert study([2, 9], 4).first()[:2].tolist() == study([5], 2).first().tolist()


def test_a_sampler_that_ignores_the_size_is_reported():
    with pytest.warns(ro.RobustOptWarning, match="3 rows for size 5"):
        ro.studies.convergence(max, lambda size, rng: rng.normal(size=3), sizes=[5], runs=1)


@pytest.mark.parametrize(
    "change", [{"sizes": []}, {"sizes": [5, 5]}, {"sizes": [1.5]}, {"runs": 0}, {"sampler": [1]}]
)
def test_bad_input(change):
    with pytest.raises(ro.InputError, match=next(iter(change))):
        ro.studies.convergence(max, **{"sampler": stats.norm(), "sizes": [5], **change})
