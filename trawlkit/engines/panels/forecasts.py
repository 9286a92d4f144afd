"""Forecasts of all the series of a panel.

Means follow a linear recursion. A law is a mixture over the series' nodes, in closed form unless unseen counts feed
back into it or it is of a sum. Those laws are simulated.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from trawlkit.activity.kernels import levels_with_slopes
from trawlkit.activity.network import Neighbours
from trawlkit.bases.compound import MAX_TABLE
from trawlkit.common import deadline
from trawlkit.common.arrays import Floats, Ints
from trawlkit.common.errors import DataWarning, LimitError, warn
from trawlkit.common.parallel import run_all
from trawlkit.engines.approximate.parts import sizes_of
from trawlkit.engines.approximate.recursion import COVARIANCE, MEAN, UNSEEN_AREA
from trawlkit.engines.panel_interface import Answer, Laws, Question
from trawlkit.engines.panels.chunks import FORECAST_ORDERS, Chunk, Rows
from trawlkit.engines.panels.inputs import Inputs
from trawlkit.engines.panels.kernels import Origins, draw_futures, fill_exact_laws, filter_to_ends, workspace_for
from trawlkit.engines.panels.quadrature import posterior
from trawlkit.engines.spans import floored
from trawlkit.process import Process
from trawlkit.simulation.steps import MAX_VALUES, largest_drawn_size

#: Series are forecast so many at a time, or fewer if their futures would have more than so many values.
_SERIES_OF_A_GROUP = 128
_VALUES_OF_A_GROUP = 2_000_000


class _Part(NamedTuple):
    """What one group of series gives."""

    mean: Floats
    laws: Laws | None = None
    #: By step and draw, the sum of its futures, if the question is about the total.
    totals: Ints | None = None
    runaways: int = 0


class Forecaster:
    """Answers one question under one process. `ends` says where each series stops on the grid."""

    def __init__(
        self, process: Process, inputs: Inputs, ends: Ints, weights: Any, largest: int, question: Question
    ) -> None:
        self._question = question
        self._ends = ends
        self._weights = weights
        self._shared = inputs.shared(process)
        self._step_areas = inputs.step_areas(process)
        self._horizon = int(question.steps.max())
        self._delays = np.zeros(len(ends), dtype=np.int64) if question.delays is None else question.delays
        self._steps, self._columns = np.unique(question.steps, return_inverse=True)
        self._largest = largest if question.outcomes is None else int(np.nanmax(question.outcomes, initial=largest))
        self._ceiling = max(MAX_TABLE, 10 * self._largest)
        self._sizes = self._shared.sizes
        if len(self._sizes.sizes):
            self._sizes = sizes_of(process.basis, max(largest_drawn_size(process.basis), self._largest))

        is_one_step_known = not question.is_total
        are_all_known = is_one_step_known and not (self._shared.breeding.strength or question.is_cumulative)
        self._is_exact = are_all_known | (is_one_step_known & (self._steps == 1))
        self._simulates = question.needs_laws and not self._is_exact.all()

    def answer(self, chunk_of: Callable[[Ints], Chunk], n_jobs: int | None, progress: bool | None) -> Answer:
        """Forecast the series in groups, which depend on the question alone and each have their own seed."""
        question = self._question
        groups = self._groups()
        seeds = np.random.SeedSequence(question.seed).spawn(len(groups))
        tasks = [(chunk_of(positions), seed) for positions, seed in zip(groups, seeds, strict=True)]
        parts = run_all(self._forecast, tasks, n_jobs, progress, "forecast", "threads")
        self._warn_of_runaways(sum(part.runaways for part in parts))

        mean = np.concatenate([part.mean for part in parts])
        if question.is_cumulative:
            mean = mean.cumsum(axis=1)
        if question.is_total:
            mean = mean.sum(axis=0, keepdims=True)
        laws = None
        if question.needs_laws and question.is_total:
            totals = np.sum([part.totals for part in parts], axis=0, keepdims=True)
            laws = _laws_of_draws(totals, question.levels, np.full(totals.shape[:2], np.nan))
        elif question.needs_laws:
            laws = Laws(*map(np.concatenate, zip(*(part.laws for part in parts), strict=True)))
        simulated = self._steps[~self._is_exact].tolist() if self._simulates else []
        in_order = laws and Laws(*(field[:, self._columns] for field in laws))
        return Answer(mean[:, question.steps - 1], in_order, simulated)

    def _groups(self) -> list[Ints]:
        """Neighbours must be followed together."""
        count = len(self._ends)
        reach = self._horizon + int(self._delays.max())
        values_of_one = reach * self._question.draws if self._simulates else reach
        size = count
        if self._weights is None:
            size = min(max(_VALUES_OF_A_GROUP // values_of_one, 1), _SERIES_OF_A_GROUP)
        if size * values_of_one > MAX_VALUES:
            raise LimitError(
                f"The futures would have {size * values_of_one:,} values at once, over the limit of {MAX_VALUES:,}. "
                "Use fewer draws, or a shorter horizon."
            )
        return np.split(np.arange(count), np.arange(size, count, size))

    def _warn_of_runaways(self, count: int) -> None:
        if count:
            warn(
                f"In {100 * count / (len(self._ends) * self._question.draws):.2g}% of the simulated futures the "
                f"feedback runs away, and they are held at {self._ceiling:,}. Quantiles under that value are right. "
                "Use those, or a shorter horizon.",
                DataWarning,
            )

    # One group

    def _forecast(self, chunk: Chunk, seed: np.random.SeedSequence) -> _Part:
        question = self._question
        origins = self._origins(chunk.rows(self._shared), chunk.positions)
        weights = sparse.csr_array((len(chunk.positions),) * 2) if self._weights is None else self._weights
        series = np.arange(len(chunk.positions))[:, None]
        asked = self._delays[chunk.positions, None] + np.arange(self._horizon)
        mean = self._means(origins, weights)[series, asked]
        if not question.needs_laws:
            return _Part(mean)
        outcomes = np.full(origins.areas.shape, np.nan)
        if question.outcomes is not None:
            outcomes[:, self._steps - 1] = question.outcomes[chunk.positions][:, self._steps - 1]
        if not self._simulates:
            return _Part(mean, self._exact_laws(origins, weights, outcomes))

        futures, log_chances = self._futures(origins, weights, outcomes, np.random.default_rng(seed))
        if self._delays.any():
            futures = futures[series, asked]
        runaways = int(np.sum(futures[:, -1] == self._ceiling))
        if question.is_cumulative:
            futures = futures.cumsum(axis=1)
        columns = self._steps[~self._is_exact] - 1
        if question.is_total:
            return _Part(mean, None, futures[:, columns].sum(axis=0), runaways)
        laws = _laws_of_draws(futures[:, columns], question.levels, outcomes[:, columns])
        laws = laws._replace(log_chance=log_chances[:, columns])
        if self._is_exact.any():
            exact = self._exact_laws(origins, weights, outcomes)
            laws = Laws(*(np.concatenate(pair, axis=1) for pair in zip(exact, laws, strict=True)))
        return _Part(mean, laws, None, runaways)

    def _origins(self, rows: Rows, positions: Ints) -> Origins:
        shared = self._shared
        nodes = rows.nodes(FORECAST_ORDERS)
        shape = len(positions), len(nodes.points)
        ages = len(shared.ageing.survival)
        states = np.empty((*shape, COVARIANCE + ages, ages))
        events = np.empty((*shape, len(shared.events)))
        loglikes = []
        for node, points in enumerate(nodes.points):
            deadline.check()
            areas, events[:, node] = rows.inputs(points)
            log_chances = filter_to_ends(rows.batch, areas, shared.ageing, events, shared.sizes, node, states)
            unscored = rows.batch.unscored
            log_chances[(rows.batch.offsets[:-1] + unscored)[unscored >= 0]] = 0.0
            loglikes.append(rows.by_series(log_chances))

        ahead = self._question.ahead.take(positions)
        reach = self._horizon + int(self._delays[positions].max())
        steps = self._ends[positions, None] + np.arange(reach)
        curve = self._step_areas[steps.clip(max=len(self._step_areas) - 1)]  # none is asked about beyond those
        recent, recent_weight = _feedback_after(rows)
        return Origins(
            chances=np.ascontiguousarray(posterior(nodes, np.array(loglikes))[1].T),
            states=states,
            events=events,
            levels=np.ascontiguousarray(rows.factors(nodes.points)[:, :, 0].T),
            recent=recent,
            recent_weight=recent_weight,
            areas=floored(curve * np.exp((ahead.covariates[:, :reach] - shared.centres) @ shared.coefficients)),
            exposure=np.ascontiguousarray(ahead.exposure[:, :reach]),
        )

    def _bred(self, recent: Floats, weights: Any) -> Floats:
        breeding = self._shared.breeding
        return breeding.strength * recent + breeding.spillover * (weights @ recent)

    def _means(self, origins: Origins, weights: Any) -> Floats:
        """Each cohort's mean is thinned, and that of the arrivals is linear in the level and in the means so far."""
        shared = self._shared
        by_node = origins.states[:, :, MEAN] + shared.events.mean * origins.states[:, :, UNSEEN_AREA]
        cohorts = np.einsum("sn,sna->sa", origins.chances, by_node)
        level = np.einsum("sn,sn->s", origins.chances, origins.levels)
        recent = origins.recent
        recent_weight = origins.recent_weight
        means = np.empty(origins.areas.shape)
        for step in range(origins.areas.shape[1]):
            survivors = cohorts * shared.ageing.survival
            multiplier = level * origins.exposure[:, step] + self._bred(recent, weights)
            cohorts = np.column_stack([shared.events.mean * origins.areas[:, step] * multiplier, survivors[:, :-1]])
            cohorts[:, -1] += survivors[:, -1]
            means[:, step] = cohorts.sum(axis=1)
            recent_weight = shared.breeding.memory * recent_weight + 1
            recent = recent + (means[:, step] - recent) / recent_weight
        return means

    def _exact_laws(self, origins: Origins, weights: Any, outcomes: Floats) -> Laws:
        steps = self._steps[self._is_exact]
        levels = self._question.levels
        shape = len(outcomes), len(steps)
        laws = Laws(*(np.empty(shape) for _ in Laws._fields))._replace(quantiles=np.empty((*shape, len(levels))))
        asked = np.ascontiguousarray(outcomes[:, steps - 1])
        model = self._bred(origins.recent, weights), self._shared.ageing.survival, self._sizes
        if fill_exact_laws(origins, *model, steps, levels, asked, self._largest, laws) >= 0:
            raise LimitError(
                f"The forecast of a series spreads over more than {MAX_TABLE:,} values, the limit. Use coarser units, "
                "or ask for no quantiles."
            )
        return laws

    def _futures(
        self, origins: Origins, weights: Any, outcomes: Floats, rng: np.random.Generator
    ) -> tuple[Ints, Floats]:
        """Return the futures, and the log probability of each outcome."""
        draws = self._question.draws
        futures = np.empty((*outcomes.shape, draws), dtype=np.int64)
        log_chances = np.full(outcomes.shape, -np.inf)
        model = self._shared.ageing.survival, self._sizes, self._shared.breeding, Neighbours.of(weights)
        workspace = workspace_for(origins, self._ceiling)
        draw_futures(origins, *model, self._ceiling, outcomes, rng, workspace, futures, log_chances)
        return futures, log_chances - math.log(draws)


def _feedback_after(rows: Rows) -> tuple[Floats, Floats]:
    """Return the level of each series' feedback after its last row, and the sum of the weights behind that."""
    batch = rows.batch
    memory = rows.shared.breeding.memory
    padded = np.insert(batch.values, batch.offsets[1:], np.nan)
    offsets = batch.offsets + np.arange(len(batch.offsets))
    seen = rows.by_series(1.0 * ~np.isnan(batch.values))
    return levels_with_slopes(padded, offsets, memory)[0][offsets[1:] - 1], (1 - memory**seen) / (1 - memory)


def _laws_of_draws(futures: Ints, levels: Floats, outcomes: Floats) -> Laws:
    """Summarise draws, which lie along the last axis."""
    draws = futures.shape[-1]
    ordered = np.sort(futures, axis=-1)
    ranks = np.ceil(np.round(levels * draws, 9)).astype(np.int64) - 1
    unscored = np.full(outcomes.shape, np.nan)
    laws = Laws(ordered.var(axis=-1), ordered[..., ranks.clip(0)].astype(float), *[unscored] * 4)
    if np.isnan(outcomes).all():
        return laws
    errors = ordered - outcomes[..., None]
    half_mean_gap = ordered @ (2.0 * np.arange(draws) + 1 - draws) / (draws * (draws - 1))
    return laws._replace(
        below=np.mean(errors < 0, axis=-1),
        up_to=np.mean(errors <= 0, axis=-1),
        rps=np.abs(errors).mean(axis=-1) - half_mean_gap,
    )
