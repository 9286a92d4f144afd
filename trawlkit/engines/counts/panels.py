"""What the engine does only for a panel: check its covariates, work on samples of its series, and tell them apart."""

import functools
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from trawlkit.activity.base import factors_in
from trawlkit.activity.checks import require_distinct_columns
from trawlkit.activity.covariates import check_extrapolation
from trawlkit.activity.hidden import curves_that_vary, shares_a_rate
from trawlkit.activity.panels import PanelCovariates, Varying
from trawlkit.activity.stateful import follows_counts, is_hidden, of_arrivals
from trawlkit.common import deadline
from trawlkit.common.arrays import TINY, Floats, Ints, runs
from trawlkit.common.errors import DataError, ModelError, remedy
from trawlkit.common.newton import Information, Surface
from trawlkit.common.parameters import Space
from trawlkit.data.dataset import Dataset
from trawlkit.data.panels.dataset import PanelData
from trawlkit.data.panels.future import Ahead, ahead_of
from trawlkit.data.panels.panel import Panel
from trawlkit.data.sampled import SampledSeries
from trawlkit.data.source import quoted
from trawlkit.engines.counts.engine import CountEngine
from trawlkit.engines.counts.forecast import FEW_PRODUCTS, Forecaster
from trawlkit.engines.counts.inputs import Batch, is_markov
from trawlkit.engines.counts.likelihood import Chunk, Transitions
from trawlkit.engines.counts.starts import without_survivors
from trawlkit.engines.interface import Panels
from trawlkit.engines.laws import Laws, Question
from trawlkit.engines.methods import Method
from trawlkit.engines.snapshots import NO_LEVELS
from trawlkit.process import Process
from trawlkit.simulation.hidden import Traits

#: The curvature is taken on so many rows at most, which is enough for standard errors that are right to a few percent.
_ROWS_FOR_CURVATURE = 1_000_000
#: Starts are compared on so many rows.
_ROWS_FOR_STARTS = 5000
#: By the number of factors that vary, the rows from which a gradient takes over a tenth of a second. A hidden state
#: counts as one.
_COSTLY_ROWS = (300_000, 30_000, 10_000)
#: With so many series for each parameter, the spread of their scores shows the shape of the likelihood.
_SERIES_PER_PARAMETER = 5
#: Quadrature makes a log-likelihood and its gradient disagree on the maximum. That loses up to the first, and the
#: second for each series: in all a tenth of a standard error, for a few thousand series.
_QUADRATURE_NOISE = 1e-4
_QUADRATURE_NOISE_PER_SERIES = 2e-6
#: Transitions are tallied if the counts are under this, since they then repeat.
_SMALL_COUNTS = 300
#: A difference of gradients reaches this share of a standard error, but no further than this in logs or logits.
_SHARE_OF_ERROR = 0.05
_LONGEST_DIFFERENCE = 0.01
#: A curvature still holds this far away in logs or logits, if it foretold the gradient there: within this share of
#: its change, or within this share of a standard error.
_FURTHEST = 0.1
_SHARE_MISSED = 0.1
_SMALL_MISS = 0.05


class PanelEngine(CountEngine, Panels):
    """The engine for a panel, with any varying factors integrated out of each series."""

    data_kind = "panel"
    methods = (Method("approximate", "from a sample"),)
    data: PanelData

    @classmethod
    def refusal(cls, process: Process) -> str | None:
        return process.refusal_of_panels

    @classmethod
    def prepare(cls, process: Process, data: Dataset, fixed: Collection[str]) -> Process:
        assert isinstance(data, PanelData)
        process = _with_covariates_of(data.panel, process, fixed)
        factors = factors_in(process.arrivals)
        for varying in process.factors_of(Varying):
            if "covariates" in varying.what and all(one in process.seasons for one in varying.regressors(factors)):
                raise ModelError(
                    "Neither the panel nor the model has covariates whose effects could vary. Build the panel with "
                    "some, or leave them out of what varies."
                )
        if len(levels := data.marginal[0]) == 1 and set(process.ranges) - set(fixed):
            raise DataError(f"Every count in the panel is {levels[0]}, which says nothing of the rates. Use more data.")
        return process

    @cached_property
    def _batch(self) -> Batch:
        names = self.process.covariate_names(PanelCovariates)
        if names != list(self.data.panel.covariates):
            raise ModelError(
                f"The panel has the covariates {list(self.data.panel.covariates)}, but the model has effects for "
                f"{names}. Build the panel with those, in that order, or fit the model to it."
            )
        return Batch.of(self.data, self.process.arrivals)

    @property
    def _positions(self) -> Ints:
        return np.arange(len(self.data.panel)) if self.data.chosen is None else self.data.chosen

    @property
    def _dimensions(self) -> int:
        return sum(len(factor.integrated) for factor in self.process.factors_of(Varying))

    @property
    def _has_many_series(self) -> bool:
        """Whether it has enough independent series for their scores to show the shape of the likelihood."""
        return not shares_a_rate(self.process.arrivals) and len(self._positions) >= _SERIES_PER_PARAMETER * len(
            self.process.ranges
        )

    @cached_property
    def _has_repeats(self) -> bool:
        """Whether it is worth tallying equal transitions, and they have equal probabilities."""
        is_plain = is_markov(self.process) and not self.process.activities and self.data.panel.exposure is None
        has_transitions = self.data.nobs > len(self._positions)
        return is_plain and has_transitions and self._has_many_series and self._batch.largest < _SMALL_COUNTS

    def _chunks(self) -> list[Any]:
        if self._has_repeats:
            whole = Chunk(self._family, self._positions, self.is_conditional)
            return [Transitions.of(self.process, whole, self._batch)]
        return super()._chunks()

    # The likelihood

    @contextmanager
    def on_sample(self, rows: int) -> Iterator[Self]:
        # A sample knows nearly as much of a shared rate as all the series do, so it cannot be scaled up.
        is_whole = self._has_repeats or shares_a_rate(self.process.arrivals)
        data = self.data if is_whole else self.data.about(rows)
        if data is self.data:
            yield self
            return
        sample = type(self)(self.process, data, "conditional" if self.is_conditional else "stationary")
        sample._has_chosen_mode = self._has_chosen_mode
        with sample.spread(self._n_jobs):
            yield sample

    def series_loglikes(self, process: Process) -> Floats:
        return self._loglikes(process)

    def series_scores(self, process: Process) -> dict[str, Floats]:
        return self._scored(process)[1]

    def pieces(self, process: Process) -> list[Floats]:
        """Split it by series; by row if they are few and those can be told apart; by step if they share a rate."""
        if shares_a_rate(self.process.arrivals):
            deadline.spend(self.work_of_a_pass)
            chunk = self._pool.items[0]
            by_row = chunk.under(self._family.inputs(process)).walk().finish()
            return [by_row.reshape(len(self._positions), -1).sum(axis=0)]
        return [self._loglikes(process)] if self._has_many_series or self._dimensions else super().pieces(process)

    def loglike_terms(self, process: Process) -> list[pd.Series]:
        """Return those of all the series as one. Where factors vary, a series is one integral, and so one term."""
        panel = self.data.scored
        if self._dimensions:
            return [pd.Series(self._loglikes(process), panel.labels.rename("series"))]
        inputs = self._family.inputs(process)
        batch = self._batch
        chunks = (Chunk(self._family, part, self.is_conditional) for part in self._parts())
        by_row = np.concatenate([chunk.under(inputs).walk().finish() for chunk in chunks])
        lengths = batch.lengths[self._positions]
        own_rows = runs(np.cumsum(lengths) - lengths + panel.starts - batch.starts[self._positions], panel.lengths)
        return [
            pd.Series(by_row[own_rows], self.data.index_of(np.repeat(self._positions, panel.lengths), panel.steps()))
        ]

    def cheap_scores(self, process: Process) -> dict[str, Floats]:
        if shares_a_rate(self.process.arrivals):
            return {}
        if self._has_many_series or self._dimensions:
            return self.series_scores(process)
        # A series' own coefficient soon takes up any error in the shared one, so the rows' scores would overstate the
        # information by far. Each series' score counts once, on a row that the other coefficients' do not have.
        scores = super().cheap_scores(process)
        names = [name for curve in curves_that_vary(process.arrivals) for name in of_arrivals(curve.ranges)]
        for number, name in enumerate(name for name in names if name in scores):
            by_series = self.series_scores(process)[name]
            rows = (number * len(by_series) + np.arange(len(by_series))) % len(scores[name])
            scores[name] = np.bincount(rows, by_series, len(scores[name])).astype(float)
        return scores

    def surface(self, space: Space) -> Surface:
        surface = super().surface(space)
        noise = surface.noise
        costly_rows = _COSTLY_ROWS[max(self._dimensions, int(is_hidden(self.process.arrivals)))]
        is_costly = self.data.nobs > costly_rows and not self._has_repeats
        if self._has_many_series and is_costly and space.ranges:
            surface = CostlySurface(space, self, functools.partial(self.on_sample, _ROWS_FOR_CURVATURE))
        if self._dimensions:
            noise += _QUADRATURE_NOISE + _QUADRATURE_NOISE_PER_SERIES * len(self._positions)
        surface.noise = noise
        return surface

    @cached_property
    def _at_a_glance(self) -> PanelData:
        """Where the levels vary, the differences between the series would look like events that last for ever."""
        has_own_levels = any("level" in factor.what for factor in self.process.factors_of(Varying))
        return attrs.evolve(self.data, has_own_means=True) if has_own_levels else self.data

    def _likeliest(self, process: Process, starts: list[Process]) -> Process:
        """Return the likeliest of some starts, each with its own lifetimes or with very short ones.

        At a poor start the scores of large series are so steep that a search would take steps too short to leave it.
        """
        starts = [*starts, *(without_survivors(start, process, self.data) for start in starts)]
        with self.on_sample(_ROWS_FOR_STARTS) as sample, np.errstate(all="ignore"):
            return starts[int(np.argmax(np.nan_to_num([sample.loglike(one) for one in starts], nan=-np.inf)))]

    def start(self, process: Process) -> Process:
        """A season or a drift looks like long lifetimes too. Under feedback, a search tries both kinds anyway."""
        start = super().start(process)
        is_open = process.arrivals and None in process.trawl.params.values() and not follows_counts(process.arrivals)
        return self._likeliest(process, [start]) if is_open else start

    def start_from(self, process: Process, pilot: Process) -> Process:
        """A model that lacked an important part may have been fitted far from where this one will be."""
        return self._likeliest(process, [super().start_from(process, pilot), super().start(process)])

    # Each series, and the future

    def traits(self, process: Process) -> tuple[Traits, Traits]:
        by_chunk = zip(*self._pool.ask("traits", self._family.inputs(process)), strict=True)
        means, deviations = (Traits(*map(np.concatenate, zip(*parts, strict=True))) for parts in by_chunk)
        return means, deviations

    def _one_by_one(self) -> Iterator[tuple[SampledSeries, Chunk, int]]:
        panel = self.data.panel
        for position, key in zip(self._positions.tolist(), self.data.scored, strict=True):
            chunk = Chunk(self._family, np.array([position]), self.is_conditional)
            yield panel[key], chunk, int(panel.starts[position] - self._batch.starts[position])

    def _ahead(self, reaches: Ints) -> Ahead:
        panel = self.data.panel
        ahead = ahead_of(panel, self.data.future, reaches)
        for factor in self.process.factors_of(PanelCovariates):
            for column, (name, coefficient) in enumerate(zip(factor.names, factor.params.values(), strict=True)):
                check_extrapolation(name, coefficient, panel.covariates[name], ahead.covariates[:, :, column])
        return ahead

    def futures(self, process: Process, steps: int, count: int) -> Ints:
        """Return those of the sum over the series, at steps after the panel's last time."""
        if len(self._positions) == 1:
            return super().futures(process, steps, count)
        together = np.zeros(len(self.data.panel), dtype=np.int64)
        question = Question(np.arange(1, steps + 1), np.zeros(0), count, self.rng, groups=together, needs_variance=True)
        totals = self.answer(process, question._replace(delays=self._batch.steps_left), 1, None).totals
        assert totals is not None
        return totals[0].T

    def _needs_whole_steps(self, process: Process) -> bool:
        return True

    def one_step_scores(self, process: Process, latest: int | None = None) -> pd.DataFrame:
        return self._one_step_scores(process, latest, None)

    def one_step_laws(self, process: Process, levels: Floats) -> pd.DataFrame:
        table = self._one_step_scores(process, None, None, levels)
        index = self.data.index_of(table["series"].to_numpy(), table["time"].to_numpy())
        return table[["mean", "var", *levels.tolist()]].set_axis(index)

    def _one_step_scores(
        self, process: Process, latest: int | None, uniforms: Floats | None, levels: Floats = NO_LEVELS
    ) -> pd.DataFrame:
        batch = self._batch
        forecaster = Forecaster(process, batch, 0, self.is_conditional)
        tables = []
        for positions in self._parts():
            values = batch.values[batch.rows_of(positions)]
            series = np.repeat(positions, batch.lengths[positions])
            steps = runs(batch.starts[positions], batch.lengths[positions])
            origins = np.flatnonzero(~np.isnan(values[:-1] + values[1:]) & (series[:-1] == series[1:]))
            if latest is not None:
                from_the_end = np.searchsorted(series[origins], series[origins], side="right") - np.arange(len(origins))
                origins = origins[from_the_end <= latest]
            laws = Laws.blank((0,), len(levels))
            if len(origins):
                own = None if uniforms is None else uniforms[np.searchsorted(self._positions, positions)]
                laws = forecaster.rolling(positions, origins, 1, levels, FEW_PRODUCTS, self.rng, own)
            places = {"series": series[origins], "time": steps[origins + 1]}
            scores = laws.scores(values[origins], values[origins + 1])
            tables.append(pd.DataFrame(places | scores | laws.table(levels)))
        return pd.concat(tables, ignore_index=True)

    def residuals(self, process: Process) -> list[pd.Series]:
        """Return those of all the series as one.

        At a series' best level its residuals would look too good. At a draw from the posterior they are independent and
        uniform, as at the true level (Johnson, 2007).
        """
        of_series, of_pairs = self.data.uniforms(self.data.nobs)
        table = self._one_step_scores(process, None, of_series)
        values = table["pit_lower"] + (table["pit_upper"] - table["pit_lower"]) * of_pairs[: len(table)]
        index = self.data.index_of(table["series"].to_numpy(), table["time"].to_numpy())
        return [values.rename("resid").set_axis(index)]


class ExactPanelEngine(PanelEngine):
    """The same where the latest count is all that there is to know, so that the filter is exact."""

    accuracy = "exact"
    methods = (Method("exact", "from a sample"),)

    @classmethod
    def refusal(cls, process: Process) -> str | None:
        if cls.accuracy_for(process) == "exact":
            return super().refusal(process)
        cause = "A panel has an exact likelihood only under Poisson and ExpTrawl, with no shocks and nothing varying. "
        return super().refusal(process) or cause + remedy("Use {method}.", method="approximate")


def _with_covariates_of(panel: Panel, process: Process, fixed: Collection[str]) -> Process:
    """Give a process a coefficient for each of a panel's covariates, unless it has them. Check the free ones."""
    if panel.covariates and not process.factors_of(PanelCovariates):
        spreads = tuple(float(column.std()) for column in panel.covariates.values())
        effect = PanelCovariates(tuple(panel.covariates), [None] * len(spreads), spreads)
        process = process.with_more_arrivals(effect)
    free = {name: column for name, column in panel.covariates.items() if f"arrivals.beta[{name}]" not in fixed}
    for name, column in free.items():
        if not np.ptp(column):
            raise DataError(
                f"The covariate {quoted(name)} is constant over the panel, so its effect cannot be told from the "
                "rates. Leave it out: no intercept is needed."
            )
    if len(free) > 1:
        require_distinct_columns(np.column_stack(list(free.values())), [f"beta[{name}]" for name in free])
    return process


class CostlySurface(Surface):
    """Its curvature comes from forward differences, on a `sample` of the series, and is kept while it holds."""

    def __init__(
        self, space: Space, engine: PanelEngine, sample: Callable[[], AbstractContextManager[PanelEngine]]
    ) -> None:
        def value(process: Process) -> float:
            return engine.score(process)[0]  # a search soon wants the gradient too, which the engine remembers

        super().__init__(space, value, engine.terms, engine.score)
        self._engine = engine
        self._sample = sample
        self._known_at: Floats | None = None
        self._known_gradient = np.zeros(0)
        self._information = np.zeros((0, 0))

    def curvature(self, position: Floats) -> tuple[float, Floats, Floats]:
        """Return the log-likelihood, its gradient, and the information."""
        value, gradient = self.slope(position)
        self._require_finite(gradient, position)
        gradient_alone = gradient + self.penalty(position)[1]
        if not self._still_holds(position, gradient_alone):
            with self._sample() as sample:
                self._information = self._information_of(sample, position) * self._engine.terms / sample.terms
            self._known_at = position
            self._known_gradient = gradient_alone
        return value, gradient, self._information + self.penalty(position)[2]

    def _still_holds(self, position: Floats, gradient: Floats) -> bool:
        if self._known_at is None or np.abs(position - self._known_at).max() > _FURTHEST:
            return False
        foretold = self._information @ (self._known_at - position)
        miss = gradient - self._known_gradient - foretold
        inverse = Information(self._information).inverse
        return bool(miss @ inverse @ miss <= _SHARE_MISSED**2 * foretold @ inverse @ foretold + _SMALL_MISS**2)

    def _information_of(self, sample: PanelEngine, position: Floats) -> Floats:
        """The spread of the series' scores shows how long a step suits each direction."""
        surface = Surface(self.space, sample.loglike, sample.terms, sample.score)
        process = self.space.at(position)
        by_name = sample.series_scores(process)
        scores = np.array([by_name[name] for name in self.space.ranges]) * self.space.slopes(process)[:, None]
        strengths, directions = np.linalg.eigh(scores @ scores.T)
        axes = directions * np.minimum(_SHARE_OF_ERROR / np.sqrt(np.abs(strengths) + TINY), _LONGEST_DIFFERENCE)
        gradient = surface.slope(position)[1]
        along_axes = np.array([gradient - surface.slope(position + axis)[1] for axis in axes.T]) @ axes
        self._require_finite(along_axes, position)
        inverse = np.linalg.inv(axes)
        return inverse.T @ (along_axes + along_axes.T) @ inverse / 2
