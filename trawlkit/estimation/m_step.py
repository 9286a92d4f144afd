"""Maximising the complete-data likelihood."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import TYPE_CHECKING

from trawlkit.states.statistics import Statistics

if TYPE_CHECKING:
    from trawlkit.model import Model


def _positive_root(a: float, b: float, c: float) -> float:
    """Solve ``a x**2 + b x = c`` for a, c >= 0, without cancellation."""
    root = math.sqrt(b * b + 4 * a * c)
    return 2 * c / (b + root) if b > 0 else (root - b) / (2 * a)


def m_step(statistics: Statistics, model: Model, fixed: Collection[str]) -> Model:
    """Return the model that maximises ``statistics.loglike``, holding the `fixed` parameters.

    The basis, the permanent share and phi are maximised in turn. They meet only through the initial
    counts, so a few rounds settle them, and one does when the basis has a free scale.
    """
    ((rate_name, phi),), share, basis = model.trawl.params.items(), model.permanent_share, model.basis
    alive, departures, starts = statistics.exposure, statistics.net_departures, statistics.starts
    duration, events = statistics.duration, float(statistics.counts.sum())
    least = 1e-12 / duration  # with no departures and no initial state, the maximum is at zero
    if rate_name not in fixed and not share:
        phi = _positive_root(alive * duration, alive * starts - departures * duration, starts * statistics.jumps)
        phi = max(phi, least)
    for _ in range(100):
        exposure = statistics.basis_exposure(phi, share)
        basis = basis.maximise(statistics.sizes, statistics.counts, exposure, fixed)
        inflow = starts * basis.checked_total()
        if share and "b" not in fixed:
            share = _positive_root(inflow / phi, events - inflow / phi, statistics.permanent)
            share = min(max(share, 1e-14), 1 - 1e-14)
        if rate_name not in fixed:
            phi = max(_positive_root(alive, -departures, inflow * (1 - share)), least)
        if abs(statistics.basis_exposure(phi, share) - exposure) <= 1e-10 * exposure:
            break
    return model._replace(basis.params | {rate_name: phi, "b": share})
