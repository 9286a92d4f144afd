"""Plain, slow twins of the compiled recursions. They share no code with the package."""

import numpy as np
from scipy import linalg, stats
from scipy.special import logsumexp


def _shift(logs, axis, by):
    moved = np.roll(logs, by, axis)
    np.moveaxis(moved, axis, 0)[0 if by > 0 else -1] = -np.inf
    return moved


class Dense:
    """The paper's forward and backward theorems on the whole count vector, in logs, with counts under `cap`.

    With `b`, the model is a fleeting price.
    """

    def __init__(self, rates, phi, path, cap=14, b=0.0):
        self.sizes, self.rates, self.phi, self.b = sorted(rates), rates, phi, b
        self.grid = np.indices([cap] * len(rates))
        self.alive = self.grid.sum(axis=0)
        logs = sum(stats.poisson.logpmf(own, (1 - b) * rates[y] / phi) for y, own in self._counts())
        if not b:
            logs = np.where(sum(y * own for y, own in self._counts()) == path.values[0], logs, -np.inf)
        spells = np.diff(path.times, append=path.end)
        forward = [logs]
        for spell, jump in zip(spells, path.jumps, strict=False):
            forward.append(np.logaddexp.reduce(self._causes(self._wait(forward[-1], spell), jump)))
        backward = [self._wait(np.zeros(logs.shape), spells[-1])]
        for spell, jump in zip(spells[-2::-1], path.jumps[::-1], strict=True):
            backward.insert(0, self._wait(self._back(backward[0], jump), spell))
        self.forward, self.backward, self.spells, self.jumps = forward, backward, spells, path.jumps
        with np.errstate(divide="ignore"):
            self.loglike = logsumexp(forward[-1] + backward[-1])

    def _counts(self):
        return zip(self.sizes, self.grid, strict=True)

    def _wait(self, logs, spell):
        return logs - spell * (sum(self.rates.values()) + self.phi * self.alive)

    def _log_rates(self, jump):
        """Return the log rates of a departure, a fleeting arrival and a permanent one."""
        leaving = self.grid[self.sizes.index(-jump)] if -jump in self.sizes else 0
        with np.errstate(divide="ignore"):
            return np.log(self.phi * leaving), *np.log(self.rates.get(jump, 0) * np.array([1 - self.b, self.b]))

    def _axis(self, size):
        return self.sizes.index(size) if size in self.sizes else 0

    def _causes(self, logs, jump):
        departure, arrival, permanent = self._log_rates(jump)
        gone, come = _shift(logs + departure, self._axis(-jump), -1), _shift(logs + arrival, self._axis(jump), 1)
        return np.array([gone, come, logs + permanent])

    def _back(self, logs, jump):
        departure, arrival, permanent = self._log_rates(jump)
        gone, come = _shift(logs, self._axis(-jump), 1) + departure, _shift(logs, self._axis(jump), -1) + arrival
        return np.logaddexp.reduce([gone, come, logs + permanent])

    @staticmethod
    def _normalise(logs):
        return np.exp(logs - logsumexp(logs))

    def filtered(self, row, later=0.0):
        return self._normalise(self._wait(self.forward[row], later))

    def smoothed(self, row):
        return self._normalise(self.forward[row] + self.backward[row])

    def moments(self, laws):
        """Return the means and the variances, a row per law and a column per size."""
        mean, square = (np.array([[(law * own**k).sum() for own in self.grid] for law in laws]) for k in (1, 2))
        return mean, square - mean**2

    def marginal(self, law, size):
        return np.bincount(self.grid[self.sizes.index(size)].ravel(), law.ravel())

    def causes(self):
        """Return each jump's smoothed chances of being a departure, a fleeting arrival or a permanent one."""
        joint = [
            self._causes(self._wait(self.forward[n], self.spells[n]), jump) + self.backward[n + 1]
            for n, jump in enumerate(self.jumps)
        ]
        return np.reshape([self._normalise(logs).reshape(3, -1).sum(axis=1) for logs in joint], (-1, 3))

    def residuals(self):
        rows = range(len(self.jumps))
        return [logsumexp(self.forward[n]) - logsumexp(self._wait(self.forward[n], self.spells[n])) for n in rows]


def queue_transitions(nu, phi, time, cap):
    """Return the transition matrix of one count, as the exponential of its generator."""
    generator = np.diag(np.full(cap - 1, nu), 1) + np.diag(phi * np.arange(1.0, cap), -1)
    return linalg.expm((generator - np.diag(generator.sum(axis=1))) * time)


def dense_sampled(plus, minus, phi, times, values, cap=40):
    """Return the log-likelihood, and the filtered and smoothed laws of (C+, C-), of samples with NaN for missing."""
    counts = np.arange(cap)
    level = np.subtract.outer(counts, counts)
    fits = [np.ones((cap, cap)) if np.isnan(value) else level == value for value in values]
    moves = [[queue_transitions(nu, phi, gap, cap) for nu in (plus, minus)] for gap in np.diff(times)]
    law = np.outer(stats.poisson.pmf(counts, plus / phi), stats.poisson.pmf(counts, minus / phi))
    loglike, filtered = 0.0, []
    for n, fit in enumerate(fits):
        law = fit * (moves[n - 1][0].T @ law @ moves[n - 1][1] if n else law)
        loglike += np.log(law.sum())
        law /= law.sum()
        filtered.append(law)
    future, smoothed = np.ones((cap, cap)), [law]
    for n in range(len(fits) - 2, -1, -1):
        future = moves[n][0] @ (future * fits[n + 1]) @ moves[n][1].T
        future /= future.max()
        smoothed.insert(0, filtered[n] * future / (filtered[n] * future).sum())
    return loglike, np.array(filtered), np.array(smoothed)


def numpy_loop(path, plus, minus, phi, states=32):
    """Return the Skellam log-likelihood from a plain NumPy loop over the jumps, with a fixed window."""
    j, level = np.arange(states), int(path.values[0])
    law = stats.poisson.pmf(j + max(level, 0), plus / phi) * stats.poisson.pmf(j + max(-level, 0), minus / phi)
    loglike = -(plus + minus) * path.duration
    for spell, jump in zip(np.diff(path.times).tolist(), path.jumps.tolist(), strict=True):
        law = law * np.exp(-phi * spell * (2 * j + abs(level)))
        rate = plus if jump > 0 else minus
        if jump * level >= 0:
            new = rate * law
            new[:-1] += phi * j[1:] * law[1:]
        else:
            new = phi * (j + abs(level)) * law
            new[1:] += rate * law[:-1]
        total = new.sum()
        loglike, law, level = loglike + np.log(total), new / total, level + jump
    return loglike + np.log(law @ np.exp(-phi * (path.end - path.times[-1]) * (2 * j + abs(level))))


def compound_pmf(rates, area, reach=200):
    """Return the law of a sum of scaled Poisson counts on -reach..reach, by direct convolution."""
    law = np.eye(1, 2 * reach + 1, reach)[0]
    for size, rate in rates.items():
        counts, own = np.arange(reach // abs(size) + 1), np.zeros(2 * reach + 1)
        own[reach + size * counts] = stats.poisson.pmf(counts, rate * area)
        law = np.convolve(law, own, "same")
    return law


def dense_mixture(rates, weights, phis, path, cap=9, b=0.0):
    """Filter the count of each size in each class of a mixture of exponential lifetimes.

    Returns the log-likelihood, the mean count of each size after each row and at the end, and the residuals.
    """
    classes = [(y, rates[y] * w * (1 - b), phi) for y in sorted(rates) for w, phi in zip(weights, phis, strict=True)]
    counts = np.indices(np.broadcast_to(cap, len(classes)))
    law = np.prod([stats.poisson.pmf(own, nu / phi) for own, (_, nu, phi) in zip(counts, classes, strict=True)], axis=0)
    if not b:
        law *= np.tensordot([y for y, _, _ in classes], counts, 1) == path.values[0]
    outflow = sum(rates.values()) + np.tensordot([phi for _, _, phi in classes], counts, 1)
    loglike, means, residuals = 0.0, [], []
    for spell, jump in zip([*np.diff(path.times, append=path.end), 0], [*path.jumps, 0, 0], strict=True):
        loglike, law = loglike + np.log(law.sum()), law / law.sum()
        means.append((counts * law).reshape(len(rates), -1).sum(axis=1))
        law = law * np.exp(-spell * outflow)
        if jump:
            residuals.append(-np.log(law.sum()))
            moved = b * rates.get(jump, 0) * law
            for axis, (y, nu, phi) in enumerate(classes):
                if y == jump:
                    moved += nu * np.roll(law, 1, axis) * (counts[axis] > 0)
                if y == -jump:
                    moved += phi * np.roll(law * counts[axis], -1, axis)
            law = moved
    return loglike, np.array(means), np.array(residuals)
