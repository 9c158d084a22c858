"""Simulated returns, and the ES by its definition."""

import numpy as np


def simulated(scenarios, assets, seed=0):
    rng = np.random.default_rng(seed)
    noise = 0.01 * rng.uniform(0.5, 2, assets) * rng.standard_t(4, (scenarios, assets))
    return noise + 0.007 * rng.normal(size=(scenarios, 1)) + rng.uniform(0, 0.002, assets)


def tail_mean(losses, count):
    return np.sort(losses)[-count:].mean()
