"""Condense a comparison of solvers: success rates, mean times and performance profiles."""

from typing import Any

import numpy as np
import pandas as pd

from robustopt.core.checks import as_choice, as_number
from robustopt.core.errors import InputError

_ENTRANT = ["solver", "method", "tolerance"]


def solver_summary(
    table: pd.DataFrame, *, by: str | None = "cone", shift: float = 0.01
) -> pd.DataFrame:
    """The success rate and the shifted geometric mean time of each solver, method and tolerance.

    The mean of times t is ``exp(mean(log(t + shift))) - shift``. A trial that did not succeed
    counts as the time limit. One that the solver does not support is left out of both figures.

    Parameters
    ----------
    table : DataFrame
        From `compare_solvers`.
    by : str or None
        A column to group by as well. With ``None`` each solver is judged on all the problems that
        it supports, which may not be the same ones.
    shift : float
        Seconds. Differences well below it hardly count.

    Returns
    -------
    DataFrame
        ``by``, ``solver``, ``method``, ``tolerance``, the numbers of ``problems`` tried and of
        ``unsupported`` ones, ``success_rate`` and ``time``. In each group and at each tolerance,
        the most reliable come first, and of those the fastest.

    Examples
    --------
    >>> table = pd.DataFrame({"problem": ["a", "b"], "status": "solved", "time": [1.0, 4.0]})
    >>> table = table.assign(solver="SCS", method="direct", tolerance=1e-6, time_limit=60)
    >>> solver_summary(table, by=None, shift=0)[["solver", "success_rate", "time"]]
      solver  success_rate  time
    0    SCS           1.0   2.0
    """
    _check(table)
    shift = as_number(shift, "shift", at_least=0)
    groups = [] if by is None or by in _ENTRANT else [as_choice(by, "by", list(table.columns))]
    solved, tried = table["status"] == "solved", table["status"] != "unsupported"
    scores = table[groups + _ENTRANT].assign(
        tried=tried,
        unsupported=~tried,
        solved=solved.astype(float).where(tried),
        log_time=np.log(table["time"].where(solved, table["time_limit"]) + shift).where(tried),
    )
    summary = scores.groupby(groups + _ENTRANT, as_index=False, dropna=False).agg(
        problems=("tried", "sum"),
        unsupported=("unsupported", "sum"),
        success_rate=("solved", "mean"),
        time=("log_time", "mean"),
    )
    summary["time"] = np.exp(summary["time"]) - shift
    return summary.sort_values(
        [*groups, "tolerance", "success_rate", "time"],
        ascending=[True] * len(groups) + [False, False, True],
        ignore_index=True,
    )


def performance_profile(table: pd.DataFrame) -> pd.DataFrame:
    """The share of problems that each solver solves within a multiple of the best time.

    These are the profiles of Dolan and Moré (2002). The best time for a problem is the least over
    solvers and methods at the same tolerance. A problem that is unsupported counts as unsolved.

    Parameters
    ----------
    table : DataFrame
        From `compare_solvers`.

    Returns
    -------
    DataFrame
        For each ``solver``, ``method`` and ``tolerance``, the corners of a step function:
        ``ratio``, from 1 to the largest in the table, and the ``share`` from that ratio on.

    Examples
    --------
    >>> table = pd.DataFrame({"solver": ["ECOS", "SCS"], "status": "solved", "time": [1.0, 4.0]})
    >>> table = table.assign(problem="a", method="direct", tolerance=1e-6, time_limit=60)
    >>> performance_profile(table)[["solver", "ratio", "share"]]
      solver  ratio  share
    0   ECOS    1.0    1.0
    1   ECOS    4.0    1.0
    2    SCS    1.0    0.0
    3    SCS    4.0    1.0
    """
    _check(table)
    if table.duplicated(["problem", *_ENTRANT]).any():
        raise InputError("table repeats a trial: keep one row of each, or rename the problems.")
    table = table.assign(time=table["time"].where(table["status"] == "solved"))
    best = table.groupby(["problem", "tolerance"])["time"].transform("min").to_numpy()
    table = table.assign(ratio=table["time"] / best)
    ends = [1.0, np.nanmax([1.0, *table["ratio"]])]
    problems = table.groupby("tolerance")["problem"].nunique()
    curves = []
    for (solver, method, tolerance), trials in table.groupby(_ENTRANT, sort=False):
        ratios = np.sort(trials["ratio"].dropna())
        corners = np.union1d(ratios, ends)
        share = ratios.searchsorted(corners, side="right") / problems[tolerance]
        entrant = {"solver": solver, "method": method, "tolerance": tolerance}
        curves.append(pd.DataFrame({**entrant, "ratio": corners, "share": share}))
    return pd.concat(curves, ignore_index=True)


def _check(table: Any) -> None:
    needed = ["problem", *_ENTRANT, "status", "time", "time_limit"]
    if not isinstance(table, pd.DataFrame) or table.empty or not {*needed} <= {*table.columns}:
        raise InputError(f"table must hold rows of compare_solvers, with {', '.join(needed)}.")
