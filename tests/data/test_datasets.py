import subprocess
import sys

import pandas as pd

import robustopt as ro


def test_sp500_spans_twenty_years():
    closes = ro.datasets.sp500()
    assert len(closes) == 5031
    assert closes.index.is_monotonic_increasing
    assert closes.index[[0, -1]].tolist() == [
        pd.Timestamp("1999-01-04"),
        pd.Timestamp("2018-12-31"),
    ]
    assert closes.iloc[-1] == 2506.850098


def test_markets_is_complete_and_agrees_with_sp500():
    prices = ro.datasets.markets()
    assert prices.shape == (5012, 3)
    assert (prices > 0).all(axis=None)
    assert prices["S&P 500"].equals(ro.datasets.sp500().loc[prices.index])


def test_arch_is_not_imported():
    code = "import sys, robustopt as ro; ro.datasets.sp500(); sys.exit('arch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
