"""Redraw Figures 2 and 3 of Han, Wang and Wu (2023), "Monotonic mean-deviation risk measures".

Figure 2 sets mean-deviation measures of three laws beside their worst case over all laws with the
same mean and variance, both 1/3. To have those moments, the exponential law is shifted and the
Pareto law has tail index 3 and scale 2/3. Figure 3 gives worst cases over Wasserstein balls of
order 2. The paper's text does not give that figure's centres, so they are the same three laws.
"""

import argparse

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import robustopt as ro

MEAN, STD = 1 / 3, 3**-0.5
LAWS = {
    "normal": stats.norm(MEAN, STD),
    "Pareto": stats.lomax(3, scale=2 / 3),
    "exponential": stats.expon(MEAN - STD, STD),
}


def figure_2(points):
    figure = Figure(figsize=(10, 4), layout="constrained")
    levels, moments = np.linspace(0.9, 0.99, points), ro.Moments(MEAN, std=STD)
    weightings = {
        "$g(x) = x + e^{-x} - 1$": ro.weightings.ConvexExponential(1),
        "$g(x) = 1 - e^{-x}$": ro.weightings.ConcaveExponential(1),
    }
    for axes, (title, g) in zip(figure.subplots(1, 2), weightings.items(), strict=True):
        risks = [ro.risk.MeanDeviation(ro.deviations.ES(level), g) for level in levels]
        for name, law in LAWS.items():
            axes.plot(levels, [risk(law) for risk in risks], label=name)
        worst = [ro.worst_case(risk, ambiguity=moments).value for risk in risks]
        axes.plot(levels, worst, "k--", label="worst case")
        axes.set(title=title, xlabel="level of ES", ylabel="mean-deviation risk")
        axes.legend()
    return figure


def figure_3(points):
    figure = Figure(figsize=(10, 4), layout="constrained")
    radii = np.linspace(0, 1, points)
    deviations = {"ES(0.9) − mean": ro.deviations.ES(0.9), "Gini": ro.deviations.Gini()}
    for axes, (title, deviation) in zip(figure.subplots(1, 2), deviations.items(), strict=True):
        risk = ro.risk.MeanDeviation(deviation, ro.weightings.ConvexPareto(1))
        for name, law in LAWS.items():
            balls = [ro.Wasserstein(radius, p=2) for radius in radii]
            worst = [ro.worst_case(risk, law, ambiguity=ball).value for ball in balls]
            axes.plot(radii, worst, label=name)
        axes.set(title=f"{title}, $g(x) = x - \\log(1 + x)$", xlabel="radius", ylabel="worst case")
        axes.legend()
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="draw fewer points")
    quick = parser.parse_args().quick
    for number, figure in [(2, figure_2(4 if quick else 37)), (3, figure_3(2 if quick else 16))]:
        figure.savefig(path := f"mean_deviation_figure{number}.png", dpi=120)
        print(f"Wrote {path}")
