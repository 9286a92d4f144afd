"""Exact simulation of paths, for any basis and any trawl."""

import math
import numbers

import numpy as np

from trawlkit.arrays import Floats, Ints
from trawlkit.data.events import EventPath
from trawlkit.data.hidden_events import PERMANENT, HiddenEvents
from trawlkit.data.series import Observed
from trawlkit.errors import LimitError, ModelError
from trawlkit.process import Process
from trawlkit.simulation.kernels import merge, sort_nearly_sorted

#: The most events that one simulation may expect.
MAX_EVENTS = 200_000_000


def simulate_path(
    process: Process,
    duration: float,
    rng: np.random.Generator,
    alive: Ints | None = None,
    first_value: int | None = None,
) -> EventPath:
    """Simulate from time 0, where the events `alive` (by default a stationary draw) have these sizes.

    Those events' remaining lives have their stationary law, so no burn-in is needed. The first value
    is their sum unless it is given.
    """
    if not isinstance(duration, numbers.Real) or not 0 < duration < math.inf:
        raise ModelError(f"The duration must be a positive number, not {duration!r}.")
    basis, trawl, permanent_share = process.basis, process.trawl, process.permanent_share
    mean_alive, total = process.mean_hidden_count(), basis.checked_total()
    if mean_alive + total * duration > MAX_EVENTS:
        raise LimitError(
            f"This would simulate about {mean_alive + total * duration:.3g} events, and the limit is "
            f"{MAX_EVENTS:,}. Use a shorter duration or lower rates."
        )
    if alive is None:
        alive = basis.draw_sizes(rng.poisson(mean_alive), rng)
    arrivals = _arrival_times(rng.poisson(total * duration), duration, rng)
    sizes = np.asarray(basis.draw_sizes(len(arrivals), rng), dtype=np.int64)
    departures = np.concatenate([trawl.draw_remaining(len(alive), rng), trawl.draw_lifetimes(len(sizes), rng)])
    departures[len(alive) :] += arrivals
    if permanent_share:
        stays = rng.random(len(sizes)) < permanent_share
        departures[len(alive) :][stays] = np.inf
    departures, leaving = _in_order(departures, np.concatenate([alive, sizes]), float(duration))

    times = np.zeros(1 + len(arrivals) + len(departures))
    values, causes = np.empty(len(times), dtype=np.int64), np.empty(len(times) - 1, dtype=np.int8)
    values[0] = alive.sum() if first_value is None else first_value
    merge(arrivals, sizes, departures, leaving, times, values, causes)
    if permanent_share:
        causes[np.flatnonzero(causes)[stays]] = PERMANENT
    columns = basis.sizes_within(64) if basis.largest_size <= 64 else np.union1d(alive, sizes)
    initial = np.bincount(np.searchsorted(columns, alive), minlength=len(columns))
    return EventPath.assemble(
        times=times, values=values, end=float(duration), truth=HiddenEvents(columns, initial, causes)
    )


def _arrival_times(count: int, duration: float, rng: np.random.Generator) -> Floats:
    """Draw sorted uniform times, as normalised sums of exponentials."""
    sums = rng.standard_exponential(count + 1)
    np.cumsum(sums, out=sums)
    sums *= duration / sums[-1]
    return sums[:-1]


def _in_order(times: Floats, sizes: Ints, end: float) -> tuple[Floats, Ints]:
    count = sort_nearly_sorted(times, sizes, end, 16 * len(times) + 1)
    order = slice(count) if count >= 0 else np.argsort(times[:-count])
    return times[order], sizes[order]


def continue_path(
    process: Process, series: Observed, idle: float, duration: float, rng: np.random.Generator, alive: Ints, value: int
) -> EventPath:
    """Simulate from a state that held `idle` before the end of a series, until `duration` after it."""
    start, path = series.closing_time - idle, simulate_path(process, idle + duration, rng, alive, value)
    return path.replace(times=start + path.times, end=start + path.end, clock=series.clock, tick=series.tick)
