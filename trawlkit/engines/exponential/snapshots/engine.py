"""The engine for snapshots of a Poisson or Skellam process."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import cached_property

import numpy as np

from trawlkit.activity.base import acting_on_steps
from trawlkit.activity.calendar import Calendar
from trawlkit.common.arrays import Floats, Ints
from trawlkit.common.errors import option, remedy
from trawlkit.common.parallel import Pool
from trawlkit.data.events import EventPath
from trawlkit.data.sampled import SampledSeries
from trawlkit.engines.exponential.count_laws import CountsLaw, PairLaw, predict
from trawlkit.engines.exponential.dynamics import Dynamics
from trawlkit.engines.exponential.snapshots.chain import UNIT, SampleChain, SnapshotFilter, SnapshotSmoother
from trawlkit.engines.feasibility import require_sizes
from trawlkit.engines.interface import Continues, Filters, Pieces
from trawlkit.engines.laws import Pmf, tabulate
from trawlkit.engines.methods import Method
from trawlkit.engines.snapshots import Block, TabulatingEngine, by_situation, last_value
from trawlkit.engines.spans import SpanAreas
from trawlkit.process import Process
from trawlkit.simulation.windows import Continuer

_CELLS = 2_000_000


class ExactSnapshotEngine(TabulatingEngine, Pieces, Filters, Continues):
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
        return Pool(
            [SampleChain(series, self.process.arrivals) for series in self.data], [len(series) for series in self.data]
        )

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
            lowest = (
                PairLaw(run.corners[positions[group[:1]]], np.ones(1))
                .thinned_level(keep)
                .plus(newcomers[cells[group[0]]])
            )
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
