"""A run of a panel's series, with its log-likelihoods and their derivatives. A worker takes one chunk at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from trawlkit.activity.kernels import levels_with_slopes
from trawlkit.common import deadline
from trawlkit.common.arrays import TINY, Floats, Ints, runs
from trawlkit.common.errors import ModelError
from trawlkit.data.panels.panel import Panel
from trawlkit.engines.approximate.adjoint import LUMPINESS, SHOCK_VARIANCE
from trawlkit.engines.approximate.batches import Batch, Pass, run_pass
from trawlkit.engines.panels.inputs import Jacobian, Shared, places_of_rows
from trawlkit.engines.panels.quadrature import Nodes, nodes_for, posterior
from trawlkit.engines.spans import floored


class Orders(NamedTuple):
    """The nodes in each dimension, by what varies."""

    dispersion: int
    level: int
    both: int

    def given(self, loadings: Floats) -> int:
        """Return the one that suits these loadings."""
        if loadings.shape[1] == 2:
            return self.both
        return self.level if loadings[0].any() else self.dispersion


#: A level's posterior is the more skewed. The upper quantiles of a forecast rest on the posterior's tail.
LIKELIHOOD_ORDERS = Orders(dispersion=5, level=7, both=4)
FORECAST_ORDERS = Orders(dispersion=9, level=9, both=6)
#: No series' level or dispersion is further from the median than this, in logs. It keeps wild trials finite.
_FURTHEST = 25.0
#: A wider law of those logs would heap its mass at that limit, and the heap would be a false maximum of the likelihood.
_WIDEST_DEVIATION = 10.0


class Rows(NamedTuple):
    """Some series under one process. A row's area is its series' level times its `own` area, plus what is `bred`."""

    batch: Batch
    own: Floats
    bred: Floats
    shared: Shared

    def by_series(self, by_row: Floats) -> Floats:
        """Add up over the rows of each series."""
        return np.add.reduceat(by_row, self.batch.offsets[:-1], axis=0)

    def by_row(self, by_series: Floats) -> Floats:
        """Repeat for the rows of each series."""
        return np.repeat(by_series, np.diff(self.batch.offsets))

    def take(self, positions: Ints) -> Rows:
        """Select series."""
        batch = self.batch
        if len(positions) == len(batch.unscored):
            return self
        lengths = np.diff(batch.offsets)[positions]
        rows = runs(batch.offsets[positions], lengths)
        taken = Batch(batch.values[rows], np.append(0, np.cumsum(lengths)), batch.unscored[positions], batch.largest)
        return Rows(taken, self.own[rows], self.bred[rows], self.shared)

    def factors(self, points: Floats) -> Floats:
        """Return the level and the dispersion at some standard normal points, along a last axis."""
        return np.exp((points @ self.shared.loadings.T).clip(-_FURTHEST, _FURTHEST))

    def inputs(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the area of each row, and the fields of `Events` for each series, given a point for each."""
        levels, dispersions = self.factors(points).T
        events = np.outer(dispersions, self.shared.events)
        events[:, 0] = self.shared.events.mean
        return floored(self.own * self.by_row(levels) + self.bred), events

    def run(self, points: Floats, with_slopes: bool = False) -> Pass:
        """Filter each series at its point."""
        deadline.check()
        areas, events = self.inputs(points)
        return run_pass(self.batch, areas, self.shared.ageing, events, self.shared.sizes, with_slopes)

    def loglikes(self, points: Floats) -> Floats:
        """Return the log-likelihood of each series at its point."""
        return self.by_series(self.run(points).log_chances)

    def nodes(self, orders: Orders) -> Nodes:
        """Return the nodes over which each series' factors are integrated."""

        def loglikes_of(positions: Ints) -> Callable[[Floats], Floats]:
            return self.take(positions).loglikes

        loadings = self.shared.loadings
        if np.linalg.norm(loadings, axis=1).max() > _WIDEST_DEVIATION:
            raise ModelError(
                f"A variance across the series cannot be above {_WIDEST_DEVIATION**2:g}. Use a smaller one or, if "
                "many series are all zero, leave those out."
            )
        return nodes_for(loglikes_of, self._rough_points(), loadings, orders.given(loadings))

    def _rough_points(self) -> Floats:
        """Return the points that match the totals of the large series, and zero for the others.

        Far below its level a large series has a false mode, at which the filter takes it for one huge, lasting event.
        """
        of_level = self.shared.loadings[0]
        if not of_level.any():
            return np.zeros((len(self.batch.unscored), len(of_level)))
        per_area = np.full(len(self.own), self.shared.events.mean / max(self.shared.ageing.first_shares[0], TINY))
        per_area[self.batch.offsets[:-1]] = self.shared.events.mean
        per_area[np.isnan(self.batch.values)] = 0.0
        totals = self.by_series(np.nan_to_num(self.batch.values))
        levels = (totals - self.by_series(per_area * self.bred)) / (self.by_series(per_area * self.own) + TINY)
        # A total is also the information on the log of its level, if the counts are Poisson.
        trust = totals / (1 + totals * (of_level @ of_level))
        return np.outer(np.log(np.maximum(levels, 1.0)) * trust, of_level)


class Levels(NamedTuple):
    """Before each row, the level of the feedback in its own series and over its neighbours, and their slopes."""

    own: Any = 0.0
    own_by_memory: Any = 0.0
    around: Any = 0.0
    around_by_memory: Any = 0.0


class Chunk:
    """Some series of a panel. With `weights` between all its series, they must all run over the same steps."""

    def __init__(
        self, panel: Panel, positions: Ints, starts: Ints, largest: int, is_conditional: bool, weights: Any
    ) -> None:
        own = panel.take(positions)
        self.hints: dict[str, Any] = {}
        self.positions = positions
        unscored = np.full(len(own), -1)
        if is_conditional:
            seen = np.append(np.flatnonzero(~np.isnan(own.counts)), len(own.counts))
            unscored = (seen[np.searchsorted(seen, own.offsets[:-1])] - own.offsets[:-1]).clip(max=own.lengths - 1)
        self.batch = Batch(own.counts.copy(), own.offsets.copy(), unscored, largest)
        self._places = places_of_rows(own, starts).astype(np.int32)
        self._exposure = 1.0 if own.exposure is None else own.exposure
        self._covariates = np.reshape(list(own.covariates.values()), (len(own.covariates), len(own.counts))).T
        self._weights = None
        if weights is not None:
            self._senders = np.unique(weights[positions].indices)
            self._weights = weights[positions][:, self._senders]
            self._all_counts = panel.counts.reshape(len(panel), -1)

    def _levels(self, shared: Shared) -> Levels:
        breeding = shared.breeding
        if not breeding.strength:
            return Levels()
        own = levels_with_slopes(self.batch.values, self.batch.offsets, breeding.memory)
        if self._weights is None:
            return Levels(*own)
        counts = self._all_counts[self._senders]
        of_senders = levels_with_slopes(counts.ravel(), counts.shape[1] * np.arange(len(counts) + 1), breeding.memory)
        return Levels(*own, *((self._weights @ table.reshape(counts.shape)).ravel() for table in of_senders))

    def _curve(self, shared: Shared) -> Floats:
        """Return the area of each row under the curve and the covariates."""
        areas = shared.areas[self._places]
        return (
            areas * np.exp((self._covariates - shared.centres) @ shared.coefficients)
            if len(shared.coefficients)
            else areas
        )

    def _rows(self, shared: Shared, curve: Floats, levels: Levels) -> Rows:
        bred = shared.breeding.strength * levels.own + shared.breeding.spillover * levels.around
        return Rows(self.batch, curve * self._exposure, curve * bred, shared)

    def rows(self, shared: Shared) -> Rows:
        """Return the series under a process."""
        return self._rows(shared, self._curve(shared), self._levels(shared))

    def log_chances(self, shared: Shared) -> Floats:
        """Return the log probability of each row given the earlier ones, where nothing varies."""
        return self.rows(shared).run(np.zeros((len(self.positions), 0))).log_chances

    def loglikes(self, shared: Shared) -> Floats:
        """Return the log-likelihood of each series."""
        rows = self.rows(shared)
        nodes = rows.nodes(LIKELIHOOD_ORDERS)
        return posterior(nodes, np.array([rows.loglikes(points) for points in nodes.points]))[0]

    def effects(self, shared: Shared) -> Floats:
        """Return the posterior mean and standard deviation of the log level and the log dispersion of each series."""
        rows = self.rows(shared)
        nodes = rows.nodes(FORECAST_ORDERS)
        chances = posterior(nodes, np.array([rows.loglikes(points) for points in nodes.points]))[1]
        logs = np.log(rows.factors(nodes.points))
        means = np.einsum("ns,nsf->sf", chances, logs)
        return np.stack([means, np.sqrt(np.einsum("ns,nsf->sf", chances, (logs - means) ** 2))], axis=2)

    def scores(self, inputs: tuple[Shared, Jacobian]) -> tuple[Floats, Floats]:
        """Return the log-likelihood of each series, and a row of its derivatives by the parameters."""
        shared, jacobian = inputs
        curve = self._curve(shared)
        levels = self._levels(shared)
        rows = self._rows(shared, curve, levels)
        loglikes, slopes = _mean_slopes(rows)

        by_multiplier = slopes.by_bred * curve
        breeding = shared.breeding
        by_memory = breeding.strength * levels.own_by_memory + breeding.spillover * levels.around_by_memory
        by_breeding = [rows.by_series(by_multiplier * part) for part in (levels.own, levels.around, by_memory)]
        by_log_curve = slopes.by_own * rows.own + slopes.by_bred * rows.bred
        by_coefficients = rows.by_series(by_log_curve[:, None] * (self._covariates - shared.centres))
        by_numbers = np.column_stack([slopes.by_filter, *by_breeding, slopes.by_loadings, by_coefficients])
        shape = len(loglikes), len(shared.areas)
        by_log_areas = sparse.csr_array((by_log_curve, self._places, self.batch.offsets), shape)
        return loglikes, by_numbers @ jacobian.of_numbers.T + by_log_areas @ jacobian.of_log_areas.T


class _MeanSlopes(NamedTuple):
    """The derivatives of the log-likelihood: by the two areas of each row, and for each series by all else."""

    by_own: Floats
    by_bred: Floats
    by_filter: Floats
    by_loadings: Floats


def _mean_slopes(rows: Rows) -> tuple[Floats, _MeanSlopes]:
    """Return the log-likelihoods and their derivatives, which are the posterior means of those at the nodes."""
    nodes = rows.nodes(LIKELIHOOD_ORDERS)
    passes = [rows.run(points, with_slopes=True) for points in nodes.points]
    loglikes, chances = posterior(nodes, np.array([rows.by_series(found.log_chances) for found in passes]))
    events = rows.shared.events
    terms = []
    for points, chance, found in zip(nodes.points, chances, passes, strict=True):
        level, dispersion = rows.factors(points).T
        by_bred = found.by_areas * rows.by_row(chance)
        by_own = by_bred * rows.by_row(level)
        by_filter = np.hstack(found.slopes) * chance[:, None]
        by_filter[:, [LUMPINESS, SHOCK_VARIANCE]] *= dispersion[:, None]
        by_log_level = rows.by_series(by_own * rows.own)
        by_log_dispersion = by_filter[:, [LUMPINESS, SHOCK_VARIANCE]] @ [events.lumpiness, events.shock_variance]
        by_loadings = np.hstack([by_log_level[:, None] * points, by_log_dispersion[:, None] * points])
        terms.append(_MeanSlopes(by_own, by_bred, by_filter, by_loadings))
    return loglikes, _MeanSlopes(*(sum(field[1:], field[0]) for field in zip(*terms, strict=True)))
