"""The sampling error of the mean of a dependent series."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import fft, optimize

from robustopt.core.checks import as_choice, as_count, as_vector, check_time_order, labels_of
from robustopt.core.errors import InputError
from robustopt.core.types import FloatArray

FEWEST_COSINES = 8
SHORTEST_SERIES = 30
SHORTEST_LONG_MEMORY = 200


class Spread(NamedTuple):
    """The standard error of a mean, and the degrees of freedom of that estimate."""

    stderr: float
    freedom: float


def check_dependence(dependence: Any, rows: pd.Index | None, *, long_memory: bool = False) -> None:
    """Check a ``dependence`` argument, and that dependent losses are in time order."""
    kinds = ("iid", "mixing", "long-memory") if long_memory else ("iid", "mixing")
    if as_choice(dependence, "dependence", kinds) != "iid":
        check_time_order(rows, "losses")


def long_run_variance(series: Any, *, cosines: int | None = None) -> float:
    """The sum of all autocovariances of a stationary series: n times the variance of its mean.

    It is the mean square of the series' slowest cosine coefficients (Lazarus, Lewis, Stock and
    Watson, 2018), so it is never negative and has ``cosines`` degrees of freedom.

    Parameters
    ----------
    series : array of shape (n,)
        In time order.
    cosines : int, optional
        How many coefficients to average. The default is ``0.4 n^(2/3)``, and fewer when the
        autocorrelations last long.

    Examples
    --------
    >>> noise = np.random.default_rng(0).standard_normal(1_000_000)
    >>> round(long_run_variance(noise[1:] + noise[:-1]))
    4
    """
    values = as_vector(series, "series")
    check_time_order(labels_of(series), "series")
    count = cosine_count(values) if cosines is None else as_count(cosines, "cosines")
    if count >= len(values):
        raise InputError(f"cosines must be below the {len(values)} observations, not {count}.")
    return float(np.mean(slow_waves(values, count) ** 2))


def slow_waves(series: FloatArray, count: int) -> FloatArray:
    """The first orthonormal cosine coefficients of each column, after the constant."""
    return fft.dct(series - series.mean(axis=0), norm="ortho", axis=0)[1 : count + 1]


def cosine_count(series: FloatArray) -> int:
    """How many cosines are slow enough for the spectrum to be flat across them."""
    n = len(series)
    if n < SHORTEST_SERIES:
        raise InputError(
            f"A long-run variance needs at least {SHORTEST_SERIES} observations, not {n}: "
            "pass more, or treat them as independent."
        )
    return max(FEWEST_COSINES, int(min(0.4 * n ** (2 / 3), n / (4 * memory(series)))))


def memory(series: FloatArray) -> int:
    """The lag at which the autocovariances, summed in pairs, stop being positive (Geyer, 1992)."""
    n = len(series)
    size = fft.next_fast_len(n + n // 4, real=True)
    spectrum = np.abs(fft.rfft(series - series.mean(), size)) ** 2
    pairs = fft.irfft(spectrum, size)[: n // 8 * 2].reshape(-1, 2).sum(axis=1)
    return max(1, 2 * int(np.append(pairs <= 0, True).argmax()))


def spread(series: FloatArray, dependence: str) -> Spread:
    """The sampling error of the mean of an independent or a mixing series."""
    n = len(series)
    if dependence == "iid":
        return Spread(float(series.std(ddof=1) / np.sqrt(n)), n - 1)
    count = cosine_count(series)
    return Spread(float(np.sqrt(np.mean(slow_waves(series, count) ** 2) / n)), count)


def skewness_of_mean(series: FloatArray, pieces: float) -> float:
    """The skewness of the mean, from stretches of which ``pieces`` are about independent."""
    length = max(1, int(len(series) / max(pieces, 10)))
    means = _running_means(series, length)
    if not means.any():
        return 0.0
    means /= np.abs(means).max()
    return float(
        np.mean(means**2 * means) / np.mean(means**2) ** 1.5 * (length / len(series)) ** 0.5
    )


def hurst_exponent(series: FloatArray) -> float:
    """The local Whittle estimate (Robinson, 1995), from 0.5 for short memory up to 0.98."""
    n = len(series)
    if n < SHORTEST_LONG_MEMORY:
        raise InputError(
            f"Estimating long memory needs at least {SHORTEST_LONG_MEMORY} losses, not {n}."
        )
    power = np.abs(fft.rfft(series - series.mean())[1 : _frequencies(n) + 1]) ** 2
    if not power.any():
        return 0.5
    logs = np.log(np.arange(1, len(power) + 1))
    logs -= logs.mean()
    return float(optimize.fminbound(lambda h: power @ np.exp((2 * h - 1) * logs), 0.5, 0.98))


def subsampled_spread(series: FloatArray, hurst: float) -> Spread:
    """Scale the spread of the means of all stretches of one length up to the whole series.

    A mean of b terms has the variance ``c b^(2H - 2)``, less that of the overall mean about which
    it is measured. The degrees of freedom count the error in that spread and the error in H.
    """
    n = len(series)
    length = min(int(n**0.65), n // 10)
    ratio = (n / length) ** (2 - 2 * hurst)
    variance = np.mean(_running_means(series, length) ** 2) / (ratio - 1)
    sensitivity = np.log(n / length) * ratio / (ratio - 1)  # of the log standard error to H
    uncertainty = sensitivity**2 / (4 * _frequencies(n)) + length / (3 * n)
    return Spread(float(np.sqrt(variance)), max(1.0, float(0.5 / uncertainty)))


def _frequencies(n: int) -> int:
    return int(n**0.6)


def _running_means(series: FloatArray, length: int) -> FloatArray:
    sums = np.append(0, np.cumsum(series - series.mean()))
    return (sums[length:] - sums[:-length]) / length
