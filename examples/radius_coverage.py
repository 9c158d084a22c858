"""How often does the ball around a simulated sample hold the true distribution?

For each kind of returns, draw many samples, choose a radius from each, and compare it with the
sample's distance to the truth. That distance is computed here, apart from robustopt. For several
assets it is the distance to a fresh sample four times as large, which overstates it on average, so
the coverage shown is on the low side.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import robustopt as ro

HORIZON = 21


def normal(size, rng, assets=1):
    """Returns with a volatility of 1% and a correlation of 0.5."""
    return 0.01 * (rng.normal(size=(size, 1)) + rng.normal(size=(size, assets))) / np.sqrt(2)


def student(size, rng, assets=1):
    return normal(size, rng, assets) / np.sqrt(rng.chisquare(4, (size, 1)) / 4)


def overlapping(size, rng, assets=1):
    growth = np.log1p(normal(size + HORIZON, rng, assets)).cumsum(axis=0)
    return np.expm1(growth[HORIZON:] - growth[:-HORIZON])


def overlapping_law(size, rng, assets=1):
    """Independent draws from the law of one overlapping return."""
    return np.expm1(sum(np.log1p(normal(size, rng, assets)) for _ in range(HORIZON)))


# Name: the sampler, independent draws from its law, assets, rows, p, and the block length.
CASES = {
    "normal": (normal, normal, 1, 1000, 1, None),
    "Student t(4)": (student, student, 1, 1000, 1, None),
    "Student t(4), short": (student, student, 1, 100, 1, None),
    "normal, p = 2": (normal, normal, 1, 1000, 2, None),
    "Student t(4), p = 2": (student, student, 1, 1000, 2, None),
    "Student t(4), p = 3": (student, student, 1, 1000, 3, None),
    "overlapping 21-day": (overlapping, overlapping_law, 1, 2500, 1, None),
    "the same, block_length=1": (overlapping, overlapping_law, 1, 2500, 1, 1),
    "normal, 2 assets": (normal, normal, 2, 150, 1, None),
    "Student t(4), 5 assets": (student, student, 5, 150, 1, None),
    "Student t(4), 20 assets, p = 2": (student, student, 20, 150, 2, None),
}


def distance_to_truth(sample, law, p, rng):
    size, assets = sample.shape
    if assets == 1:
        truth = np.sort(law(50 * size, rng), axis=0)
        moves = np.abs(np.repeat(np.sort(sample, axis=0), 50, axis=0) - truth)
    else:
        lengths = cdist(np.repeat(sample, 4, axis=0), law(4 * size, rng, assets))
        moves = lengths[linear_sum_assignment(lengths**p)]
    return np.mean(moves**p) ** (1 / p)


def radii(sample, *, law, p, block_length, seed):
    rng = np.random.default_rng(seed)
    return {
        "distance": distance_to_truth(sample, law, p, rng),
        "rate": ro.studies.radius_from_rate(sample, p=p),
        "bootstrap": ro.studies.radius_from_bootstrap(
            sample, p=p, block_length=block_length, seed=rng
        ),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two runs only")
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--workers", type=int, default=1)
    args = parser.parse_args()

    report = {}
    for name, (sampler, law, assets, size, p, block_length) in CASES.items():
        table = ro.studies.convergence(
            partial(radii, law=law, p=p, block_length=block_length),
            partial(sampler, assets=assets),
            sizes=[size],
            runs=2 if args.quick else args.runs,
            seed=0,
            workers=args.workers,
        )
        needed = table["distance"].quantile(0.95)
        report[name] = {"rows": size}
        for rule in ("bootstrap", "rate"):
            report[name][f"{rule} covers"] = (table[rule] >= table["distance"]).mean()
            report[name][f"{rule} / needed"] = table[rule].median() / needed
    print(pd.DataFrame.from_dict(report, orient="index").round(3).to_string())
    print("needed: the radius that covers in exactly 95% of the runs")


if __name__ == "__main__":
    main()
