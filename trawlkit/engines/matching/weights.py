"""The log weight of each part of a matching, under one process."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from trawlkit.activity.areas import Births, gauss
from trawlkit.activity.base import Calendar
from trawlkit.activity.schedule import Schedule
from trawlkit.common.arrays import TINY, Array, Floats, Ints, log
from trawlkit.common.errors import ModelError, remedy
from trawlkit.data.dataset import Dataset
from trawlkit.data.events import ARRIVAL, DEPARTURE, PERMANENT, HiddenEvents
from trawlkit.engines.matching.kernels import FOR_GOOD, FROM_START, SHIFT, TO_END, Index, Matching, Weights
from trawlkit.process import Process
from trawlkit.trawls.base import Trawl


class Layout:
    """Everything about the paths that the chains need and that no parameter affects."""

    def __init__(self, process: Process, data: Dataset) -> None:
        self.data = data
        self.is_stationary = process.is_stationary
        counts = [path.n_jumps for path in data]
        #: Where each path's jumps start.
        self.offsets = np.append(0, np.cumsum(counts))
        self.sizes = np.concatenate([path.jumps for path in data])
        self.paths = np.repeat(np.arange(len(data)), counts)
        self.first_values = np.array([int(path.values[0]) for path in data])
        gaps = np.concatenate([np.diff(path.times) for path in data])
        #: The shortest time that the data can tell from none.
        self.resolution = float(gaps.min(where=gaps > 0, initial=data.duration or 1.0))
        self.calendars = [Calendar.of(path) for path in data]
        self.schedules = [Schedule.of(process.clock, process.arrivals, path) for path in data if process.activities]
        self.births = [Births(process.arrivals, calendar, None, calendar.start) for calendar in self.calendars]
        self.index = self._index()

    def _index(self) -> Index:
        magnitudes = np.abs(self.sizes)
        sides = self.sizes < 0
        count = len(self.sizes)
        groups = np.unique(self.paths * (magnitudes.max(initial=0) + 1) + magnitudes, return_inverse=True)[1]
        keys = 2 * groups + sides
        members = np.argsort(keys, kind="stable")
        bounds = np.searchsorted(keys[members], np.arange(2 * groups.max(initial=-1) + 3))
        places = np.arange(count)
        near = np.searchsorted((keys * count + places)[members], ((keys ^ 1) * count + places)[members])
        return Index(members, bounds, near, self.paths, self.sizes * self.is_stationary)

    def jumps_of(self, number: int) -> slice:
        """Return the positions of one path's jumps."""
        return slice(self.offsets[number], self.offsets[number + 1])

    def matching(self, events: Sequence[HiddenEvents]) -> Matching:
        """Join the hidden events of each path, whose `births` are known."""
        partners = np.empty(len(self.sizes), dtype=np.int64)
        for number, known in enumerate(events):
            assert known.births is not None
            first = self.offsets[number]
            gone = np.flatnonzero(known.causes == DEPARTURE)
            partners[self.jumps_of(number)] = np.array([FROM_START, TO_END, FOR_GOOD])[known.causes]
            gone = first + gone[known.births >= 0]
            born = first + known.births[known.births >= 0]
            partners[gone] = born
            partners[born] = gone
        left = np.bincount(self.paths, self.index.sizes * (partners == FROM_START), len(events)).astype(np.int64)
        return Matching(partners, self.first_values * self.is_stationary + left)

    def events(self, partners: Ints, number: int, lasting: Ints) -> HiddenEvents:
        """Describe one path's part of a matching, given the sizes of the events that are alive throughout."""
        part = partners[self.jumps_of(number)]
        jumps = self.sizes[self.jumps_of(number)]
        causes = causes_of(part, self.offsets[number])
        first = np.append(lasting, -jumps[part == FROM_START])
        sizes = np.union1d(first, np.where(causes == DEPARTURE, -jumps, jumps))
        births = np.maximum(part[causes == DEPARTURE] - self.offsets[number], -1).astype(np.int64)
        return HiddenEvents(sizes, np.bincount(np.searchsorted(sizes, first), minlength=len(sizes)), causes, births)


def causes_of(partners: Array, first: int) -> Array:
    """Return the cause of each jump along the last axis, whose positions start at `first`."""
    is_departure = (partners == FROM_START) | ((partners >= 0) & (partners < first + np.arange(partners.shape[-1])))
    return np.where(is_departure, DEPARTURE, np.where(partners == FOR_GOOD, PERMANENT, ARRIVAL)).astype(np.int8)


#: The log weight of a lifetime that the trawl rules out. It is finite, so that a chain can find its way out of one.
REMOTE = -1e7
#: The log weight of a size that the basis lacks.
FORBIDDEN = -1e30
#: A smaller fall of the survival function than this is integrated from the density, on so many nodes.
_LOST_IN_ROUNDING = 1e-8
_NODES = 8
#: The survival function has a step if it still falls by this much after so many bisections of a range of ages.
_LARGEST_STEP = 1e-6
_BISECTIONS = 30
#: The curve's level at the births of the initial events changes smoothly, so it is found at no more times than this.
_LEVEL_TIMES = 48
#: With fewer events than this expected on an area, the chance of a total is a power of that area.
_TINY_COUNT = 1e-30


def _logs(values: Floats) -> Floats:
    return np.where(values > TINY, np.log(np.maximum(values, TINY)), REMOTE)


def log_survival(trawl: Trawl, ages: Floats) -> Floats:
    """Return the log of the chance of outliving each age."""
    return -ages / trawl.area() if trawl.memoryless else _logs(trawl.checked_survival(ages))


def log_density(trawl: Trawl, ages: Floats, resolution: float) -> Floats:
    """Return the log density of each age. An age of zero stands for any under the `resolution`."""
    if trawl.memoryless:
        return -ages / trawl.area() - math.log(trawl.area())
    logs = _logs(trawl.checked_density(np.where(ages > 0, ages, resolution)))
    if not ages.all():
        left = 1 - trawl.checked_survival(np.array([resolution]))[0]
        nodes, weights = gauss(_NODES)
        mean = left / resolution if left > _LOST_IN_ROUNDING else trawl.checked_density(resolution * nodes) @ weights
        logs[ages == 0] = _logs(np.array(mean))
    return logs


def require_density(trawl: Trawl, longest: float) -> None:
    """Raise `ModelError` if the survival function has a step."""
    edges = np.append(0.0, np.geomspace(1e-12, 1, 400)) * max(longest, 10 * trawl.area())
    low = edges[1:-1]
    high = edges[2:]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        above, between, below = (trawl.checked_survival(ages) for ages in (low, middle, high))
        low, high = np.where(above - between > between - below, (low, middle), (middle, high))
    at_once = 1 - trawl.checked_survival(np.array([TINY]))
    falls = np.append(trawl.checked_survival(low) - trawl.checked_survival(high), at_once)
    if falls.max() > _LARGEST_STEP:
        raise ModelError(
            f"Under {trawl}, a share {falls.max():.3g} of all events live exactly "
            f"{np.append(high, 0)[falls.argmax()]:.6g}. "
            "An event path has a likelihood only if lifetimes have a density. "
            + remedy("Smooth that step of the survival function, or fit snapshots from {sample}.")
        )


class Weigher:
    """Gives log weights, for any jumps or ages."""

    def __init__(self, layout: Layout, process: Process) -> None:
        process._require_values()
        self.layout = layout
        self.process = process
        spells, exposures, log_speeds, self._log_arrivals = _timings(layout, process)
        #: The clock's time of each jump since its path began, and of each path's end.
        self.times = np.concatenate([np.cumsum(part[:-1]) for part in spells])
        self.ends = np.array([part.sum() for part in spells])
        if process.clock is None:  # keep every digit of the gaps
            self.times = np.concatenate([path.times[1:] - path.times[0] for path in layout.data])
        #: The shortest age that the data can tell from none. Under a clock it counts at the speed of the tied jumps,
        #: since a fixed one would let the likelihood grow for ever with that speed.
        self.resolution = layout.resolution
        if process.clock is not None and (is_tied := np.concatenate([part[:-1] == 0 for part in spells])).any():
            self.resolution *= math.exp(np.concatenate(log_speeds)[is_tied].mean())
        self._fleeting = 1 - process.permanent_share
        total = process.basis.checked_total()
        #: The area of the events that are alive at each path's start.
        self.first_areas = self._fleeting * np.exp(self.log_areas(np.arange(len(spells)), 0 * self.ends))
        #: The terms that all matchings share: one for each jump, and one for each path.
        pairs = zip(log_speeds, exposures, strict=True)
        self.by_jump = np.concatenate([speeds - total * part[:-1] for speeds, part in pairs])
        self.by_path = -total * (self.first_areas + [part[-1] for part in exposures])

    def log_areas(self, numbers: Ints, laters: Floats) -> Floats:
        """Return the log of the area that is alive at the starts of some paths, and still so much later."""
        process = self.process
        trawl = self.process.trawl
        decay: Floats | float = 0.0
        if trawl.memoryless:  # an exponential tail needs no table, and then cannot underflow
            decay = laters / trawl.area()
            laters = np.zeros(len(laters))
        if process.arrivals is None:
            return _logs(trawl.checked_overlap(laters)) - decay
        asked = zip(numbers, laters, strict=True)
        areas = [self.layout.births[k].area(process.arrivals, trawl, later) for k, later in asked]
        return _logs(np.array(areas)) - decay

    def _log_rates(self, sizes: Ints) -> Floats:
        lowest = sizes.min(initial=0)
        is_narrow = sizes.max(initial=0) - lowest < len(sizes)
        rates = self.process.basis.checked_rates(np.arange(lowest, sizes.max() + 1) if is_narrow else sizes)
        logs = np.maximum(log(rates), FORBIDDEN)
        return logs[sizes - lowest] if is_narrow else logs

    @cached_property
    def born(self) -> Floats:
        """The weight of each jump as the arrival of an event that will depart."""
        return self._log_rates(self.layout.sizes) + self._log_arrivals + math.log(self._fleeting)

    def alone(self, code: int, jumps: Ints) -> Floats:
        """Return the weights of some jumps that have no partner."""
        process = self.process
        trawl = self.process.trawl
        times = self.times[jumps]
        paths = self.layout.paths[jumps]
        if code == FOR_GOOD:
            return np.maximum(self.born[jumps] + log(process.permanent_share / self._fleeting), FORBIDDEN)
        if code == TO_END:
            return self.born[jumps] + log_survival(trawl, np.maximum(self.ends[paths] - times, 0.0))
        weights = self._log_rates(-self.layout.sizes[jumps]) + math.log(self._fleeting) + log_survival(trawl, times)
        if process.arrivals is not None:
            for number in np.unique(paths).tolist():
                weights[paths == number] += self._log_levels(number, times[paths == number])
        return weights

    def _log_levels(self, number: int, laters: Floats) -> Floats:
        """Return the log of the curve's mean over the births of a path's initial events that leave at some times."""
        trawl = self.process.trawl
        grid = laters
        if len(laters) > _LEVEL_TIMES:
            unit = trawl.area() / 8
            grid = unit * np.expm1(np.linspace(0, np.log1p(laters[-1] / unit), _LEVEL_TIMES))
        if trawl.memoryless:
            grid = np.zeros(len(grid))
        levels = self.layout.births[number].level_at_departure(self.process.arrivals, trawl, grid)
        return np.interp(laters, grid, log(levels))

    def lasting(self, totals: Ints, log_areas: Floats | None = None) -> Floats:
        """Return the weight of the events on each area, by their total: by default those that outlast each path."""
        logs = self.log_areas(np.arange(len(self.ends)), self.ends) if log_areas is None else log_areas
        basis = self.process.basis
        areas = self._fleeting * np.exp(logs)
        free = basis.checked_total() * areas[:, None]
        if not self.layout.is_stationary:
            return free
        least = math.log(_TINY_COUNT / basis.checked_total())
        floored = np.exp(np.append(np.maximum(logs, least), least - 1))
        laws = np.maximum(basis.log_probabilities(totals, floored), FORBIDDEN)
        return laws[:-1] + free + np.minimum(logs - least, 0.0)[:, None] * np.rint(laws[:-1] - laws[-1])

    def of_pairs(self, born: Ints, gone: Ints) -> Floats:
        """Return the weights of events that arrive and depart at these jumps."""
        return self.born[born] + log_density(self.process.trawl, self.times[gone] - self.times[born], self.resolution)

    def shared(self, is_conditional: bool) -> Floats:
        """Return each path's term that all matchings share, less the log chance of its first value if that is given."""
        if not (is_conditional and self.layout.is_stationary):
            return self.by_path
        pairs = zip(self.layout.first_values, self.first_areas, strict=True)
        return self.by_path - [self.process.basis.logpmf(value, area) for value, area in pairs]


def _timings(layout: Layout, process: Process) -> tuple[list[Floats], list[Floats], list[Any], Any]:
    """Return each path's spells on the clock, their exposures and its log speeds; and the log arrival curve."""
    if not process.activities:
        spells = [np.diff(path.times, append=path.end) for path in layout.data]
        return spells, spells, [0.0] * len(spells), 0.0
    timings: list[Any] = [schedule.timing(process.clock, process.arrivals) for schedule in layout.schedules]
    speeds = [np.log(timing.speeds[:-1]) if process.clock else 0.0 for timing in timings]
    arrivals = np.concatenate([timing.log_arrivals[:-1] for timing in timings]) if process.arrivals else 0.0
    return [timing.spells for timing in timings], [timing.exposures for timing in timings], speeds, arrivals


class EventParts:
    """One matching, sorted into its kinds of part so that it can be weighed exactly under one process after another."""

    def __init__(self, partners: Ints) -> None:
        self.born = np.flatnonzero(partners > np.arange(len(partners)))
        self.gone = partners[self.born]
        self.alone = {code: np.flatnonzero(partners == code) for code in (TO_END, FROM_START, FOR_GOOD)}

    def terms(self, weigher: Weigher) -> Iterator[tuple[Ints, Floats]]:
        """Yield the first jumps of the parts of each kind, with their weights."""
        yield self.born, weigher.of_pairs(self.born, self.gone)
        yield from ((jumps, weigher.alone(code, jumps)) for code, jumps in self.alone.items() if len(jumps))


class AgeGrid:
    """The ages and the totals at which weights are tabulated for the kernels.

    The ages are the floats with few significant bits, so that the bits of any age give its place among them.
    """

    def __init__(self, weigher: Weigher) -> None:
        layout = weigher.layout
        basis = weigher.process.basis
        gaps = np.diff(weigher.times, prepend=0.0)
        longest = max(float(weigher.ends.max()), layout.resolution)
        first, last = (
            int(np.float64(age).view(np.int64)) >> SHIFT
            for age in (gaps.min(where=gaps > 0, initial=longest) / 2, 1.1 * longest)
        )
        self.first = first
        self.ages = (np.arange(first, last + 2) << SHIFT).view(np.float64)
        reach = int(np.abs(layout.first_values).max())
        if basis.is_two_sided:
            spread = math.sqrt(weigher.first_areas.max() * basis.moment(2))
            reach += 10 + int(3 * np.abs(layout.sizes).max(initial=0) + min(10 * spread, 1e4))
        lowest, highest = basis.checked_range()
        span = np.arange(-reach * (lowest < 0), reach * (highest > 0) + 1)
        self.totals = span if layout.is_stationary else np.zeros(1, np.int64)

    def by_age(self, logs: Callable[[Floats], Floats]) -> Floats:
        """Tabulate a log weight for linear interpolation. The last entry is for an age of zero."""
        table = logs(np.append(self.ages, 0.0))
        is_remote = table[:-1] <= REMOTE
        if is_remote.any() and not is_remote.all():  # lead a chain towards the ages that are possible
            possible = np.flatnonzero(~is_remote)
            remote = np.flatnonzero(is_remote)
            table[remote] *= 1 + np.maximum(np.maximum(possible[0] - remote, remote - possible[-1]), 0) / 256
        # Raise the nodes by the mean error of the straight lines between them, which would add up over many events.
        misses = logs((self.ages[1:] + self.ages[:-1]) / 2) - (table[1:-1] + table[:-2]) / 2
        misses[is_remote[1:] | is_remote[:-1] | (np.abs(misses) > 0.1)] = 0.0
        table[1:-2] += (misses[1:] + misses[:-1]) / 3
        return table

    def weights(self, weigher: Weigher) -> Weights:
        """Return all the weights as arrays."""
        jumps = np.arange(len(weigher.times))
        trawl = weigher.process.trawl
        resolution = weigher.resolution
        return Weights(
            times=weigher.times,
            born=weigher.born,
            alone=np.column_stack([weigher.alone(code, jumps) for code in (TO_END, FROM_START, FOR_GOOD)]),
            by_age=self.by_age(lambda ages: log_density(trawl, ages, resolution)),
            first_age=self.first,
            lasting=weigher.lasting(self.totals),
            first_total=int(self.totals[0]),
        )
