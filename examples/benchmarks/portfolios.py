"""Portfolio cases on simulated returns. All are long-only and fully invested."""

import numpy as np
from harness import Comparison, Scaling, simulate_returns

LEVEL = 0.95
RADIUS = 0.02  # skfolio's default


def wasserstein(scenarios, assets):
    from robustopt import Wasserstein, optimize_portfolio, risk

    returns = simulate_returns(scenarios, assets)
    measure, ball = risk.Mean() + risk.ES(LEVEL), Wasserstein(RADIUS, norm=1, lower=-1)
    return lambda: optimize_portfolio(measure, returns, ambiguity=ball).value


def wasserstein_skfolio(scenarios, assets):
    from skfolio.optimization import DistributionallyRobustCVaR

    returns = simulate_returns(scenarios, assets)
    model = DistributionallyRobustCVaR(cvar_beta=LEVEL, wasserstein_ball_radius=RADIUS)
    return lambda: model.fit(returns).problem_values_["objective"]


def least_es(scenarios, assets):
    from robustopt import optimize_portfolio, risk

    returns, measure = simulate_returns(scenarios, assets), risk.ES(LEVEL)
    return lambda: optimize_portfolio(measure, returns).value


def least_es_skfolio(scenarios, assets):
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk

    returns = simulate_returns(scenarios, assets)
    model = MeanRisk(risk_measure=RiskMeasure.CVAR, cvar_beta=LEVEL)
    return lambda: model.fit(returns).problem_values_["risk"]


def _limit(returns):
    """The ES of equal weights: a limit that can be met, and that binds."""
    return np.sort(-returns.mean(axis=1))[round(LEVEL * len(returns)) :].mean()


def es_limit(scenarios, assets):
    import cvxpy as cp

    from robustopt import risk, solve

    returns = simulate_returns(scenarios, assets)
    limit = _limit(returns)

    def task():
        w = cp.Variable(assets)
        constraints = [w >= 0, cp.sum(w) == 1, risk.ES(LEVEL)(-(returns @ w)) <= limit]
        return solve(cp.Problem(cp.Maximize(returns.mean(axis=0) @ w), constraints)).value

    return task


def es_limit_cvqp(scenarios, assets):
    import cvqp

    returns = simulate_returns(scenarios, assets)
    losses, limit = -returns, _limit(returns)
    rows = np.vstack([np.ones(assets), np.eye(assets)])
    lower, upper = np.append(1.0, np.zeros(assets)), np.ones(assets + 1)
    settings = cvqp.Settings(abstol=1e-6, reltol=1e-6)

    def task():
        cost = losses.mean(axis=0)
        return -cvqp.solve(
            None, cost, losses, rows, lower, upper, LEVEL, limit, settings=settings
        ).value

    return task


def es_limit_referee(scenarios, assets):
    """Plain cutting planes in SciPy. At tolerance 1e-6, cvqp's value is right to about 1e-4."""
    from scipy.optimize import linprog

    returns = simulate_returns(scenarios, assets)
    limit, start, means = _limit(returns), round(LEVEL * scenarios), returns.mean(axis=0)
    budget = {"A_eq": np.ones((1, assets)), "b_eq": [1]}
    options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}

    def task():
        w, cuts = np.eye(assets)[means.argmax()], []
        while True:
            cuts.append(
                -returns[np.argpartition(-(returns @ w), start)[start:]].mean(axis=0) / limit
            )
            if cuts[-1] @ w <= 1 + 1e-7:
                return means @ w
            w = linprog(-means / means.max(), cuts, np.ones(len(cuts)), **budget, options=options).x

    return task


def least_gini(scenarios, assets):
    from robustopt import deviations, optimize_portfolio

    returns, measure = simulate_returns(scenarios, assets), deviations.Gini()
    return lambda: optimize_portfolio(measure, returns).value


def least_gini_skfolio(scenarios, assets):
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk

    returns = simulate_returns(scenarios, assets)
    model = MeanRisk(risk_measure=RiskMeasure.GINI_MEAN_DIFFERENCE)
    to_ours = (scenarios - 1) / (2 * scenarios)  # it averages |L - L'| over distinct pairs
    return lambda: to_ours * model.fit(returns).problem_values_["risk"]


CASES = [
    Comparison(
        "wasserstein-es",
        "Wasserstein mean-ES",
        wasserstein,
        wasserstein_skfolio,
        "skfolio",
        500,
        (2_500, 20),
        (100, 5),
    ),
    Comparison(
        "least-es",
        "Minimum ES",
        least_es,
        least_es_skfolio,
        "skfolio",
        50,
        (100_000, 50),
        (2_000, 10),
    ),
    Comparison(
        "es-limit",
        "Largest mean under an ES limit",
        es_limit,
        es_limit_cvqp,
        "cvqp",
        5,
        (100_000, 50),
        (2_000, 10),
        referee=es_limit_referee,
    ),
    Comparison(
        "gini", "Minimum Gini", least_gini, least_gini_skfolio, "skfolio", 50, (2_000, 20), (100, 5)
    ),
    Comparison(
        "wide",
        "Minimum ES, wide",
        least_es,
        least_es_skfolio,
        "skfolio",
        None,
        (10_000, 500),
        (400, 40),
    ),
    Scaling(
        "es-scaling",
        "Minimum ES",
        least_es,
        ((10_000, 50), (100_000, 50), (1_000_000, 50)),
        ((2_000, 10), (20_000, 10)),
    ),
]
