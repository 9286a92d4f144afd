"""Integrating standard normal factors out of the likelihood of each of many series.

A long series has a sharp posterior, far from the prior's centre. So each series gets its own nodes, around its own mode
and scaled to the curvature there (Liu and Pierce, 1994).
"""

import itertools
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from trawlkit.common.arrays import Bools, Floats, Ints
from trawlkit.common.errors import ModelError

#: Gives the log-likelihoods of some series, as a function of a row of factors for each.
Loglikes = Callable[[Ints], Callable[[Floats], Floats]]

#: Differences reach this share of a posterior standard deviation to each side.
_REACH = 0.5
#: The likelihood may be convex in places. The posterior is then taken to be at most twice as wide as the prior.
_LEAST_PRECISION = 0.25
#: No step changes the log of a level or of a dispersion by more than this.
_LONGEST_STEP = 2.0
#: The search for a mode ends with a step under so many standard deviations, which changes those by under this share.
#: The error that is left is about the square of these, and the quadrature makes up for far more.
_SHORT_STEP = 0.3
_SMALL_RESCALING = 0.3
_MOST_STEPS = 40
#: A step may lose this much of the log posterior, since differences place the mode a little to one side.
_SMALL_LOSS = 0.05
_MOST_HALVINGS = 6


class Orders(NamedTuple):
    """The nodes in each dimension, by what varies."""

    dispersion: int
    level: int
    both: int

    def given(self, loadings: Floats) -> int:
        """Return the one that suits these loadings."""
        if loadings.shape[1] == 2:
            return self.both
        return self.level if loadings[0].any() else self.dispersion


#: A level's posterior is the more skewed. The upper quantiles of a forecast rest on the posterior's tail.
LIKELIHOOD_ORDERS = Orders(dispersion=5, level=7, both=4)
FORECAST_ORDERS = Orders(dispersion=9, level=9, both=6)
#: No series' level or dispersion is further from the median than this, in logs. It keeps wild trials finite.
_FURTHEST = 25.0
#: A wider law of those logs would heap its mass at that limit, and the heap would be a false maximum of the likelihood.
_WIDEST_DEVIATION = 10.0


class Nodes(NamedTuple):
    """For each node and each series: the factors, and the log of the weight that its likelihood gets."""

    points: Floats
    log_weights: Floats


def factors(points: Floats, loadings: Floats) -> Floats:
    """Return the level and the dispersion at some standard normal points, along a last axis."""
    return np.exp((points @ loadings.T).clip(-_FURTHEST, _FURTHEST))


@cache
def _rule(dimensions: int, order: int) -> tuple[Floats, Floats]:
    """Return the points and the log weights of a product rule for the standard normal law."""
    points, weights = hermegauss(order)
    picks = np.array(list(itertools.product(range(order), repeat=dimensions)))
    return points[picks], np.log(weights / weights.sum())[picks].sum(axis=1)


def _squared_length(points: Floats) -> Floats:
    return np.einsum("...i,...i->...", points, points)


def _differences(
    loglikes: Callable[[Floats], Floats], centres: Floats, at_centres: Floats, axes: Floats
) -> tuple[Floats, Floats]:
    """Return the gradient and the precision of each log posterior, from differences along the columns of its `axes`."""
    dimensions = centres.shape[1]

    def rise(offsets: Floats) -> Floats:
        return np.nan_to_num(loglikes(centres + offsets) - at_centres, posinf=0.0, neginf=0.0)

    above = np.stack([rise(axes[:, :, axis]) for axis in range(dimensions)], axis=1)
    below = np.stack([rise(-axes[:, :, axis]) for axis in range(dimensions)], axis=1)
    bends = (above + below)[:, :, None] * np.eye(dimensions)
    if dimensions == 2:
        diagonal = axes.sum(axis=2)
        bends[:, 0, 1] = bends[:, 1, 0] = (rise(diagonal) + rise(-diagonal) - (above + below).sum(axis=1)) / 2
    inverse = np.linalg.inv(axes)
    gradient = np.einsum("sji,sj->si", inverse, (above - below) / 2) - centres
    return gradient, np.eye(dimensions) - inverse.transpose(0, 2, 1) @ bends @ inverse


def _step_uphill(loglikes: Loglikes, series: Ints, steps: Floats, centres: Floats, at_centres: Floats) -> Bools:
    """Move some series' centres by their steps, halved until they lose no height. Return which of them moved."""
    waiting = np.arange(len(series))
    for halvings in range(_MOST_HALVINGS):
        own = series[waiting]
        trials = centres[own] + steps[waiting] / 2**halvings
        at_trials = loglikes(own)(trials)
        gains = at_trials - at_centres[own] - (_squared_length(trials) - _squared_length(centres[own])) / 2
        is_uphill = gains > -_SMALL_LOSS
        centres[own[is_uphill]] = trials[is_uphill]
        at_centres[own[is_uphill]] = at_trials[is_uphill]
        waiting = waiting[~is_uphill]
        if not len(waiting):
            break
    return np.isin(np.arange(len(series)), waiting, invert=True)


def _modes(loglikes: Loglikes, starts: Floats, loadings: Floats) -> tuple[Floats, Floats]:
    """Return each series' posterior mode, and a square root of the covariance there, by Newton's method."""
    count, dimensions = starts.shape
    active = np.arange(count)
    centres = starts.copy()
    at_centres = loglikes(active)(centres)
    # Under a wide prior, the first differences must not reach to where the likelihood tells nothing of its peak.
    first_scale = 1 / max(np.abs(loadings).max() / _LONGEST_STEP, 1.0)
    roots = np.tile(first_scale * np.eye(dimensions), (count, 1, 1))
    for _ in range(_MOST_STEPS):
        axes = _REACH * roots[active]
        gradient, precision = _differences(loglikes(active), centres[active], at_centres[active], axes)
        strengths, directions = np.linalg.eigh(precision)
        strengths = np.maximum(np.abs(strengths), _LEAST_PRECISION)
        new_roots = directions / np.sqrt(strengths)[:, None, :] @ directions.transpose(0, 2, 1)
        rescaling = np.abs(np.linalg.solve(new_roots, roots[active]) - np.eye(dimensions)).max(axis=(1, 2))
        roots[active] = new_roots

        in_deviations = np.einsum("sij,sj->si", new_roots, gradient)
        steps = np.einsum("sij,sj->si", new_roots, in_deviations)
        steps /= np.maximum(np.abs(steps @ loadings.T).max(axis=1) / _LONGEST_STEP, 1.0)[:, None]
        is_far = _squared_length(in_deviations) > _SHORT_STEP**2
        is_open = is_far | (rescaling > _SMALL_RESCALING)
        centres[active[~is_open]] += steps[~is_open]
        active = active[is_open]
        if len(active):
            has_moved = _step_uphill(loglikes, active, steps[is_open], centres, at_centres)
            active = active[has_moved | (rescaling[is_open] > _SMALL_RESCALING)]
        if not len(active):
            break
    return centres, roots


def nodes_for(loglikes: Loglikes, starts: Floats, loadings: Floats, orders: Orders) -> Nodes:
    """Return so many nodes in each dimension, for each series, around the mode that is nearest to its start."""
    count, dimensions = starts.shape
    if not dimensions:
        return Nodes(np.zeros((1, count, 0)), np.zeros((1, count)))
    if np.linalg.norm(loadings, axis=1).max() > _WIDEST_DEVIATION:
        raise ModelError(
            f"A variance across the series cannot be above {_WIDEST_DEVIATION**2:g}. Use a smaller one or, if many "
            "series are all zero, leave those out."
        )
    with np.errstate(invalid="ignore"):  # an impossible series has no mode, and keeps the prior's nodes
        centres, roots = _modes(loglikes, starts, loadings)
    standard, log_weights = _rule(dimensions, orders.given(loadings))
    points = centres + np.einsum("sij,nj->nsi", roots, standard)
    density_ratios = (_squared_length(standard)[:, None] - _squared_length(points)) / 2
    return Nodes(points, log_weights[:, None] + density_ratios + np.log(np.linalg.det(roots)))


def posterior(nodes: Nodes, loglikes: Floats) -> tuple[Floats, Floats]:
    """Return each series' log-likelihood with the factors integrated out, and the probability of each node."""
    terms = nodes.log_weights + loglikes
    totals = np.logaddexp.reduce(terms, axis=0)
    with np.errstate(invalid="ignore"):
        return totals, np.exp(terms - totals)
