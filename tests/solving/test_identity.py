"""Expressions keep their meaning in another process, whose cvxpy counts ids from 1 again."""

import importlib
import pickle

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.lin_ops.lin_utils import ID_COUNTER

import robustopt as ro
from tests.solving.samples import simulated

RETURNS = simulated(30, 3)


@pytest.mark.parametrize("method", [None, "robustopt"])
@pytest.mark.parametrize("behind", range(4))
def test_a_loaded_problem_does_not_share_ids_with_its_model(behind, method):
    w = cp.Variable(3)
    risk = ro.portfolio_risk(ro.risk.ES(0.8), w, RETURNS, ambiguity=ro.Wasserstein(0.001))
    problem = cp.Problem(cp.Minimize(risk), [w >= 0, cp.sum(w) == 1])
    saved, expected = pickle.dumps(problem), ro.solve(problem).value
    reached, ID_COUNTER.count = ID_COUNTER.count, w.id - behind
    try:
        assert pickle.loads(saved).solve(method=method) == pytest.approx(expected, rel=1e-5)
    finally:
        ID_COUNTER.count += reached


def test_two_variables_with_one_id_are_refused():
    x = cp.Variable(name="x")
    y = cp.Variable(name="y", var_id=x.id)
    with pytest.raises(ro.InputError, match="same cvxpy id"):
        ro.solve(cp.Problem(cp.Minimize(x + y), [x >= 1, y >= np.pi]))


def test_an_older_cvxpy_is_named_with_the_fix(monkeypatch):
    monkeypatch.setattr(cp, "__version__", "1.8.2")
    with pytest.raises(ImportError, match=r"1\.8\.2.*cvxpy-base.*force-reinstall"):
        importlib.reload(importlib.import_module("robustopt.solving"))
