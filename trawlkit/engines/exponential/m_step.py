"""Maximising the complete-data likelihood."""

import math
from collections.abc import Collection

from trawlkit.engines.exponential.statistics import Statistics
from trawlkit.process import Process


def _positive_root(a: float, b: float, c: float) -> float:
    """Solve ``a x**2 + b x = c`` for a, c >= 0, without cancellation."""
    root = math.sqrt(b * b + 4 * a * c)
    return 2 * c / (b + root) if b > 0 else (root - b) / (2 * a)


def m_step(statistics: Statistics, process: Process, fixed: Collection[str]) -> Process:
    """Return the model that maximises ``statistics.loglike``, holding the `fixed` parameters.

    The basis, the permanent share and phi are maximised in turn. They meet only through the initial
    counts, so a few rounds settle them, and one does when the basis has a free scale.
    """
    rate_name, share, basis = process.trawl.rate_name, process.permanent_share, process.basis
    phi = process.trawl.params[rate_name]
    alive, departures, starts = statistics.integrated_count, statistics.net_departures, statistics.starts
    duration, events = statistics.duration, float(statistics.counts.sum())
    least = 1e-12 / duration  # with no departures and no initial state, the maximum is at zero
    if rate_name not in fixed and not share:
        phi = _positive_root(alive * duration, alive * starts - departures * duration, starts * statistics.jumps)
        phi = max(phi, least)
    for _ in range(100):
        exposure = statistics.arrival_exposure(phi, share)
        basis = basis.maximise(statistics.sizes, statistics.counts, exposure, fixed)
        inflow = starts * basis.checked_total()
        if share and "b" not in fixed:
            share = _positive_root(inflow / phi, events - inflow / phi, statistics.permanent)
            share = min(max(share, 1e-14), 1 - 1e-14)
        if rate_name not in fixed:
            phi = max(_positive_root(alive, -departures, inflow * (1 - share)), least)
        if abs(statistics.arrival_exposure(phi, share) - exposure) <= 1e-10 * exposure:
            break
    return process._replace(basis.params | {rate_name: phi, "b": share})
