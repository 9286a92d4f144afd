"""Many exact simulations of a batch, laid end to end so that the filter takes them as one panel."""

from collections.abc import Iterator

import attrs
import numpy as np
from scipy import sparse

from trawlkit.activity.areas import CohortGrid
from trawlkit.activity.base import Calendar
from trawlkit.common.arrays import Floats, Ints, runs
from trawlkit.engines.counts.inputs import Batch, Family
from trawlkit.engines.counts.likelihood import Chunk
from trawlkit.engines.interface import Replicas
from trawlkit.process import Process
from trawlkit.simulation.paths import require_few_events
from trawlkit.simulation.steps import Template, simulate_counts

#: A hidden rate may wander to where a simulation has far more events than the data. It may have so many times as many,
#: or as many as take about a second.
_MOST_GROWTH = 10
_FEW_EVENTS = 1e7


def _repeated(batch: Batch, count: int) -> Batch:
    """Return so many copies of all the series, one copy after another."""
    return attrs.evolve(
        batch,
        values=np.tile(batch.values, count),
        offsets=np.append(0, np.cumsum(np.tile(batch.lengths, count))),
        grid_of=np.tile(batch.grid_of, count),
        starts=np.tile(batch.starts, count),
        exposure=None if batch.exposure is None else np.tile(batch.exposure, count),
        outlying=None if batch.outlying is None else np.tile(batch.outlying, count),
        covariates=tuple(np.tile(column, count) for column in batch.covariates),
        weights=None if batch.weights is None else sparse.csr_array(sparse.block_diag([batch.weights] * count)),
    )


def _on_grid(batch: Batch, number: int, series: Ints) -> tuple[Template, Ints]:
    """Lay the series of one grid over all its steps. Also return the cell of each of their rows there."""
    steps = int(batch.grid_lengths[number])
    rows = batch.rows_of(series)
    cells = runs(steps * np.arange(len(series)) + batch.starts[series], batch.lengths[series])
    counts = np.full((len(series), steps), np.nan)
    counts.flat[cells] = batch.values[rows]
    # Before its first row a series has the exposure and the covariates of that row, as the likelihood takes it to.
    inside = (np.arange(steps) - batch.starts[series, None]).clip(0, batch.lengths[series, None] - 1)
    nearest = batch.offsets[series, None] + inside
    exposure = np.ones(counts.shape) if batch.exposure is None else batch.exposure[nearest]
    columns = [column[nearest] for column in batch.covariates]
    covariates = np.moveaxis(np.reshape(columns, (len(columns), *counts.shape)), 0, -1)
    outlying = None if batch.outlying is None else batch.outlying[series]
    return Template(counts, exposure, covariates, batch.weights, together=batch.together, outlying=outlying), cells


class CountReplicas(Replicas):
    """So many simulations of a batch, in each of which the series at some `positions` are scored."""

    def __init__(
        self, batch: Batch, positions: Ints, is_conditional: bool, truth: Process, count: int, rng: np.random.Generator
    ) -> None:
        self._count = count
        self._is_conditional = is_conditional
        self._positions = (len(batch.lengths) * np.arange(count)[:, None] + positions).ravel()
        self._batch = batch = _repeated(batch, count)
        mean_size = truth.basis.moment(1) / truth.basis.checked_total()
        events = np.nansum(batch.values) / mean_size * (1 - truth.trawl.acf(batch.step))
        require_few_events(events)
        for number, series in self._series_by_grid():
            template, cells = _on_grid(batch, number, series)
            template = template._replace(most_events=max(_MOST_GROWTH * events, _FEW_EVENTS))
            calendar = Calendar.of(batch.grids[number])
            grid = CohortGrid(truth.arrivals, calendar, template.counts.shape[1])
            counts = simulate_counts(truth, grid.cohorts(truth.arrivals, truth.trawl), calendar, template, rng)
            batch.values[batch.rows_of(series)] = counts.flat[cells]

    def _series_by_grid(self) -> Iterator[tuple[int, Ints]]:
        return enumerate(np.argsort(self._batch.grid_of, kind="stable").reshape(len(self._batch.grids), -1))

    def _by_replica(self, by_series: Floats) -> Floats:
        return by_series.reshape(self._count, -1).sum(axis=1)

    def loglikes(self, process: Process) -> Floats:
        family = Family(process, self._batch)
        return self._by_replica(Chunk(family, self._positions, self._is_conditional).loglikes(family.inputs(process)))

    def scores(self, process: Process) -> tuple[Floats, dict[str, Floats]]:
        family = Family(process, self._batch)
        loglikes, scores = Chunk(family, self._positions, self._is_conditional).scores(
            family.inputs_with_slopes(process)
        )
        return self._by_replica(loglikes), {name: self._by_replica(parts) for name, parts in scores.items()}
