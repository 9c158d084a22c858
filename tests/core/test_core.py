import numpy as np
import pandas as pd
import pytest

import robustopt as ro
from robustopt.core.checks import as_level, as_table


def test_a_percentage_level_is_translated():
    with pytest.raises(ro.InputError, match=r"pass 0\.95"):
        as_level(95)


def test_the_column_that_lacks_most_is_named():
    frame = pd.DataFrame({"A": [np.nan] + [0.0] * 9, "B": [np.nan] * 9 + [0.0]})
    with pytest.raises(ro.InputError, match=r"column 'B' \(9 of that column's 10"):
        as_table(frame, "returns")


@pytest.mark.parametrize(
    "values",
    [
        np.ma.masked_array([1.0, 2.0], [False, True]),
        pd.Series([1, None], dtype="Int64"),
        pd.DataFrame({"date": pd.date_range("2020", periods=2), "A": [1.0, 2.0]}),
        np.array([1j, 2]),
        [[1, 2], [3]],
        np.zeros((2, 2, 2)),
    ],
)
def test_what_is_not_a_table_of_numbers_is_refused(values):
    with pytest.raises(ro.InputError):
        as_table(values, "returns")


def test_equal_points_merge():
    merged = ro.Distribution(
        [[2, 0], [1, 5], [2, 0], [9, 9]], [0.2, 0.5, 0.3, 0], ("A", "B")
    ).merged()
    assert merged.to_frame().to_dict("list") == {
        "A": [1, 2],
        "B": [5, 0],
        "probability": [0.5, 0.5],
    }


def test_labels_stay_text_in_a_notebook():
    market = ro.Market(pd.DataFrame({"<b>": [0.1, -0.1]}))
    assert "<b>" not in market._repr_html_()
