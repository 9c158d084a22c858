"""Does a Wasserstein ball improve ES forecasts of the S&P 500?

Each day's VaR and ES come from the 500 days before it, either plainly or as the worst case over a
ball whose radius is a share of that window's standard deviation. Writes backtest_sp500.png.
"""

import argparse

import matplotlib.pyplot as plt
import pandas as pd

import robustopt as ro

LEVEL, WINDOW = 0.975, 500
PAIR = {"VaR": ro.risk.VaR(LEVEL), "ES": ro.risk.ES(LEVEL)}
SHARES = [0.02, 0.05, 0.2]
TESTED = "radius 0.05 sd"
SETTINGS = {"level": LEVEL, "score": "zero-homogeneous", "dependence": "mixing"}


def forecast(losses):
    forecasts = {"plain": ro.stats.rolling_forecasts(PAIR, losses, window=WINDOW)}
    for share in SHARES:
        forecasts[f"radius {share} sd"] = ro.stats.rolling_forecasts(
            PAIR,
            losses,
            window=WINDOW,
            ambiguity=lambda past, share=share: ro.Wasserstein(share * past.std(), p=2),
        )
    return forecasts


def traditional(losses, pair):
    light = ro.stats.traffic_light(losses, pair["VaR"], level=LEVEL)
    clusters = ro.stats.christoffersen(losses, pair["VaR"], level=LEVEL, joint=False)
    return {
        "breaches": light.breaches,
        "expected": light.expected,
        "traffic light": light.zone,
        "independence p": clusters.pvalue,
    }


def plot(losses, forecasts, comparison):
    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(9, 6), layout="constrained")
    top.plot(100 * losses[WINDOW:], color="0.75", linewidth=0.5, label="loss")
    for name in ("plain", TESTED):
        top.plot(100 * forecasts[name]["ES"], label=f"ES, {name}")
    top.set(title=f"S&P 500: one-day ES at level {LEVEL}", ylabel="percent")
    top.legend(loc="lower left", ncols=3)
    bottom.plot(-comparison.differences.cumsum(), color="C1")
    bottom.axhline(0, color="0.5", linewidth=0.5)
    bottom.set(ylabel="cumulative lead in score", title=f"Above zero, {TESTED} is ahead of plain")
    figure.savefig("backtest_sp500.png", dpi=120)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="test the last 250 days only")
    losses = -ro.datasets.sp500().pct_change().dropna()
    if parser.parse_args().quick:
        losses = losses.iloc[-WINDOW - 250 :]
    forecasts = forecast(losses)
    ranking = ro.stats.rank_forecasts(losses, forecasts, **SETTINGS)
    checks = pd.DataFrame([traditional(losses, f) for f in forecasts.values()], list(forecasts))
    print(ranking.join(checks).to_string(float_format="{:.4g}".format), end="\n\n")

    comparison = ro.stats.compare_forecasts(
        losses, forecasts[TESTED], forecasts["plain"], **SETTINGS
    )
    verdicts = {
        "green": "Wasserstein wins",
        "red": "plain wins",
        "yellow": "neither is significantly better",
    }
    print(comparison, end="\n\n")
    print(f"Lowest score: {ranking.index[0]}. At {TESTED}, {verdicts[comparison.zone]}.")
    plot(losses, forecasts, comparison)


if __name__ == "__main__":
    main()
