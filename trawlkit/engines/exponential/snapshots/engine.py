"""The engine for snapshots of a Poisson or Skellam process."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from trawlkit.activity.areas import AreaTable
from trawlkit.activity.base import Activity, Calendar, acting_on_steps
from trawlkit.bases.families import Poisson
from trawlkit.common.arrays import TINY, Floats, Ints
from trawlkit.common.errors import LimitError, option, remedy
from trawlkit.common.parallel import Pool
from trawlkit.data.dataset import Dataset
from trawlkit.data.events import EventPath
from trawlkit.data.sampled import SampledSeries
from trawlkit.engines.exponential.recursion import EDGE_TOLERANCE, CountsLaw, PairLaw, predict, wider
from trawlkit.engines.exponential.snapshots import window
from trawlkit.engines.exponential.snapshots.window import Flow, WindowFilter, log_matmul, log_prior, transition_table
from trawlkit.engines.exponential.statistics import Dynamics
from trawlkit.engines.feasibility import require_sizes
from trawlkit.engines.interface import Continues, Filters, Pieces, States, Terms
from trawlkit.engines.laws import Moments, Pmf, tabulate
from trawlkit.engines.methods import Method
from trawlkit.engines.snapshots import Block, SpanAreas, TabulatingEngine, by_situation, floored, last_value, on_rows
from trawlkit.process import Process
from trawlkit.simulation.windows import Continuer

#: The one size pair.
UNIT = np.ones(1, dtype=np.int64)


class Run(NamedTuple):
    """A pass of the filter: each value's log probability given the past, and its window's corner and log law."""

    log_probs: Floats
    corners: Ints
    log_laws: Floats


class SampleChain:
    """The values of a series that are not missing, in order or `backwards`, and the kind of each step between them.

    Backwards, too, the counts are thinned and joined by Poisson newcomers. At constant rates nothing else changes.
    """

    def __init__(self, series: SampledSeries, arrivals: Activity | None, backwards: bool = False) -> None:
        rows, levels = series.observed()
        self._way = -1 if backwards else 1
        self.levels = levels[:: self._way]
        self._gaps, kinds = np.unique(np.diff(series.steps[rows]) * series.dt, return_inverse=True)
        self._table = None if arrivals is None else AreaTable(arrivals, Dataset((series,), False))
        if self._table is not None:
            self._steps = self._table.steps_of(0, rows)
            self._points = self._table.points_of(0, rows)
            self._step = series.dt / self._table.split
            gaps = self._gaps[kinds]
            codes = self._points[1:] * len(self._gaps) + kinds
            _, self._first, kinds = np.unique(codes, return_index=True, return_inverse=True)
            self._gaps = gaps[self._first]
        self.kinds = kinds[:: self._way]
        #: How many times wider than the first guess the window had to be.
        self.hints = {"stretch": 1.0}

    def flow(self, dynamics: Dynamics) -> Flow:
        """Return what the steps do under some rates."""
        losses = dynamics.phi * self._gaps
        if self._table is None:
            return Flow(losses, -np.expm1(-losses) / dynamics.phi, np.array([1 / dynamics.phi]))
        areas = self._table.areas(dynamics.process.arrivals, dynamics.process.trawl)
        steps = self._steps
        within = np.arange(steps[0] + 1, steps[-1] + 1)
        lasting = np.exp(dynamics.phi * self._step * (within - np.repeat(steps[1:], np.diff(steps))))
        fresh = np.add.reduceat(areas.fresh[0, self._table.points[0][within]] * lasting, steps[:-1] - steps[0])
        whole = floored(areas.whole[self._points])
        earlier = whole[self._first]
        fresh = floored(fresh[self._first], whole)
        if self._way < 0:
            losses, fresh = np.logaddexp(0.0, np.log(fresh / earlier) + losses), -earlier * np.expm1(-losses)
        return Flow(losses, fresh, whole[:: self._way])

    @cached_property
    def _moves(self) -> tuple[Ints, Ints]:
        """The distinct transitions (kind of gap, count before, count after), and which one each step is."""
        counts = np.abs(self.levels)
        span = int(counts.max() - counts.min()) + 1
        keys = (self.kinds * float(span) + (counts[:-1] - counts.min())) * span + (counts[1:] - counts.min())
        if keys.max(initial=0) > 2**53:
            raise LimitError("The values span too wide a range for the exact likelihood. Use coarser units.")
        _, first, position = np.unique(keys, return_index=True, return_inverse=True)
        return np.array([self.kinds[first], counts[first], counts[first + 1]]), position

    @cached_property
    def _move_counts(self) -> Ints:
        return np.bincount(self._moves[1])

    def loglike(self, dynamics: Dynamics) -> float:
        """Return the log-likelihood."""
        if (rates := dynamics.means(UNIT)[0] * dynamics.phi).all():
            return float(self.run(dynamics).log_probs.sum())
        first, moves = self._observed_count(rates, self.flow(dynamics))
        return first + float((moves * self._move_counts).sum())

    def _observed_count(self, rates: Floats, flow: Flow) -> tuple[float, Floats]:
        """Return the log probabilities of the first value and of the distinct transitions."""
        kinds, before, after = self._moves[0]
        if (self.levels.min() < 0 and not rates[1]) or (self.levels.max() > 0 and not rates[0]):
            return -math.inf, np.zeros(len(kinds))
        logs = window.log_transitions(before, after, flow.losses[kinds], rates.sum() * flow.fresh[kinds])
        return float(log_prior(np.abs(self.levels[:1]), rates.sum() * flow.whole[0])), logs

    def run(self, dynamics: Dynamics, keep: bool = False, width: int = 0) -> Run:
        """Filter, widening the window until it is exact. The laws are kept only with `keep`."""
        rates = dynamics.means(UNIT)[0] * dynamics.phi
        levels = self.levels
        flow = self.flow(dynamics)
        floors = np.maximum(np.outer(levels, [1, -1]), 0)
        if not rates.all():
            first, moves = self._observed_count(rates, flow)
            return Run(np.append(first, moves[self._moves[1]]), floors, np.zeros((len(levels), 1)))
        modes = 0.5 * (np.sqrt(levels**2.0 + 4 * (rates[0] * flow.whole) * (rates[1] * flow.whole)) - np.abs(levels))
        spread = math.sqrt(np.max(modes * (modes + np.abs(levels)) / (2 * modes + np.abs(levels) + TINY)))
        guess = min(7 + 15 * spread, modes.max() + 6 + 8 * spread)  # no count is below zero
        width = max(width, int(guess * self.hints["stretch"]))
        while True:
            lowest = np.maximum(np.minimum(modes, 1e15).astype(np.int64) - width // 2, 0)
            corners = floors + lowest[:, None]
            terms, edge, laws = WindowFilter(corners, lowest == 0, width, rates, flow, keep).run(self.kinds)
            if edge <= EDGE_TOLERANCE:
                return Run(terms, corners, laws)
            width = wider(width, edge)
            self.hints["stretch"] = min((width + 0.5) / guess, 4.0)


# The filter and the smoother of a sampled series, at its rows and between them.


class SnapshotFilter(States):
    """The hidden counts at each time, given the samples up to that time."""

    def __init__(self, series: SampledSeries, dynamics: Dynamics) -> None:
        self.data = series
        self._dynamics = dynamics
        self._chain = SampleChain(series, dynamics.process.arrivals)
        self.loglike = self._chain.loglike(dynamics)
        self._rates = dynamics.means(UNIT)[0] * dynamics.phi
        self._calendar = Calendar.of(series)

    @cached_property
    def _windows(self) -> tuple[Ints, Floats]:
        """The corner and the log law of the window at each value that is not missing."""
        return self._chain.run(self._dynamics, keep=True)[1:]

    @cached_property
    def _clock(self) -> tuple[Floats, Floats]:
        """The times of those values as given, and on the grid."""
        rows = self.data.observed()[0]
        return self.data.times[rows], self.data.grid_times[rows]

    def _place(self, times: Floats) -> tuple[Ints, Floats]:
        """Return the latest value by each time (-1 if none), and the times on the grid."""
        on_grid = np.interp(times, self.data.times, self.data.grid_times)
        return np.searchsorted(self._clock[0], times, side="right") - 1, on_grid

    def moments(self, times: Floats | None = None) -> Moments:
        latest, on_grid = self._place(self.data.times if times is None else times)
        corners, logs = self._windows
        laws = np.exp(logs[latest])
        cells = np.arange(logs.shape[1])
        mean = laws @ cells
        variance = (laws * (cells - mean[:, None]) ** 2).sum(axis=1)
        moments = np.column_stack([corners[latest] + mean[:, None], variance, variance])
        for query in np.flatnonzero(self._clock[1][latest] != on_grid):
            for side in (0, 1):
                table = self._between(side, latest[query], on_grid[query])
                moments[query, side] = table.probabilities @ table.values
                moments[query, 2 + side] = table.probabilities @ (table.values - moments[query, side]) ** 2
        return Moments.from_pairs(self._dynamics.basis, UNIT, moments[:, None])

    def marginal(self, size: int, time: float) -> Pmf:
        (latest,), (on_grid,) = self._place(np.array([time]))
        if self._clock[1][latest] == on_grid:
            return self.law(latest).marginal(int(size < 0))
        return self._between(int(size < 0), latest, on_grid)

    def law(self, position: int) -> PairLaw:
        """Return the law of the two counts at one of the values that are not missing."""
        corners, logs = self._windows
        return PairLaw.on_diagonal(corners[position], np.exp(logs[position]))

    def _between(self, side: int, latest: int, time: float) -> Pmf:
        """Return the law of a count at a time when the series has no value."""
        if latest >= 0 or not self._rates[side]:
            return self._carry(side, latest, time)
        areas = SpanAreas.between(self._dynamics.process, self._calendar, time, 0.0)
        return tabulate(Poisson(self._rates[side]), areas.shared[0] + areas.gone[0])

    def _step(self, side: int, start: float, stop: float) -> tuple[float, float]:
        """Return the loss and the mean number of newcomers from one time to another, which may be earlier."""
        loss = self._dynamics.phi * abs(stop - start)
        areas = SpanAreas.between(self._dynamics.process, self._calendar, min(start, stop), abs(stop - start))
        whole = areas.shared[0] + areas.gone[0]
        gone = -math.expm1(-loss) * whole
        if stop < start:
            return float(np.logaddexp(0.0, math.log(areas.fresh[0] / whole) + loss)), self._rates[side] * gone
        return loss, self._rates[side] * (gone if self._dynamics.process.arrivals is None else areas.fresh[0])

    def _carry(self, side: int, position: int, time: float) -> Pmf:
        """Return the law of a count at a time before or after one of the values, given the law there."""
        if not self._rates[side]:
            return Pmf(0, np.ones(1))
        first, logs = self._spread(side, position, time)
        return Pmf(first, np.exp(self._windows[1][position]) @ np.exp(logs))

    def _spread(self, side: int, position: int, time: float, cover: Ints | None = None) -> tuple[int, Floats]:
        """Return log transitions from a window to the counts it can reach and those to `cover`."""
        corners, logs = self._windows
        loss, fresh = self._step(side, self._clock[1][position], time)
        ends = corners[position, side] + np.array([0, logs.shape[1]])
        reached = np.append(fresh + ends * math.exp(-loss), [] if cover is None else cover)
        margin = 25 + 10 * math.sqrt(reached.max() * -math.expm1(-2 * loss) + fresh)
        first = int(max(reached.min() - margin, 0))
        last = int(reached.max() + margin)
        return first, transition_table(ends[0], logs.shape[1], first, last - first + 1, min(loss, 1e3), fresh)


class SnapshotSmoother(SnapshotFilter):
    """The hidden counts at each time, given all the samples."""

    @cached_property
    def _passes(self) -> tuple[Ints, Floats, Floats]:
        """The corners, the filtered log laws, and the log likelihood of the later values by cell.

        The last is a filter run backwards, divided by the law of the counts before any value is seen.
        """
        backward = np.empty((0, 0))
        width = 0
        backwards = SampleChain(self.data, self._dynamics.process.arrivals, backwards=True)
        while True:
            corners, forward = self._chain.run(self._dynamics, True, width)[1:]
            if forward.shape != backward.shape:
                backward = backwards.run(self._dynamics, True, forward.shape[1]).log_laws[::-1]
            if (width := backward.shape[1]) == forward.shape[1]:
                counts = corners[:, None] + np.arange(width)[:, None]
                prior = log_prior(counts, self._chain.flow(self._dynamics).whole[:, None, None] * self._rates)
                return (corners, forward, backward - prior)

    @cached_property
    def _windows(self) -> tuple[Ints, Floats]:
        corners, forward, backward = self._passes
        return corners, forward + backward - logsumexp(forward + backward, axis=1, keepdims=True)

    def _between(self, side: int, latest: int, time: float) -> Pmf:
        corners, forward, backward = self._passes
        times = self._clock[1]
        width = forward.shape[1]
        if not 0 <= latest < len(times) - 1 or not self._rates[side]:
            return self._carry(side, max(latest, 0), time)
        before = corners[latest]
        after = corners[latest + 1]
        ends = forward[latest, :, None] + backward[latest + 1]
        if self._rates.all():
            step = self._step(1 - side, times[latest], times[latest + 1])
            ends += transition_table(before[1 - side], width, after[1 - side], width, *step)
        cover = np.array([before[side], after[side], before[side] + width, after[side] + width])
        first, outward = self._spread(side, latest, time, cover)
        step_on = self._step(side, time, times[latest + 1])
        onward = transition_table(first, outward.shape[1], after[side], width, *step_on)
        logs = np.logaddexp.reduce(log_matmul(np.ascontiguousarray(outward.T), ends) + onward, axis=1)
        return Pmf(first, np.exp(logs - np.logaddexp.reduce(logs)))


_CELLS = 2_000_000


class ExactSnapshotEngine(TabulatingEngine, Pieces, Filters, Continues, Terms):
    """The exact likelihood of sampled series, with or without their first values."""

    computes = "full"
    accuracy = "exact"
    methods = (Method("exact", "newton"),)

    @classmethod
    def refusal(cls, process: Process) -> str | None:
        if (
            process.trawl.memoryless
            and process.basis.has_sizes
            and process.basis.largest_size == 1
            and not acting_on_steps(process.arrivals)
        ):
            return super().refusal(process)
        return super().refusal(process) or (
            "A sampled series has an exact likelihood only under TrawlModel with Poisson or "
            f"Skellam and ExpTrawl, not under {process}. "
            + remedy("Use {method} or, for counts, {other}.", method="pairwise", other=option("method", "approximate"))
        )

    @cached_property
    def _pool(self) -> Pool:
        lengths = [len(series) for series in self.data]
        return Pool([SampleChain(series, self.process.arrivals) for series in self.data], lengths)

    def spread(self, n_jobs: int | None) -> AbstractContextManager[None]:
        return self._pool.spread(n_jobs)

    def loglike(self, process: Process) -> float:
        total = math.fsum(self._pool.ask("loglike", Dynamics(process)))
        if self.is_conditional and total > -math.inf:
            for chain in self._pool.items:
                total -= float(process.basis.logpmf(chain.levels[0], chain.flow(Dynamics(process)).whole[0]))
        return total

    def pieces(self, process: Process) -> list[Floats]:
        return [run.log_probs[int(self.is_conditional) :] for run in self._pool.ask("run", Dynamics(process))]

    def loglike_terms(self, process: Process) -> list[pd.Series]:
        return list(map(on_rows, self.data, self.pieces(process)))

    def filter(self, process: Process) -> list[SnapshotFilter]:
        require_sizes(process, self.data)
        return [SnapshotFilter(series, Dynamics(process)) for series in self.data]

    def smooth(self, process: Process) -> list[SnapshotSmoother]:
        require_sizes(process, self.data)
        return [SnapshotSmoother(series, Dynamics(process)) for series in self.data]

    def _final_law(self, process: Process) -> CountsLaw:
        return CountsLaw.independent(UNIT, [self.filter(process)[-1].law(-1)])

    def predict(self, process: Process, horizons: list[float]) -> list[Pmf]:
        series = self.data.parts[-1]
        law = self._final_law(process)
        value, idle = last_value(series)
        areas = [SpanAreas.ahead(process, series, ahead).fresh[0] if process.arrivals else None for ahead in horizons]
        return [
            predict(Dynamics(process), law, value, idle + ahead, area)
            for ahead, area in zip(horizons, areas, strict=True)
        ]

    def continuations(self, process: Process, duration: float, count: int, rng: np.random.Generator) -> list[EventPath]:
        law = self._final_law(process)
        series = self.data.parts[-1]
        value, idle = last_value(series)
        continuer = Continuer(process, series, idle, duration)
        return [continuer.path(rng, law.draw_alive(rng), value) for _ in range(count)]

    def rolling_tables(self, process: Process, series: SampledSeries, lag: int, origins: Ints) -> Iterator[Block]:
        """Thin the filtered counts at each origin, and add the newcomers."""
        dynamics = Dynamics(process)
        run = SampleChain(series, process.arrivals).run(dynamics, keep=True)
        positions = np.searchsorted(series.observed()[0], origins)
        width = run.log_laws.shape[1]
        keep = math.exp(-dynamics.phi * lag * series.dt)
        areas, cells = SpanAreas.rolling(process, series, lag, origins)
        newcomers = [tabulate(dynamics.basis, area) for area in areas.fresh]
        one_pair = np.convolve([1 - keep, keep], [keep, 1 - keep])
        for group in by_situation(series, origins, cells):
            # Each cell up the window adds one event of each sign, which survive independently.
            at_corner = PairLaw(run.corners[positions[group[:1]]], np.ones(1))
            lowest = at_corner.thinned_level(keep).plus(newcomers[cells[group[0]]])
            by_cell = np.tile(np.pad(lowest.probabilities, width), (width, 1))
            for cell in range(1, width):
                by_cell[cell] = np.convolve(by_cell[cell - 1], one_pair, "same")
            values = lowest.first - width + np.arange(by_cell.shape[1])
            if width == 1:  # with one sign the latest value is the whole state
                yield Block(group, values, by_cell)
                continue
            for part in np.array_split(group, 1 + len(group) * len(values) // _CELLS):
                yield Block(part, values, np.exp(run.log_laws[positions[part]]) @ by_cell)

    def log_prob(self, process: Process, past: SampledSeries, lag: int, outcome: int) -> float:
        """Run the filter on to the outcome."""
        extended = past.followed_by(lag, outcome, Calendar.of(past, lag * past.dt).real)
        if not process.basis.is_two_sided and process.arrivals is None:  # the latest value is the whole state
            extended = extended[-2:]
        return float(SampleChain(extended, process.arrivals).run(Dynamics(process)).log_probs[-1])
