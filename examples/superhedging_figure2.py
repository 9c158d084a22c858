"""Figure 2 of Obłój and Wiesel (2021), right panel: the penalty estimator of a digital put.

Gross returns are simulated from Exp(1), the put pays 1 up to 0.5, and its true superhedging price
is 1. The paper draws an upper bound on the penalty estimator, which the authors' script takes as
the plug-in price plus 1 / log N. The exact estimator, at the theorem's weight of 1, is the plug-in
price itself. It rises above it only when the weight is less than the gap to the model-free price.
"""

import argparse
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import robustopt as ro


def price(gross, penalty=None):
    return ro.superhedge(ro.payoffs.digital_put(0.5), ro.Market(gross - 1), penalty=penalty)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two runs of small samples")
    parser.add_argument("--runs", type=int, default=100, help="the paper has 1000")
    parser.add_argument("--workers", type=int, default=1)
    args = parser.parse_args()

    table = ro.studies.convergence(
        {
            "plug-in": price,
            "penalty, weight 1": partial(price, penalty=ro.penalties.DensityRatio(1)),
            "penalty, weight 0.01": partial(price, penalty=ro.penalties.DensityRatio(0.01)),
        },
        stats.expon(),
        sizes=[30, 100] if args.quick else [30, 100, 300, 1000, 3000, 10_000],
        runs=2 if args.quick else args.runs,
        seed=0,
        workers=args.workers,
    )
    means = table.pivot_table("value", "size", "estimator")
    means["penalty, the paper's bound"] = means["plug-in"] + 1 / np.log(means.index)
    print(means.round(4).to_string())

    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    ax.axhline(1, color="black", linewidth=1, label="true price")
    ax.semilogx(means["penalty, the paper's bound"], "--", label="penalty, the paper's bound")
    ax.semilogx(means["penalty, weight 0.01"], "s-", label="penalty, exact, weight 0.01")
    ax.semilogx(means["penalty, weight 1"], "o", label="penalty, exact, weight 1")
    ax.semilogx(means["plug-in"], ":", label="plug-in")
    ax.set(title="digital put struck at 0.5, exponential returns")
    ax.set(xlabel="simulated returns", ylabel="mean price over the runs")
    figure.legend(loc="outside lower center", ncols=3)
    figure.savefig("superhedging_figure2.png", dpi=120)


if __name__ == "__main__":
    main()
