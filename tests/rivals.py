"""The models that trawl processes are measured against, in NumPy and SciPy."""

import numpy as np
from scipy import optimize, signal, special


def seasons_of(model, series):
    """Return the seasons of a trawl model, as `Ingarch` takes them."""
    return {season.length(series.timebase) / series.dt: season.harmonics for season in model.seasons}


class Ingarch:
    """A negative binomial INGARCH(1,1), whose mean is multiplied by a log-linear season, by maximum likelihood."""

    def __init__(self, values, seasons=None):
        """`seasons` gives the number of harmonics of each period, in steps."""
        self.frequencies = [k / period for period, count in (seasons or {}).items() for k in range(1, count + 1)]
        values = np.asarray(values, dtype=float)
        self.first_mean = values.mean()
        waves = self._waves(len(values))
        starts = [[np.log(0.2 * self.first_mean), -1.0, -1.0, 1.0, *np.zeros(waves.shape[1])]]
        with np.errstate(all="ignore"):
            fits = [
                optimize.minimize(lambda x: -self._log_probs(x, values, waves).mean(), start, method="L-BFGS-B")
                for start in starts
            ]
        self.position = min(fits, key=lambda fit: fit.fun).x

    def _waves(self, count):
        angles = 2 * np.pi * np.outer(np.arange(count), self.frequencies)
        return np.hstack([np.cos(angles), np.sin(angles)])

    def _log_probs(self, position, values, waves):
        constant, reaction, shape = np.exp(position[[0, 1, 3]])
        memory = special.expit(position[2])
        inputs = np.append(self.first_mean, constant + reaction * values[:-1])
        means = signal.lfilter([1], [1, -memory], inputs) * np.exp(waves @ position[4:])
        rising = special.gammaln(values + shape) - special.gammaln(shape) - special.gammaln(values + 1)
        return rising + values * np.log(means / (means + shape)) - shape * np.log1p(means / shape)

    def log_scores(self, values):
        """Return minus the log probability of each value, given those before it."""
        values = np.asarray(values, dtype=float)
        return -self._log_probs(self.position, values, self._waves(len(values)))
