"""The engines for panels."""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, ClassVar, Self

import attrs
import numpy as np
import pandas as pd

from trawlkit.activity.network import Breeding, network_of
from trawlkit.activity.panels import Varying
from trawlkit.activity.shocks import Shocks
from trawlkit.bases.compound import checked_top
from trawlkit.common.arrays import Floats
from trawlkit.common.errors import DataError
from trawlkit.common.messages import remedy
from trawlkit.common.newton import Surface
from trawlkit.common.parallel import Pool
from trawlkit.common.parameters import Space, given_names
from trawlkit.data.dataset import Dataset
from trawlkit.data.panels.dataset import PanelData
from trawlkit.data.panels.panel import Panel
from trawlkit.engines.approximate.parts import is_markov
from trawlkit.engines.approximate.starts import LONG_LIFETIMES, SHORT_LIFETIMES, start_for, start_near
from trawlkit.engines.interface import Accuracy
from trawlkit.engines.methods import Method
from trawlkit.engines.panel_interface import Answer, PanelEngine, Question
from trawlkit.engines.panels import checks
from trawlkit.engines.panels.chunks import Chunk
from trawlkit.engines.panels.forecasts import Forecaster
from trawlkit.engines.panels.inputs import Inputs
from trawlkit.engines.panels.starts import as_one_series, in_unit_of_exposure, start_panel, typical_level
from trawlkit.engines.panels.surface import CostlySurface
from trawlkit.process import Process

#: A chunk has at least so many rows, beside which the Python around it takes no time. There are at most so many.
_ROWS_OF_A_CHUNK = 8192
_MOST_CHUNKS = 512
#: The curvature is taken on so many rows at most, which is enough for standard errors that are right to a few percent.
_ROWS_FOR_CURVATURE = 1_000_000
#: By the number of factors that vary, the rows from which a gradient takes over a tenth of a second.
_COSTLY_ROWS = (300_000, 30_000, 10_000)
#: With so many series for each parameter, the spread of their scores shows the shape of the likelihood.
_SERIES_PER_PARAMETER = 5
#: Quadrature makes a log-likelihood and its gradient disagree on the maximum. That loses up to the first, and the
#: second for each series: in all a tenth of a standard error, for a few thousand series.
_QUADRATURE_NOISE = 1e-4
_QUADRATURE_NOISE_PER_SERIES = 2e-6


class FilteredPanelEngine(PanelEngine):
    """The likelihood of the approximate filter, summed over the series, with any varying factors integrated out."""

    computes = "full"
    accuracy: ClassVar[Accuracy] = "approximate"
    methods: ClassVar[tuple[Method, ...]] = (Method("approximate", "from a sample"),)
    data: PanelData
    _n_jobs: int | None = 1
    #: Whether it starts from a fit with feedback, which has already chosen between the two kinds of maximum.
    _knows_the_hill = False
    #: The latest process whose scores were found, with those and its log-likelihoods.
    _latest: tuple[dict[str, Any], Floats, Floats] | None = None

    @classmethod
    def refusal(cls, process: Process) -> str | None:
        return process.refusal_of_panels

    @classmethod
    def accuracy_for(cls, process: Process) -> Accuracy:
        is_exact = is_markov(process) and not process.factors_of(Shocks) and not process.factors_of(Varying)
        return "exact" if is_exact else "approximate"

    @classmethod
    def prepare(cls, process: Process, data: Dataset, fixed: Collection[str]) -> Process:
        assert isinstance(data, PanelData)
        process = checks.with_covariates_of(data.panel, process, fixed)
        if len(levels := data.marginal[0]) == 1 and set(process.ranges) - set(fixed):
            raise DataError(f"Every count in the panel is {levels[0]}, which says nothing of the rates. Use more data.")
        return process

    # The series in chunks

    @cached_property
    def _panel(self) -> Panel:
        """Neighbours are seen step by step, so under a network all the series run over the whole grid."""
        panel = self.data.panel
        checks.require_same_covariates(panel, self.process)
        return panel.between(0, len(panel.grid)) if network_of(self.process.arrivals) else panel

    @cached_property
    def _weights(self) -> Any:
        network = network_of(self.process.arrivals)
        return network.links.among(self._panel.labels) if network else None

    @cached_property
    def _largest(self) -> int:
        return checked_top(self.process.basis, int(self.data.marginal[0][-1]))

    @cached_property
    def _inputs(self) -> Inputs:
        return Inputs(self.process, self._panel, self._largest)

    def _chunk(self, positions: Any) -> Chunk:
        return Chunk(self._panel, positions, self._inputs.starts, self._largest, self.is_conditional, self._weights)

    @cached_property
    def _pool(self) -> Pool:
        """The chunks depend on the data alone, so that no sum depends on the number of workers."""
        positions = np.arange(len(self._panel)) if self.data.chosen is None else self.data.chosen
        ends = np.cumsum(self._panel.lengths[positions])
        count = np.clip(ends[-1] // _ROWS_OF_A_CHUNK, 1, _MOST_CHUNKS)
        cuts = np.unique(np.searchsorted(ends, ends[-1] * np.arange(1, count) / count, side="right"))
        chunks = [self._chunk(part) for part in np.split(positions, cuts) if len(part)]
        return Pool(chunks, [len(chunk.batch.values) for chunk in chunks])

    @contextmanager
    def spread(self, n_jobs: int | None) -> Iterator[None]:
        self._n_jobs = n_jobs
        with self._pool.spread(n_jobs):
            yield

    @contextmanager
    def on_sample(self, rows: int) -> Iterator[Self]:
        data = self.data.about(rows)
        if data is self.data:
            yield self
            return
        sample = type(self)(self.process, data, "conditional" if self.is_conditional else "stationary")
        sample._knows_the_hill = self._knows_the_hill
        with sample.spread(self._n_jobs):
            yield sample

    # The likelihood

    @property
    def _dimensions(self) -> int:
        return sum(len(factor.what) for factor in self.process.factors_of(Varying))

    @property
    def _has_many_series(self) -> bool:
        return len(self.data.scored) >= _SERIES_PER_PARAMETER * len(self.process.ranges)

    def _loglikes(self, process: Process) -> Floats:
        if self._latest is not None and self._latest[0] == process.params:
            return self._latest[1]
        return np.concatenate(self._pool.ask("loglikes", self._inputs.shared(process)))

    def _scored(self, process: Process) -> tuple[Floats, Floats]:
        if self._latest is None or self._latest[0] != process.params:
            shared = self._inputs.shared(process)
            answers = self._pool.ask("scores", (shared, self._inputs.jacobian(process, shared)))
            loglikes, scores = map(np.concatenate, zip(*answers, strict=True))
            self._latest = process.params, loglikes, scores
        return self._latest[1:]

    def loglike(self, process: Process) -> float:
        return float(self._loglikes(process).sum())

    def score(self, process: Process) -> tuple[float, dict[str, float]]:
        loglikes, scores = self._scored(process)
        return float(loglikes.sum()), dict(zip(process.ranges, scores.sum(axis=0).tolist(), strict=True))

    def series_scores(self, process: Process) -> dict[str, Floats]:
        return dict(zip(process.ranges, self._scored(process)[1].T, strict=True))

    def pieces(self, process: Process) -> list[Floats]:
        """Split it by series or, if they are few and their rows can be told apart, by row."""
        if self._has_many_series or self._dimensions:
            return [self._loglikes(process)]
        return self._pool.ask("log_chances", self._inputs.shared(process))

    def cheap_scores(self, process: Process) -> dict[str, Floats]:
        return self.series_scores(process) if self._has_many_series or self._dimensions else {}

    def surface(self, space: Space) -> Surface:
        surface = super().surface(space)
        if self._has_many_series and self.data.nobs > _COSTLY_ROWS[self._dimensions] and space.ranges:
            surface = CostlySurface(space, self, functools.partial(self.on_sample, _ROWS_FOR_CURVATURE))
        if self._dimensions:
            surface.noise += _QUADRATURE_NOISE + _QUADRATURE_NOISE_PER_SERIES * len(self.data.scored)
        return surface

    # Starting values

    @cached_property
    def _at_a_glance(self) -> PanelData:
        """Where the levels vary, the differences between the series would look like events that last for ever."""
        has_own_levels = any("level" in factor.what for factor in self.process.factors_of(Varying))
        return attrs.evolve(self.data, has_own_means=True) if has_own_levels else self.data

    def start(self, process: Process) -> Process:
        return start_panel(process, self.data, lambda one: start_for(one, self._at_a_glance, LONG_LIFETIMES))

    def start_from(self, process: Process, pilot: Process) -> Process:
        self._knows_the_hill = bool(Breeding.of(pilot.arrivals).strength)
        neighbour = in_unit_of_exposure(as_one_series(pilot), 1 / typical_level(pilot, self.data), [])
        return start_panel(process, self.data, lambda one: start_near(one, neighbour, self.data), pilot)

    def rival_starts(self, process: Process, fixed: Collection[str]) -> Iterator[Process]:
        """Feedback explains correlation as lifetimes do, so one maximum may have long lifetimes and another short."""
        is_open = set(self.process.trawl_names.values()) - set(given_names(self.process))
        if Breeding.of(process.arrivals).strength and is_open and not self._knows_the_hill:
            yield start_panel(self.process, self.data, lambda one: start_for(one, self._at_a_glance, SHORT_LIFETIMES))

    # Each series, and the future

    def effects(self, process: Process) -> pd.DataFrame:
        found = np.concatenate(self._pool.ask("effects", self._inputs.shared(process)))
        varying = [name for factor in process.factors_of(Varying) for name in factor.what]
        columns = {}
        for number, name in enumerate(("level", "dispersion")):
            if name in varying:
                columns[name] = np.exp(found[:, number, 0])
                columns[f"log_{name}_std"] = found[:, number, 1]
        return pd.DataFrame(columns, self._panel.labels)

    def answer(self, process: Process, question: Question, n_jobs: int | None, progress: bool | None) -> Answer:
        inputs = Inputs(process, self._panel, self._largest, int(question.steps.max()))
        forecaster = Forecaster(process, inputs, self._panel.ends, self._weights, self._largest, question)
        return forecaster.answer(self._chunk, n_jobs, progress)


class ExactPanelEngine(FilteredPanelEngine):
    """The same where the latest count is all that there is to know, so that the filter is exact."""

    accuracy = "exact"
    methods = (Method("exact", "from a sample"),)

    @classmethod
    def refusal(cls, process: Process) -> str | None:
        if cls.accuracy_for(process) == "exact":
            return super().refusal(process)
        cause = "A panel has an exact likelihood only under Poisson and ExpTrawl, with no shocks and nothing varying. "
        return super().refusal(process) or cause + remedy("Use {method}.", method="approximate")
