"""Exact simulation of paths, for any basis and any trawl."""

import math
import numbers

import numpy as np
from numpy.random import Generator

from trawlkit.common.arrays import Array, Floats, Ints
from trawlkit.common.compiled import kernel
from trawlkit.common.errors import LimitError, ModelError
from trawlkit.data.events import PERMANENT, EventPath, HiddenEvents
from trawlkit.process import Process


@kernel
def merge(
    arrivals: Floats, sizes: Ints, departures: Floats, leaving: Ints, times: Floats, values: Ints, arrived: Array
) -> None:
    """Fill the rows after the first, from sorted times and their sizes. An arrival wins a tie."""
    came = went = 0
    level = values[0]
    for row in range(1, len(times)):
        next_in = arrivals[came] if came < len(arrivals) else np.inf
        next_out = departures[went] if went < len(departures) else np.inf
        if next_in <= next_out:
            times[row] = next_in
            arrived[row - 1] = 1
            level += sizes[came]
            came += 1
        else:
            times[row] = next_out
            arrived[row - 1] = 0
            level -= leaving[went]
            went += 1
        values[row] = level


@kernel
def sort_nearly_sorted(times: Floats, sizes: Ints, end: float, patience: int) -> int:
    """Move the times up to `end` to the front, in order and with their sizes, and count them.

    Insertion is the fastest sort while few events overlap. After `patience` moves this gives up
    sorting, and returns minus the count.
    """
    count = 0
    for i in range(len(times)):
        time = times[i]
        size = sizes[i]
        if time <= end:
            place = count
            while place > 0 and times[place - 1] > time and patience > 0:
                times[place] = times[place - 1]
                sizes[place] = sizes[place - 1]
                place -= 1
                patience -= 1
            times[place] = time
            sizes[place] = size
            count += 1
    return count if patience > 0 else -count


#: The most events that one simulation may expect.
MAX_EVENTS = 200_000_000


def simulate_path(
    process: Process,
    duration: float,
    rng: Generator,
    alive: Ints | None = None,
    first_value: int | None = None,
) -> EventPath:
    """Simulate from time 0, where the events `alive` (by default a stationary draw) have these sizes.

    Those events' remaining lives have their stationary law, so no burn-in is needed. The first value
    is their sum unless it is given.
    """
    check_duration(duration)
    basis = process.basis
    trawl = process.trawl
    permanent_share = process.permanent_share
    mean_alive = process.mean_hidden_count()
    total = basis.checked_total()
    require_few_events(mean_alive + total * duration)
    if alive is None:
        alive = basis.draw_sizes(rng.poisson(mean_alive), rng)
    arrivals = _arrival_times(rng.poisson(total * duration), duration, rng)
    sizes = np.asarray(basis.draw_sizes(len(arrivals), rng), dtype=np.int64)
    departures = np.concatenate([trawl.draw_remaining(len(alive), rng), trawl.draw_lifetimes(len(sizes), rng)])
    departures[len(alive) :] += arrivals
    if permanent_share:
        stays = rng.random(len(sizes)) < permanent_share
        departures[len(alive) :][stays] = np.inf
    leaving = np.concatenate([alive, sizes])
    departed = None
    if trawl.memoryless:  # which event leaves says nothing more
        departures, leaving = _in_order(departures, leaving, float(duration))
    else:
        departures, departed = _in_order(departures, np.arange(len(leaving)), float(duration))
        leaving = leaving[departed]

    times = np.zeros(1 + len(arrivals) + len(departures))
    values = np.empty(len(times), dtype=np.int64)
    causes = np.empty(len(times) - 1, dtype=np.int8)
    values[0] = alive.sum() if first_value is None else first_value
    merge(arrivals, sizes, departures, leaving, times, values, causes)
    if permanent_share:
        causes[np.flatnonzero(causes)[stays]] = PERMANENT
    return assemble_path(process, times, values, float(duration), alive, sizes, causes, departed)


def check_duration(duration: float) -> None:
    """Raise `ModelError` unless this is a length of time."""
    if not isinstance(duration, numbers.Real) or not 0 < duration < math.inf:
        raise ModelError(f"The duration must be a positive number, not {duration!r}.")


def require_few_events(expected: float) -> None:
    """Raise `LimitError` if a simulation would be too large."""
    if not expected <= MAX_EVENTS:
        raise LimitError(
            f"This would simulate about {expected:.3g} events, and the limit is {MAX_EVENTS:,}. Use a shorter duration "
            "or lower rates."
        )


def assemble_path(
    model: Process,
    times: Floats,
    values: Ints,
    end: float,
    alive: Ints,
    arrived: Ints,
    causes: Array,
    departed: Ints | None,
) -> EventPath:
    """Build a path that carries its hidden events, from the sizes of those alive at its start and of the rest."""
    basis = model.basis
    columns = basis.sizes_within(64) if basis.largest_size <= 64 else np.union1d(alive, arrived)
    initial = np.bincount(np.searchsorted(columns, alive), minlength=len(columns))
    truth = HiddenEvents(columns, initial, causes)
    truth = truth if departed is None else truth.with_births(departed, len(alive))
    return EventPath.assemble(times=times, values=values, end=end, truth=truth)


def _arrival_times(count: int, duration: float, rng: Generator) -> Floats:
    """Draw sorted uniform times, as normalised sums of exponentials."""
    sums = rng.standard_exponential(count + 1)
    np.cumsum(sums, out=sums)
    sums *= duration / sums[-1]
    return sums[:-1]


def _in_order(times: Floats, sizes: Ints, end: float) -> tuple[Floats, Ints]:
    count = sort_nearly_sorted(times, sizes, end, 16 * len(times) + 1)
    order = slice(count) if count >= 0 else np.argsort(times[:-count])
    return times[order], sizes[order]
