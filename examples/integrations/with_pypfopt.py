"""Put robustopt's risk measures inside PyPortfolioOpt, on simulated returns. Needs pypfopt."""

import argparse

import numpy as np
import pandas as pd
from pypfopt import EfficientFrontier

import robustopt as ro

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="fewer scenarios")
scenarios = 100 if parser.parse_args().quick else 1_000
rng = np.random.default_rng(0)
noise = np.linspace(0.01, 0.03, 5) * rng.standard_t(5, (scenarios, 5))
returns = pd.DataFrame(np.linspace(0, 0.004, 5) + noise, columns=list("ABCDE"))
es, ball = ro.risk.ES(0.95), ro.Wasserstein(0.001)


def worst_es(w):
    return ro.portfolio_risk(es, w, returns, ambiguity=ball)


def optimiser():
    return EfficientFrontier(returns.mean(), returns.cov(), solver="CLARABEL")


# As the objective. The optimum is the one that robustopt finds by itself.
weights = pd.Series(optimiser().convex_objective(worst_es))
least = ro.optimize_portfolio(es, returns, ambiguity=ball).value
print(f"Least worst-case ES: PyPortfolioOpt {worst_es(weights):.8f}, robustopt {least:.8f}")
np.testing.assert_allclose(worst_es(weights), least, rtol=1e-6)

# As a limit on its mean-variance utility.
frontier = optimiser()
frontier.add_constraint(lambda w: worst_es(w) <= 1.2 * least)
weights = pd.Series(frontier.max_quadratic_utility())
print(f"Best utility at a worst-case ES of {worst_es(weights):.5f}:", weights.round(3).to_dict())
np.testing.assert_allclose(worst_es(weights), 1.2 * least, rtol=1e-5)
