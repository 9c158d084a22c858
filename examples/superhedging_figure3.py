"""Figure 3 of Obłój and Wiesel (2021): the hedged ES of a call, from windows of 50 weeks.

The plug-in and Wasserstein estimators are compared with a fitted GARCH(1, 1) model: on simulated
GARCH returns, on the same with other parameters in the middle third, and on the S&P 500. The GARCH
parameters are those of the authors' script. The paper approximates the Wasserstein price with a
neural network. Here it is exact and stands beside the bound of Corollary 3.11, at the paper's
radius measured in standard deviations of the window.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from arch import arch_model

import robustopt as ro

CALL, LEVEL, WINDOW = ro.payoffs.call(1), 0.95, 50
# For log returns in per cent: omega, the weights of the last squared return and of the last
# variance, and the degrees of freedom of Student's t.
CALM, WILD = (0.02, 0.1, 0.83, 5), (0.05, 0.14, 0.83, 20)


def garch_paths(parameters, paths, variance, rng):
    """Simple returns, with a row for each week's parameters and a column per path."""
    returns = np.empty((len(parameters), paths))
    for week, (omega, alpha, beta, freedom) in enumerate(parameters):
        returns[week] = np.sqrt(variance * (1 - 2 / freedom)) * rng.standard_t(freedom, paths)
        variance = omega + alpha * returns[week] ** 2 + beta * variance
    return np.expm1(returns / 100)


def plug_in(returns):
    return ro.superhedge(CALL, ro.Market(returns), risk=ro.risk.ES(LEVEL))


def ball(returns):
    radius = ro.studies.radius_from_rate(returns)
    return {"ambiguity": ro.Wasserstein(radius), "density_bound": 1 / (1 - LEVEL)}


def exact(returns):
    return ro.superhedge(CALL, ro.Market(returns), **ball(returns))


def paper_bound(returns):
    return ro.wasserstein_bounds(CALL, ro.Market(returns), **ball(returns))[1]


def fitted_garch(returns, seed):
    """The price under the fitted model, from 50 simulated paths of 100 weeks."""
    percent = 100 * np.log1p(returns)
    model = arch_model(percent, mean="Zero", dist="t", rescale=False)
    fit = model.fit(disp="off", show_warning=False)
    if fit.convergence_flag:
        raise RuntimeError("The GARCH fit did not converge.")
    paths = garch_paths([tuple(fit.params)] * 100, 50, percent.var(), np.random.default_rng(seed))
    return plug_in(paths.ravel())


def true_price(parameters, paths, rng):
    """The price under the model's stationary law, after 200 weeks to reach it."""
    return plug_in(garch_paths([parameters] * 400, paths, 1.0, rng)[200:].ravel()).price


ESTIMATORS = {
    "Wasserstein, the paper's bound": paper_bound,
    "Wasserstein, exact": exact,
    "plug-in": plug_in,
    "fitted GARCH": fitted_garch,
}


def panels(paths, rng):
    """By title: the returns, the true price of each week if known, and the estimates to average."""
    truth = {regime: true_price(regime, paths, rng) for regime in (CALM, WILD)}
    found = {}
    for title, weeks in {
        "simulated GARCH": [CALM] * 1000,
        "simulated GARCH, changed in weeks 330 to 670": [CALM] * 330 + [WILD] * 340 + [CALM] * 330,
    }.items():
        returns = pd.Series(garch_paths(weeks, 1, 0.3, rng)[:, 0])
        found[title] = returns, [truth[regime] for regime in weeks], 10
    weekly = ro.datasets.sp500().resample("W-FRI").last().pct_change()
    found["S&P 500, weekly"] = weekly["2006-01-01":"2015-01-01"], None, 5
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="every 200th window only")
    parser.add_argument(
        "--step", type=int, default=3, help="weeks between windows; the paper has 1"
    )
    parser.add_argument("--workers", type=int, default=1)
    args = parser.parse_args()
    step = 200 if args.quick else args.step

    figure, axes = plt.subplots(3, figsize=(10, 10), layout="constrained")
    cases = panels(20 if args.quick else 2000, np.random.default_rng(0))
    for ax, (title, (returns, truth, averaged)) in zip(axes, cases.items(), strict=True):
        table = ro.studies.rolling(
            ESTIMATORS, returns, window=WINDOW, step=step, seed=0, workers=args.workers
        )
        prices = table.pivot(index="end", columns="estimator", values="value")[list(ESTIMATORS)]
        print(f"{title}\n{prices.describe().round(4).T.to_string()}\n")
        smooth = prices.rolling(max(averaged // step, 1), min_periods=1).mean()
        for name in ESTIMATORS:
            ax.semilogy(smooth[name], "--" if "bound" in name else "-", linewidth=1.2, label=name)
        if truth is not None:
            ax.semilogy(truth, color="black", linewidth=1, label="true price")
        ax.set(title=title, ylabel="price / spot")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig("superhedging_figure3.png", dpi=120)


if __name__ == "__main__":
    main()
