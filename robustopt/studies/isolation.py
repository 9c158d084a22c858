"""Run solver trials in a process of their own, which can be stopped and may crash.

Some solvers have no time limit, and none applies its limit to cvxpy's compilation.
"""

import math
import time
from dataclasses import asdict
from functools import partial
from typing import Any, Self

import cvxpy as cp
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

from robustopt.solving.solvers import Settings
from robustopt.solving.trials import trial
from robustopt.studies.outcomes import describe
from robustopt.studies.workers import Remote


class Bench:
    """One process that runs trials in turn, and is replaced when a trial has to be stopped."""

    def __init__(self, solvers: list[str], time_limit: float) -> None:
        self._solvers = solvers
        self._time_limit = time_limit
        self._pool: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._stop()

    def run(self, problem: cp.Problem, settings: Settings) -> dict[str, Any]:
        """The cells of one trial, on a copy of the problem that nothing has compiled."""
        if self._pool is None:
            self._pool = ProcessPoolExecutor(max_workers=1)
            self._pool.submit(_warm_up, self._solvers).result()
        work = Remote(partial(_measure, cp.Problem(problem.objective, problem.constraints)))
        try:
            return self._pool.submit(work, settings).result(self._time_limit)[1]
        except TimeoutError:
            status, message = "time limit", f"Stopped after {self._time_limit:g} s."
        except BrokenProcessPool:
            status, message = "failed", "The process ended: it crashed, or memory ran out."
        except Exception as error:
            return {"status": "failed", "message": describe(error)}
        self._stop()
        return {"status": status, "message": message}

    def _stop(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
            self._pool = None


def _warm_up(solvers: list[str]) -> None:
    """Load each solver, so that its first trial is not charged for that."""
    for solver in solvers:
        x = cp.Variable()
        trial(cp.Problem(cp.Minimize(x), [x >= 1]), Settings(solver))


def _measure(problem: cp.Problem, settings: Settings) -> dict[str, Any]:
    start = time.perf_counter()
    row = asdict(trial(problem, settings)) | {"time": time.perf_counter() - start}
    if row["status"] == "time limit":  # not ours, and most often a limit on iterations
        row["status"] = "failed" if math.isnan(row["value"]) else "inaccurate"
        row["message"] = f"Stopped at the solver's own limit: {row['message']}"
    return row
