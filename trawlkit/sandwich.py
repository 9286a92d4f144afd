"""The variance of a sum of dependent scores: the middle of the sandwich."""

import numpy as np

from trawlkit.arrays import Floats


def long_run_variance(scores: list[Floats], least_bandwidth: float = 1.0) -> Floats:
    """Estimate the variance of the sum of all rows, where each matrix is one independent series.

    This is the quadratic spectral estimator with the AR(1) bandwidth of Andrews (1991).
    """
    stacked = np.concatenate(scores)
    variances = (stacked**2).sum(axis=0) + 1e-300
    rho = np.clip(sum((own[1:] * own[:-1]).sum(axis=0) for own in scores) / variances, -0.97, 0.97)
    weights = ((1 + rho) / (1 - rho)) ** 2  # each column on the scale of its own variance
    curvature = weights @ (4 * rho**2 / (1 - rho) ** 4) / weights.sum()
    bandwidth = max(1.3221 * (curvature * len(stacked)) ** 0.2, least_bandwidth)
    total = np.zeros((stacked.shape[1],) * 2)
    for own in scores:
        length = 2 ** (2 * len(own)).bit_length()
        x = 1.2 * np.pi * np.minimum(np.arange(1, length), np.arange(length - 1, 0, -1)) / bandwidth
        kernel = np.append(1.0, 3 * (np.sin(x) / x - np.cos(x)) / x**2)
        smoothed = np.fft.irfft(np.fft.rfft(own, length, axis=0) * np.fft.rfft(kernel)[:, None], length, axis=0)
        total += own.T @ smoothed[: len(own)]
    return (total + total.T) / 2
