"""Starting values for event paths, read off the data."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from trawlkit.arrays import Floats, Ints
from trawlkit.bases.base import LevyBasis
from trawlkit.data.dataset import Dataset

if TYPE_CHECKING:
    from trawlkit.model import Model


def given(model: Model | LevyBasis) -> list[str]:
    """Return the names of the parameters that have values."""
    return [name for name, value in model.params.items() if value is not None]


def start_from_jumps(model: Model, data: Dataset) -> Model:
    """Fill in the unset parameters, by matching the rate of jumps and the first two moments."""
    known = given(model)
    if len(known) == len(model.params):
        return model
    (rate_name,), (sizes, counts) = model.trawl.params, data.jump_counts()
    volatility = float(counts @ sizes**2.0) / data.duration
    if model.is_stationary:
        # Squared jumps accrue at twice phi times the variance, which is never below the mean.
        mean, variance = data.moments()
        phi, share = volatility / (2 * max(variance, abs(mean))), 0.0
        drift = mean * (model.params[rate_name] or phi) * data.duration
    else:
        phi, share = match_signature(data, volatility)
        drift = float(counts @ sizes) / share
    basis = model.basis
    if len(given(basis)) < len(basis.params):
        basis = basis.maximise(*_arrivals(basis, sizes, counts / (2 - share), drift), data.duration, known)
    guess = basis.params | {rate_name: phi, "b": share}
    return model._replace({name: value for name, value in guess.items() if name not in known})


def _arrivals(basis: LevyBasis, jumps: Ints, counts: Floats, drift: float) -> tuple[Ints, Floats]:
    """Share each pair's arrivals between its signs, so that their sizes add up to about `drift`."""
    magnitudes, position = np.unique(np.abs(jumps), return_inverse=True)
    totals = np.bincount(position, counts)
    sizes = np.outer(magnitudes, [1, -1])
    lean = np.clip(drift / (totals @ magnitudes), -0.9, 0.9)
    shares = basis.allows(sizes) * np.array([1 + lean, 1 - lean])
    return sizes.ravel(), (totals[:, None] * shares / shares.sum(axis=1, keepdims=True)).ravel()


def match_signature(data: Dataset, volatility: float) -> tuple[float, float]:
    """Return the phi and b, on a grid, whose variance signature is closest to the data's."""
    gap = data.duration / data.nobs
    spans = np.geomspace(min(gap, data.duration / len(data)) / 30, data.duration / len(data) / 10, 9)
    ratios = data.signature(spans) / volatility
    phis, shares = np.geomspace(0.3 / spans[-1], 3 / spans[0], 60), np.linspace(0.05, 0.95, 19)[:, None, None]
    reverted = -np.expm1(-np.outer(phis, spans)) / np.outer(phis, spans)
    fitted = (shares + 2 * (1 - shares) * reverted) / (2 - shares)
    errors = np.nansum((fitted - ratios) ** 2 / (spans + gap), axis=2)
    best_share, best_phi = np.unravel_index(errors.argmin(), errors.shape)
    return float(phis[best_phi]), float(shares[best_share, 0, 0])
