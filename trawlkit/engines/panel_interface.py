"""What an engine for panels offers beyond a log-likelihood."""

from __future__ import annotations

from abc import abstractmethod
from contextlib import AbstractContextManager
from typing import NamedTuple, Self

import pandas as pd

from trawlkit.common.arrays import Floats, Ints
from trawlkit.data.panels.future import Ahead
from trawlkit.engines.interface import Pieces, Scores
from trawlkit.process import Process


class Question(NamedTuple):
    """What is asked of the steps after each series."""

    #: How many steps ahead, each at least 1.
    steps: Ints
    #: The levels of the quantiles.
    levels: Floats
    ahead: Ahead
    #: The futures of each series, where a law must be simulated, and their seed.
    draws: int
    seed: int
    #: Whether it is about the sum over the steps so far, and whether about the sum over the series.
    is_cumulative: bool = False
    is_total: bool = False
    needs_variance: bool = False
    #: The counts that came, by series and for every step up to the last, with NaN for none.
    outcomes: Floats | None = None
    #: For a total, how many steps each series has to go before those that are asked about begin.
    delays: Ints | None = None

    @property
    def needs_laws(self) -> bool:
        """Whether the means are not enough."""
        return bool(len(self.levels)) or self.needs_variance or self.outcomes is not None


class Laws(NamedTuple):
    """Summaries of predictive laws, with a row for each series and a column for each step."""

    variance: Floats
    #: With a last axis for the levels.
    quantiles: Floats
    #: Of the outcome: its log probability, the chances of less and of no more, and the ranked probability score.
    log_chance: Floats
    below: Floats
    up_to: Floats
    rps: Floats


class Answer(NamedTuple):
    """The means, which are never simulated; the laws, if they were needed; and which steps' laws were simulated."""

    mean: Floats
    laws: Laws | None
    simulated_steps: list[int]


class PanelEngine(Scores, Pieces):
    """An engine whose log-likelihood is a sum over the series of a panel."""

    data_kind = "panel"

    @abstractmethod
    def series_scores(self, process: Process) -> dict[str, Floats]:
        """Return the derivative of each series' log-likelihood by each parameter."""

    @abstractmethod
    def on_sample(self, rows: int) -> AbstractContextManager[Self]:
        """Give the engine of a sample of the series with about so many rows, which is itself if they are few."""

    @abstractmethod
    def effects(self, process: Process) -> pd.DataFrame:
        """Return what each series' counts say of the factors that vary."""

    @abstractmethod
    def answer(self, process: Process, question: Question, n_jobs: int | None, progress: bool | None) -> Answer:
        """Forecast every series."""
