"""The engine for counts at equal steps, under any basis of positive sizes, trawl and arrivals."""

import math
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from trawlkit.activity.areas import steps_at
from trawlkit.activity.base import Calendar, functions_of_time
from trawlkit.activity.hidden import shares_a_rate
from trawlkit.activity.panels import Varying
from trawlkit.activity.stateful import follows_counts, has_shocks, is_hidden
from trawlkit.common import deadline
from trawlkit.common.arrays import Floats, Ints, new_seed
from trawlkit.common.errors import remedy
from trawlkit.common.newton import Surface
from trawlkit.common.parallel import Pool
from trawlkit.common.parameters import Space, given_names
from trawlkit.data.dataset import Dataset
from trawlkit.data.panels.future import Ahead
from trawlkit.data.sampled import WHOLE_STEP, SampledSeries
from trawlkit.engines.counts.forecast import FEW_PRODUCTS, MOST_PRODUCTS, Forecaster, has_known_laws
from trawlkit.engines.counts.inputs import Batch, Family, is_markov
from trawlkit.engines.counts.likelihood import Chunk
from trawlkit.engines.counts.replicas import CountReplicas
from trawlkit.engines.counts.starts import LONG_LIFETIMES, SHORT_LIFETIMES, start_for, start_near
from trawlkit.engines.counts.states import CountStates
from trawlkit.engines.feasibility import require_sizes
from trawlkit.engines.interface import (
    Accuracy,
    CountsWork,
    Filters,
    GivesMultipliers,
    HiddenPath,
    Pieces,
    Replicates,
    Scores,
    SplitMeans,
    SplitsMeans,
    Terms,
)
from trawlkit.engines.laws import Answer, Laws, Pmf, Question
from trawlkit.engines.methods import Method
from trawlkit.engines.snapshots import DRAWS, SpanAreas, SteppingEngine, on_rows
from trawlkit.process import Process
from trawlkit.simulation.steps import require_few_values

#: A chunk has at least so many rows, beside which the Python around it takes no time. There are at most so many.
_ROWS_OF_A_CHUNK = 8192
_MOST_CHUNKS = 512
#: The log probability of a count y is a difference of terms near y log y, and has this share of them as rounding noise.
_ROUNDING = 2e-15
#: By default the series share so many futures, but each gets between the second number and `DRAWS`. With the fewest,
#: the noise in a quantile adds under half a percent to its loss.
_DRAWS_IN_ALL = 2_000_000
_FEWEST_DRAWS = 1000
#: Up to so many steps ahead the areas are added up step by step. Beyond, they are integrated in one piece.
_MOST_STEPS_ONE_BY_ONE = 10_000
#: Rough measured costs, which end a search by a count of work. The first is by whether the latest value is all that the
#: filter has to know.
_WORK_OF_A_ROW = {True: 1, False: 3}
_WORK_OF_A_HIDDEN_STATE = 2
_WORK_AROUND_A_PASS = 10_000
_PASSES_OF_AN_INTEGRAL = 4
_PASSES_OF_A_SCORE = 2.5
#: The terms of a split grow as the root of the count, until a quadrature takes their place.
_ROOT_OF_A_USUAL_COUNT = 15.0
_MOST_FOR_SIZE = 6.0


class CountEngine(
    SteppingEngine, Scores, Pieces, Terms, Filters, GivesMultipliers, SplitsMeans, Replicates, CountsWork
):
    """The likelihood of a filter that carries only the mean and the covariance of the hidden cohorts."""

    computes = "full"
    accuracy: ClassVar[Accuracy] = "approximate"
    methods: ClassVar[tuple[Method, ...]] = (Method("approximate", "quasi-newton"),)

    _n_jobs: int | None = 1
    #: Whether it starts from a fit with feedback, which has already chosen between the two kinds of maximum.
    _has_chosen_mode = False
    #: The latest parameters whose scores were found, with the log-likelihoods and the scores of the series.
    _latest: tuple[dict[str, Any], Floats, dict[str, Floats]] | None = None

    @classmethod
    def refusal(cls, process: Process) -> str | None:
        if process.basis.has_sizes and process.basis.is_non_negative:
            return super().refusal(process)
        return super().refusal(process) or (
            f"The approximate likelihood is for a basis of positive sizes, and {process.basis.name} may have others. "
            + remedy("Use such a basis, or {method}.", method="pairwise")
        )

    @classmethod
    def accuracy_for(cls, process: Process) -> Accuracy:
        """With shocks, the newcomers over a gap are a sum of negative binomials, which is matched by one."""
        is_random = has_shocks(process.arrivals) or process.factors_of(Varying)
        return "exact" if is_markov(process) and not is_random else "approximate"

    # The series in chunks

    @cached_property
    def _batch(self) -> Batch:
        require_sizes(self.process, self.data)
        return Batch.of(self.data, self.process.arrivals)

    @cached_property
    def _family(self) -> Family:
        return Family(self.process, self._batch)

    @property
    def _positions(self) -> Ints:
        """The series whose likelihood counts."""
        return np.arange(len(self.data))

    def _parts(self) -> list[Ints]:
        """Cut the series into runs that depend on the data alone, so that no sum depends on the number of workers."""
        ends = np.cumsum(self._batch.lengths[self._positions])
        count = np.clip(ends[-1] // _ROWS_OF_A_CHUNK, 1, _MOST_CHUNKS)
        cuts = np.unique(np.searchsorted(ends, ends[-1] * np.arange(1, count) / count, side="right"))
        return [part for part in np.split(self._positions, cuts) if len(part)]

    def _chunks(self) -> list[Any]:
        parts = [self._positions] if self._batch.together > 1 else self._parts()
        return [Chunk(self._family, part, self.is_conditional) for part in parts]

    @cached_property
    def _pool(self) -> Pool:
        chunks = self._chunks()
        return Pool(chunks, [len(chunk.values) for chunk in chunks])

    @contextmanager
    def spread(self, n_jobs: int | None) -> Iterator[None]:
        self._n_jobs = n_jobs
        with self._pool.spread(n_jobs):
            yield

    # The likelihood

    @cached_property
    def work_of_a_pass(self) -> float:
        process = self.process
        integrals = sum(len(factor.integrated) for factor in process.factors_of(Varying))
        per_row = _WORK_OF_A_ROW[is_markov(process)] * _PASSES_OF_AN_INTEGRAL**integrals
        if is_hidden(process.arrivals):
            per_row = (per_row + _WORK_OF_A_HIDDEN_STATE) * (1 + shares_a_rate(process.arrivals))
        levels, shares = self.data.marginal
        per_row *= float(np.clip(shares @ np.sqrt(np.abs(levels)) / _ROOT_OF_A_USUAL_COUNT, 1.0, _MOST_FOR_SIZE))
        return per_row * self.data.nobs + _WORK_AROUND_A_PASS

    def _loglikes(self, process: Process) -> Floats:
        if self._latest is not None and self._latest[0] == process.params:
            return self._latest[1]
        deadline.spend(self.work_of_a_pass)
        return np.concatenate(self._pool.ask("loglikes", self._family.inputs(process)))

    def _scored(self, process: Process) -> tuple[Floats, dict[str, Floats]]:
        params = process.params
        if self._latest is None or self._latest[0] != params:
            deadline.spend(_PASSES_OF_A_SCORE * self.work_of_a_pass)
            loglikes, scores = zip(*self._pool.ask("scores", self._family.inputs_with_slopes(process)), strict=True)
            by_name = {name: np.concatenate([part[name] for part in scores]) for name in params}
            self._latest = params, np.concatenate(loglikes), by_name
        return self._latest[1:]

    def loglike(self, process: Process) -> float:
        if self.data.marginal[0][0] < 0:
            return -math.inf
        return float(self._loglikes(process).sum())

    def score(self, process: Process) -> tuple[float, dict[str, float]]:
        loglikes, scores = self._scored(process)
        return float(loglikes.sum()), {name: float(parts.sum()) for name, parts in scores.items()}

    def pieces(self, process: Process) -> list[Floats]:
        deadline.spend(self.work_of_a_pass)
        return [series for chunk in self._pool.ask("log_probs", self._family.inputs(process)) for series in chunk]

    def loglike_terms(self, process: Process) -> list[pd.Series]:
        return list(map(on_rows, self.data, self.pieces(process)))

    def cheap_scores(self, process: Process) -> dict[str, Floats]:
        """A curve may have many parameters, and its effect on a value is mostly through that step's arrivals."""
        if not functions_of_time(process.arrivals):
            return {}
        inputs, jacobian = self._family.inputs_with_slopes(process)
        scores = zip(jacobian.area_names, np.hstack(self._pool.ask("area_scores", (inputs, jacobian))), strict=True)
        return {name: parts for name, parts in scores if name not in jacobian.trawl}

    def surface(self, space: Space) -> Surface:
        surface = super().surface(space)
        levels, shares = self.data.marginal
        sizes = np.abs(levels) * np.log1p(np.abs(levels))
        surface.noise = max(surface.noise, _ROUNDING * math.sqrt(self.data.nobs * (shares @ sizes**2)))
        return surface

    def is_biased(self, process: Process) -> bool:
        """Events of one size leave so little to guess that no bias has been seen, unless a rate is hidden."""
        return process.basis.largest_size > 1 or is_hidden(process.arrivals)

    def replicas(self, truth: Process, count: int, rng: np.random.Generator) -> CountReplicas:
        return CountReplicas(self._batch, self._positions, self.is_conditional, truth, count, rng)

    # Starting values

    @property
    def _at_a_glance(self) -> Dataset:
        return self.data

    def start(self, process: Process) -> Process:
        return start_for(process, self._at_a_glance, LONG_LIFETIMES)

    def start_from(self, process: Process, pilot: Process) -> Process:
        self._has_chosen_mode = follows_counts(pilot.arrivals)
        return start_near(process, pilot, self.data)

    def rival_starts(self, process: Process, fixed: Collection[str]) -> Iterator[Process]:
        """Feedback explains correlation as lifetimes do, so one maximum may have long lifetimes and another short."""
        is_open = set(self.process.trawl_names.values()) - set(given_names(self.process))
        if follows_counts(process.arrivals) and is_open and not self._has_chosen_mode:
            yield start_for(self.process, self._at_a_glance, SHORT_LIFETIMES)

    # Each series by itself

    def _one_by_one(self) -> Iterator[tuple[SampledSeries, Chunk, int]]:
        """Yield each series with its chunk, and the step of that at which it starts."""
        for position, series in enumerate(self.data):
            yield series, Chunk(self._family, np.array([position]), False), 0

    def _states(self, process: Process, smooths: bool) -> list[CountStates]:
        inputs = self._family.inputs(process)
        members = self._one_by_one()
        return [CountStates(process, one, chunk.under(inputs), first, smooths) for one, chunk, first in members]

    def filter(self, process: Process) -> list[CountStates]:
        return self._states(process, False)

    def smooth(self, process: Process) -> list[CountStates]:
        return self._states(process, True)

    def multipliers(self, process: Process) -> list[Floats]:
        inputs = self._family.inputs(process)
        return [chunk.multipliers(inputs)[first + steps_at(one, None)] for one, chunk, first in self._one_by_one()]

    def hidden_paths(self, process: Process) -> list[dict[str, HiddenPath]]:
        inputs = self._family.inputs(process)
        return [chunk.hidden_paths(inputs, first + steps_at(one, None)) for one, chunk, first in self._one_by_one()]

    # The future

    def _ahead(self, reaches: Ints) -> Ahead:
        """Return what is known of so many steps after each series."""
        shape = len(reaches), int(reaches.max())
        return Ahead(np.broadcast_to(1.0, shape), np.zeros((*shape, 0)))

    def _up_to(self, process: Process, steps: int) -> tuple[Forecaster, int, Ahead]:
        """Return what forecasts the last series so many steps ahead, with its position and what is known of them."""
        position = int(self._positions[-1])
        beyond_grid = max(steps - self._batch.steps_left[position], 0)
        forecaster = Forecaster(process, self._batch, beyond_grid, self.is_conditional)
        return forecaster, position, self._ahead(np.full(len(self._batch.lengths), steps))

    def futures(self, process: Process, steps: int, count: int) -> Ints:
        require_few_values(steps, count)
        forecaster, position, ahead = self._up_to(process, steps)
        return forecaster.futures(position, ahead, count, new_seed(self.rng))

    def _needs_whole_steps(self, process: Process) -> bool:
        return follows_counts(process.arrivals)

    def predict(self, process: Process, horizons: list[float]) -> list[Pmf]:
        steps = {}
        for horizon in horizons:
            count = horizon / self.data.dt
            is_near = abs(count - round(count)) <= WHOLE_STEP and count <= _MOST_STEPS_ONE_BY_ONE
            if is_near or self._needs_whole_steps(process):
                steps[horizon] = self.whole_steps(horizon)
        known = [step for step in steps.values() if step <= 1 or has_known_laws(process, self.data.dt)]
        forecaster, position, ahead = self._up_to(process, max([*known, 1]))
        by_step = dict(zip(known, forecaster.laws(position, known, ahead), strict=True)) if known else {}
        if unknown := set(steps.values()) - set(known):
            futures = self.futures(process, max(unknown), DRAWS)
            by_step |= {step: Pmf.of_draws(futures[:, step - 1]) for step in unknown}

        series = self.data.parts[-1]
        if not math.isnan(series.values[-1]):
            by_step[0] = Pmf(int(series.values[-1]), np.ones(1))

        def law_after(horizon: float) -> Pmf:
            calendar = Calendar.of(series, horizon)
            area = SpanAreas.between(process, calendar, calendar.end, horizon).fresh[0]
            return forecaster.law_after(position, horizon, area, ahead)

        return [by_step[steps[horizon]] if horizon in steps else law_after(horizon) for horizon in horizons]

    def answer(self, process: Process, question: Question, n_jobs: int | None, progress: bool | None) -> Answer:
        count = len(self._batch.lengths)
        horizon = int(question.steps.max())
        delays = np.zeros(count, dtype=np.int64) if question.delays is None else question.delays
        question = question._replace(
            draws=question.draws or int(np.clip(_DRAWS_IN_ALL // count, _FEWEST_DRAWS, DRAWS)),
            rng=self.data.seed if question.rng is None else question.rng,
            ahead=self._ahead(horizon + delays) if question.ahead is None else question.ahead,
            delays=delays,
        )
        largest = 0 if question.outcomes is None else np.nanmax(question.outcomes, initial=0)
        beyond_grids = max(horizon + int(np.max(delays - self._batch.steps_left)), 0)
        forecaster = Forecaster(process, self._batch, beyond_grids, self.is_conditional, largest)
        return forecaster.answer(question, self._positions, n_jobs, progress)

    def split_means(self, process: Process, steps: int) -> list[SplitMeans]:
        batch = self._batch
        forecaster = Forecaster(process, batch, steps, self.is_conditional)
        parts = self._parts()
        past = [np.concatenate(field) for field in zip(*map(forecaster.next_means, parts), strict=True)]
        later = np.zeros((2, len(self._positions), 0))
        ahead = Ahead(np.ones((len(batch.lengths), 0)), np.zeros((len(batch.lengths), 0, 0)))
        if steps:
            ahead = self._ahead(np.full(len(batch.lengths), steps))
            question = Question(np.arange(1, steps + 1), np.zeros(0), ahead=ahead)
            survivors = np.concatenate([forecaster.survivors(part, ahead) for part in parts])
            later = np.array([self.answer(process, question, 1, False).laws.mean, survivors])

        inputs = self._family.inputs(process)
        chunk = Chunk(self._family, self._positions, self.is_conditional)
        covariates = chunk.centred_covariates(inputs)
        exposure = np.ones(len(chunk.values)) if chunk.exposure is None else chunk.exposure
        effect = inputs.covariates
        found = []
        for number, position in enumerate(self._positions.tolist()):
            rows = slice(*chunk.offsets[number : number + 2])
            own = covariates[rows]
            if steps:
                own = np.vstack([own, ahead.covariates[position] - (effect.centres if effect else 0.0)])
            found.append(
                SplitMeans(
                    first=int(batch.starts[position]),
                    steps_ahead=steps,
                    values=np.append(chunk.values[rows], np.full(steps, np.nan)),
                    means=np.append(past[0][rows], later[0, number]),
                    survivors=np.append(past[1][rows], later[1, number]),
                    exposure=np.append(exposure[rows], ahead.exposure[position]),
                    covariates=own,
                    log_effects=own @ np.array(effect.coefficients if effect else (), dtype=float),
                )
            )
        return found

    def rolling(
        self, process: Process, series: SampledSeries, lag: int, origins: Ints, levels: Floats, is_rough: bool
    ) -> Laws:
        forecaster = Forecaster(process, Batch.of(Dataset((series,), False), process.arrivals), 0, False)
        rows = steps_at(series, None)[origins]
        products = FEW_PRODUCTS if is_rough else MOST_PRODUCTS
        return forecaster.rolling(np.array([0]), rows, lag, levels, products, self.rng)
