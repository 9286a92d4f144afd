"""The compiled sums of a self-exciting clock, and of feedback."""

import math

import numpy as np

from trawlkit.arrays import Bools, Floats
from trawlkit.compiled import kernel


@kernel
def decayed_sums(times: Floats, is_jump: Bools, timescales: Floats, first: Floats) -> Floats:
    """Return Σⱼ exp(−(t − tⱼ)/s) at each time, before any jump then, with a column for each timescale s."""
    sums = np.empty((len(times), len(timescales)))
    for k in range(len(timescales)):
        sums[0, k] = first[k]
    for n in range(1, len(times)):
        for k in range(len(timescales)):
            decay = (times[n] - times[n - 1]) / timescales[k]
            sums[n, k] = (sums[n - 1, k] + is_jump[n - 1]) * math.exp(-decay) if decay < 200 else 0.0
    return sums


@kernel
def weighted_means(values: Floats, memory: float) -> Floats:
    """Return the exponentially weighted mean of the values before each, and then of all. It is 0 before the first."""
    means, weight = np.zeros(len(values) + 1), 0.0
    for n in range(len(values)):
        means[n + 1] = means[n]
        if not math.isnan(values[n]):
            weight = memory * weight + 1
            means[n + 1] += (values[n] - means[n]) / weight
    return means
