import numpy as np
import pandas as pd
import pytest

import robustopt as ro

TABLE = pd.DataFrame(
    [
        ("a", "linear", "A", "solved", 1.0),
        ("a", "linear", "B", "solved", 3.0),
        ("b", "linear", "A", "inaccurate", 0.1),
        ("b", "linear", "B", "solved", 8.0),
        ("c", "power", "A", "unsupported", 0.0),
        ("c", "power", "B", "time limit", np.nan),
    ],
    columns=["problem", "cone", "solver", "status", "time"],
).assign(method="direct", tolerance=1e-6, time_limit=49.0)


def test_failures_count_as_the_time_limit_and_unsupported_cones_do_not_count():
    summary = ro.studies.solver_summary(TABLE, shift=1)
    assert summary["solver"].tolist() == ["B", "A", "B", "A"]
    assert summary["problems"].tolist() == [2, 2, 1, 0]
    assert summary["unsupported"].tolist() == [0, 0, 0, 1]
    np.testing.assert_allclose(summary["success_rate"], [1, 0.5, 0, np.nan])
    np.testing.assert_allclose(
        summary["time"], [(4 * 9) ** 0.5 - 1, (2 * 50) ** 0.5 - 1, 49, np.nan]
    )
    overall = ro.studies.solver_summary(TABLE, by=None)
    np.testing.assert_allclose(overall["success_rate"], [2 / 3, 1 / 2])


def test_a_fast_wrong_answer_does_not_set_the_best_time():
    profile = ro.studies.performance_profile(TABLE)
    assert profile["solver"].tolist() == ["A", "A", "B", "B"]
    assert profile["ratio"].tolist() == [1, 3, 1, 3]
    np.testing.assert_allclose(profile["share"], [1 / 3, 1 / 3, 1 / 3, 2 / 3])


def test_each_tolerance_is_a_race_of_its_own():
    tighter = TABLE.assign(tolerance=1e-9, time=TABLE["time"] * 5)
    profile = ro.studies.performance_profile(pd.concat([TABLE, tighter]))
    assert profile["ratio"].tolist() == [1, 3] * 4


def test_a_profile_with_no_success():
    assert ro.studies.performance_profile(TABLE[4:])["share"].tolist() == [0, 0]


def test_bad_input():
    with pytest.raises(ro.InputError, match="compare_solvers"):
        ro.studies.solver_summary(TABLE.drop(columns="time"))
    with pytest.raises(ro.InputError, match="by must be"):
        ro.studies.solver_summary(TABLE, by="size")
    with pytest.raises(ro.InputError, match="repeats"):
        ro.studies.performance_profile(pd.concat([TABLE, TABLE]))
