"""The hidden events of one path, from draws of its matchings."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from trawlkit.activity.areas import Births
from trawlkit.activity.base import Calendar
from trawlkit.bases.compound import split_totals
from trawlkit.common.arrays import Array, Floats, Ints
from trawlkit.data.events import ARRIVAL, DEPARTURE, PERMANENT, EventPath, HiddenEvents
from trawlkit.engines.interface import SmoothedJumps
from trawlkit.engines.laws import Moments, Pmf, tabulate
from trawlkit.engines.matching.kernels import TO_END
from trawlkit.engines.matching.weights import Weigher, causes_of
from trawlkit.engines.monte_carlo import CHAINS, batch_errors, law_of_chains
from trawlkit.simulation.windows import Continuer
from trawlkit.trawls.base import invert
from trawlkit.trawls.families import ExpTrawl


class MatchingSmoother(SmoothedJumps):
    """The hidden counts at each time, given the whole path. The draws are in order, chain after chain."""

    is_simulated = True

    def __init__(
        self,
        weigher: Weigher,
        number: int,
        partners: Array,
        totals: Ints,
        alone: Callable[..., Any],
        rng: Generator,
    ) -> None:
        self._weigher = weigher
        self._number = number
        self._partners = partners
        self._alone = alone
        self._rng = rng
        self.data = weigher.layout.data.parts[number]
        self._process = weigher.process
        self._jumps = weigher.layout.jumps_of(number)
        basis = self._process.basis
        area = max(math.exp(self._log_areas(np.zeros(1))[0]), 1e-100)
        #: For each draw, the sizes of the events that are alive throughout.
        if self._process.is_stationary:
            self._lasting = split_totals(basis, area, totals[:, number], rng)
        else:
            mean = (1 - self._process.permanent_share) * basis.checked_total() * area
            self._lasting = [basis.draw_sizes(count, rng) for count in rng.poisson(mean, len(totals))]

    def _log_areas(self, horizons: Floats) -> Floats:
        later = self._weigher.ends[self._number] + horizons
        return self._weigher.log_areas(np.full(len(horizons), self._number), later)

    @cached_property
    def loglike(self) -> float:  # type: ignore[override]
        return self._alone(None).loglike(self._process)

    def _events(self, draw: int) -> HiddenEvents:
        return self._weigher.layout.events(self._partners[draw], self._number, self._lasting[draw])

    @cached_property
    def _smoothed(self) -> tuple[Moments, Floats]:
        jumps = self.data.jumps
        sizes = np.union1d(np.concatenate([jumps, -jumps, *self._lasting]), self._process.basis.sizes_within(1))
        sizes = sizes[self._process.basis.allows(sizes)]
        draws = len(self._partners)
        batches = np.zeros((4 * CHAINS, len(self.data), len(sizes)))
        squares = 0.0
        noise = 0.0
        for draw in range(draws):
            events = self._events(draw)
            counts = np.zeros(batches.shape[1:])
            counts[:, np.searchsorted(sizes, events.sizes)] = events.counts(jumps)
            batches[draw * len(batches) // draws] += counts * len(batches) / draws
            squares = squares + counts**2 / draws
            noise = noise + (counts @ sizes) ** 2 / draws
        mean = batches.mean(axis=0)
        moments = Moments(sizes, mean, np.maximum(squares - mean**2, 0.0), np.maximum(noise - (mean @ sizes) ** 2, 0.0))
        return moments, batch_errors(batches.reshape(CHAINS, 4, *mean.shape))

    def moments(self, times: Floats | None = None) -> Moments:
        return self._smoothed[0] if times is None else self._smoothed[0].take(self.data.rows_at(times))

    def errors(self) -> Floats:
        return self._smoothed[1]

    def causes(self) -> Floats:
        causes = causes_of(self._partners[:, self._jumps], self._jumps.start)
        return np.column_stack([np.mean(causes == cause, axis=0) for cause in (DEPARTURE, ARRIVAL, PERMANENT)])

    def marginal(self, size: int, time: float) -> Pmf:
        row = self.data.rows_at(np.array([time]))[0]
        draws = map(self._events, range(len(self._partners)))
        counts = [events.counts(self.data.jumps)[row, events.sizes == size].sum() for events in draws]
        return Pmf.of_draws(np.array(counts))

    def choose(self, count: int, rng: Generator) -> Ints:
        """Choose draws that are as far apart as can be."""
        return rng.permutation(((np.arange(count) + rng.random()) * len(self._partners) / count).astype(np.int64))

    def draw(self, count: int, rng: Generator) -> list[HiddenEvents]:
        return [self._events(draw) for draw in self.choose(count, rng).tolist()]

    # The future

    def _alive(self, draws: Ints, horizon: float, rng: Generator) -> list[tuple[Ints, Floats]]:
        """Return, for some draws, the sizes of the events alive at the end and how long each has left on the clock."""
        trawl = self._process.trawl
        rows, jumps = np.nonzero(self._partners[draws, self._jumps] == TO_END)
        ages = np.maximum(self._weigher.ends[self._number] - self._weigher.times[self._jumps][jumps], 0.0)
        heights = (1 - rng.random(len(ages))) * trawl.checked_survival(ages)
        lives = np.maximum(invert(trawl.checked_survival, heights) - ages, 0.0)
        laters = np.append(0.0, np.geomspace(1e-4, 1e4, 200) * horizon)
        fall = self._log_areas(np.zeros(1)) - self._log_areas(laters)
        cuts = np.cumsum(np.bincount(rows, minlength=len(draws)))
        found = []
        for draw, some, left in zip(draws, np.split(jumps, cuts), np.split(lives, cuts), strict=False):
            lasting = self._lasting[draw]
            lasting_left = np.interp(rng.exponential(size=len(lasting)), fall, laters)
            found.append((np.append(self.data.jumps[some], lasting), np.append(left, lasting_left)))
        return found

    def continuations(self, duration: float, draws: Ints, rng: Generator) -> Iterator[EventPath]:
        """Simulate on from the end of the path, once for each of some draws."""
        schedules = self._weigher.layout.schedules
        excited = schedules[self._number].excited_after(-1) if schedules else None
        continuer = Continuer(self._process, self.data, 0.0, duration, excited)
        return (
            continuer.path(rng, sizes, int(self.data.values[-1]), lives)
            for sizes, lives in self._alive(draws, duration, rng)
        )

    def predict(self, horizons: list[float]) -> list[Pmf]:
        """Return the laws of later values. Without a clock only the departures are simulated, and not the newcomers."""
        process = self._process
        value = int(self.data.values[-1])
        longest = max(horizons)
        count = len(self._partners)
        if not longest:
            return [Pmf(value, np.ones(1))] * len(horizons)
        draws = np.repeat(np.arange(count), math.ceil(4000 / count))
        if process.clock is not None:
            paths = self.continuations(longest, draws, self._rng)
            ends = self.data.end + np.array(horizons)
            return [law_of_chains(values) for values in np.array([path.values[path.rows_at(ends)] for path in paths]).T]
        alive = self._alive(draws, longest, self._rng)
        staying = np.array([value - sizes @ (lives[:, None] <= horizons) for sizes, lives in alive])
        calendar = Calendar.of(self.data)
        share = process.permanent_share
        laws = []
        for values, ahead in zip(staying.T, horizons, strict=True):
            births = Births(process.arrivals, calendar, self.data.end, self.data.end + ahead)
            # Permanent moves are as events that last far beyond the horizon.
            lasting = share and births.area(process.arrivals, ExpTrawl(1e-7 / longest))
            area = (1 - share) * births.area(process.arrivals, process.trawl) + share * lasting
            laws.append(law_of_chains(values, tabulate(process.basis, area)))
        return laws
