"""Simulated Gaussian series whose dependence is known exactly."""

import numpy as np
from scipy import fft, signal


def autoregression(weight, shape, seed=0):
    shocks = np.random.default_rng(seed).standard_normal(shape)
    shocks[..., 1:] *= np.sqrt(1 - weight**2)
    return signal.lfilter([1], [1, -weight], shocks)


def fractional_noise(hurst, runs, n, seed=0):
    covariances = np.diff(np.abs(np.arange(-1.0, n + 2)) ** (2 * hurst), 2) / 2
    spectrum = fft.rfft(np.concatenate([covariances, covariances[-2:0:-1]])).real
    noise = np.random.default_rng(seed).standard_normal((runs, 2 * n))
    return fft.irfft(np.sqrt(spectrum) * fft.rfft(noise))[:, :n]
