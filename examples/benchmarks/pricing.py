"""Pricing cases on simulated returns. The spot is 1, and calls are at the money."""

from statistics import NormalDist

import numpy as np
from harness import Comparison, Scaling, simulate_returns

RADIUS = 0.001
DENSITY_BOUND = 20
WINDOW = 250


def basket(scenarios, assets):
    from robustopt import Market, payoffs, superhedge

    returns = simulate_returns(scenarios, assets)
    payoff = payoffs.basket_call(np.full(assets, 1 / assets), 1)
    return lambda: superhedge(payoff, Market(returns)).price


def basket_cvxpy(scenarios, assets):
    import cvxpy as cp

    returns = simulate_returns(scenarios, assets)

    def task():
        price, hedge = cp.Variable(), cp.Variable(assets)
        covered = price + returns @ hedge >= np.maximum(returns.mean(axis=1), 0)
        return cp.Problem(cp.Minimize(price), [covered]).solve(solver="CLARABEL")

    return task


def _in_ball(scenarios, p):
    from robustopt import Market, Wasserstein, payoffs, superhedge

    returns = simulate_returns(scenarios, 1)
    arguments = {"ambiguity": Wasserstein(RADIUS, p=p), "density_bound": DENSITY_BOUND}
    return lambda: superhedge(payoffs.call(1), Market(returns), **arguments).price


def w1_call(scenarios):
    return _in_ball(scenarios, 1)


def w2_call(scenarios):
    return _in_ball(scenarios, 2)


def w1_call_rsome(scenarios):
    from rsome import E, dro, maxof

    returns = simulate_returns(scenarios, 1)[:, 0]

    def task():
        model = dro.Model(scenarios)
        moved, distance = model.rvar(), model.rvar()
        ball = model.ambiguity()
        for at, seen in enumerate(returns):
            ball[at].suppset(abs(moved - seen) <= distance, moved >= -1)
        ball.exptset(E(distance) <= RADIUS)
        ball.probset(model.p == 1 / scenarios)
        hedge, var = model.dvar(), model.dvar()
        losses = -hedge * moved, moved - hedge * moved
        pieces = [var + DENSITY_BOUND * (loss - var) for loss in losses]
        model.minsup(E(maxof(var, *pieces)), ball)
        model.solve(display=False)
        return model.get()

    return task


def rolling(windows):
    from robustopt import Market, payoffs, studies, superhedge

    returns, payoff = simulate_returns(windows + WINDOW - 1, 1)[:, 0], payoffs.call(1)

    def price(window):
        return superhedge(payoff, Market(window), density_bound=DENSITY_BOUND)

    return lambda: studies.rolling(price, returns, window=WINDOW, progress=False)["value"]


def rolling_cvxpy(windows):
    import cvxpy as cp

    returns = simulate_returns(windows + WINDOW - 1, 1)[:, 0]

    def price(window):
        hedge, var = cp.Variable(), cp.Variable()
        excess = cp.pos(np.maximum(window, 0) - hedge * window - var)
        problem = cp.Problem(cp.Minimize(var + DENSITY_BOUND * cp.sum(excess) / WINDOW))
        return problem.solve(solver="CLARABEL")

    return lambda: [price(returns[at : at + WINDOW]) for at in range(windows)]


def chain(scenarios):
    """A W1 price with a call and a put at each of 170 strikes, quoted around normal prices."""
    from robustopt import Market, Quote, Wasserstein, payoffs, superhedge

    returns = simulate_returns(scenarios, 1)
    law, quotes = NormalDist(0, 1.1 * returns.std()), []
    for move in np.linspace(-5, 5, 170) * law.stdev:
        value = law.variance * law.pdf(move) - move * law.cdf(-move)
        for option, mid in ((payoffs.call, value), (payoffs.put, value + move)):
            quotes.append(Quote(option(1 + move), max(mid - 2e-5, 0), mid + 2e-5))
    butterfly = payoffs.call(0.98) - 2 * payoffs.call(1) + payoffs.call(1.02)
    arguments = {"ambiguity": Wasserstein(RADIUS), "density_bound": 2}
    return lambda: superhedge(butterfly, Market(returns, quotes=quotes), **arguments).price


GROWING = (1_000,), (10_000,), (100_000,)
CASES = [
    Comparison(
        "basket",
        "Plug-in basket call",
        basket,
        basket_cvxpy,
        "cvxpy with Clarabel",
        50,
        (200_000, 5),
        (2_000, 5),
        needs_peers=False,
    ),
    Comparison(
        "w1-call",
        "W₁ call with a density bound",
        w1_call,
        w1_call_rsome,
        "RSOME",
        200,
        (2_000,),
        (50,),
    ),
    Comparison(
        "rolling",
        "Rolling hedged-ES prices, windows of 250",
        rolling,
        rolling_cvxpy,
        "a cvxpy model per window",
        10,
        (1_000,),
        (10,),
        needs_peers=False,
    ),
    Scaling("w1-scaling", "W₁ call", w1_call, GROWING, GROWING[:1]),
    Scaling("w2-scaling", "W₂ call", w2_call, GROWING, GROWING[:1]),
    Scaling("chain", "W₁ butterfly with 340 quotes", chain, ((3_500,),), ((350,),)),
]
