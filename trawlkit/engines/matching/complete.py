"""The engine for event paths whose lifetimes are known, such as those from interval rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator

import attrs
import numpy as np
from scipy.special import gammaln

from trawlkit.common.arrays import Floats, Seed, log
from trawlkit.common.errors import DataError, ModelError
from trawlkit.common.newton import Surface
from trawlkit.common.parameters import Space, given_names
from trawlkit.data.dataset import Dataset
from trawlkit.engines.events import EventEngine
from trawlkit.engines.interface import Pieces
from trawlkit.engines.matching.kernels import FOR_GOOD, FROM_START, TO_END
from trawlkit.engines.matching.weights import FORBIDDEN, REMOTE, Layout, Parts, Weigher, require_density
from trawlkit.engines.methods import Method
from trawlkit.process import Process
from trawlkit.trawls.families import ExpTrawl


def trawl_starts(process: Process, layout: Layout, mean: float, loglike: Callable[[Process], float]) -> list[Process]:
    """Fill in the trawl for lifetimes with about this mean. A mixture gets several starts, as it has several maxima."""
    gaps = np.diff(Weigher(layout, attrs.evolve(process, trawl=ExpTrawl(1.0))).times)
    starts = []
    for shortest in np.quantile(np.append(gaps[gaps > 0], mean), [0.35, 0.15, 0.6]):
        trials = [attrs.evolve(process, trawl=trawl) for trawl in process.trawl.spanning(min(shortest, mean / 5), mean)]
        surface = Surface(Space(trials[0]), loglike, 0.0)
        starts.append(trials[np.argmax([surface.value(surface.space.position(trial)) for trial in trials])])
    return [start for number, start in enumerate(starts) if start not in starts[:number]]


class LifetimesEngine(EventEngine, Pieces):
    """The likelihood of the events themselves. Those that are alive at either end of the window are censored there."""

    computes = "lifetimes"
    accuracy = "exact"
    methods = (Method("complete", "many maxima"),)

    def __init__(
        self, process: Process, data: Dataset, initial: str = "stationary", lags: int | None = None, rng: Seed = None
    ) -> None:
        super().__init__(process, data, initial)
        if self.is_conditional:
            raise ModelError(
                f"Under {process.name} the complete-data likelihood includes the first events. Leave initial out."
            )
        if any(path.truth is None or path.truth.births is None for path in data):
            raise DataError(
                f"The complete-data likelihood of {process.name} needs to know which arrival belongs to each "
                "departure, and this path does not say. Leave the method out, or build the path from interval rows."
            )
        self._layout = layout = Layout(process, data)
        partners = layout.matching([path.truth for path in data]).partners
        self._parts = Parts(partners)
        self._lasting = []
        self._rivals: list[Process] = []
        for number, path in enumerate(data):
            left = -path.jumps[partners[layout.jumps_of(number)] == FROM_START]
            counts = path.truth.initial - np.bincount(
                np.searchsorted(path.truth.sizes, left), minlength=len(path.truth.sizes)
            )
            self._lasting.append((path.truth.sizes[counts > 0], counts[counts > 0]))

    @classmethod
    def refusal(cls, process: Process) -> str | None:
        return None

    def start(self, process: Process) -> Process:
        """Count the arrivals, and set the trawl by the mean of the lifetimes that are seen whole."""
        known = given_names(process)
        process = process.with_activities(lambda activity: activity.started(self.data))
        layout = self._layout
        parts = self._parts
        arrived = np.concatenate([parts.born, parts.alone[TO_END], parts.alone[FOR_GOOD]])
        sizes, counts = np.unique(
            np.append(layout.sizes[arrived], -layout.sizes[parts.alone[FROM_START]]), return_counts=True
        )
        share = {"b": (len(parts.alone[FOR_GOOD]) + 0.5) / (len(arrived) + 1)} if "b" not in known else {}
        process = process._replace(
            process.basis.maximise(sizes, counts.astype(float), self.data.duration, known).params | share
        )
        times = Weigher(layout, attrs.evolve(process, trawl=ExpTrawl(1.0))).times
        mean = float(np.mean(times[parts.gone] - times[parts.born])) if len(parts.born) else 0.0
        process, *self._rivals = trawl_starts(process, layout, mean or self.data.duration, self.loglike)
        require_density(process.trawl, self.data.duration)
        return process

    def rival_starts(self, process: Process, fixed: Collection[str]) -> Iterator[Process]:
        while self._rivals:
            yield self._rivals.pop()

    def _terms(self, process: Process) -> tuple[Floats, Floats]:
        """Return the log-likelihood by jump, and what is left of it by path."""
        weigher = Weigher(self._layout, process)
        terms = weigher.by_jump.copy()
        by_path = weigher.by_path.copy()
        for jumps, weights in self._parts.terms(weigher):
            terms[jumps] += (
                np.where(weights > REMOTE / 2, weights, -np.inf) if not process.trawl.memoryless else weights
            )
        for number, (sizes, counts) in enumerate(self._lasting):
            if len(sizes):
                area = weigher.log_areas(np.array([number]), weigher.ends[number : number + 1])[0]
                rates = log((1 - process.permanent_share) * process.basis.checked_rates(sizes))
                by_path[number] += counts @ (rates + (area if area > REMOTE else -math.inf)) - gammaln(counts + 1).sum()
        return np.where(terms > FORBIDDEN / 2, terms, -np.inf), by_path

    def loglike(self, process: Process) -> float:
        return float(sum(terms.sum() for terms in self._terms(process)))

    def explain_impossible(self, process: Process) -> DataError:
        terms = self._terms(process)[0]
        if terms.min(initial=0) > -math.inf:
            return DataError(
                f"Some events outlast the whole window, which is impossible under {process}. Use longer lifetimes."
            )
        number = int(self._layout.paths[terms.argmin()])
        where = self.data.where(number, int(terms.argmin() - self._layout.offsets[number]) + 1)
        return DataError(
            f"The size or the lifetime of the event in {where} is impossible under {process}. Use other starting "
            "values, or another model."
        )

    def pieces(self, process: Process) -> list[Floats]:
        terms, by_path = self._terms(process)
        found = []
        for number, path in enumerate(self.data):
            found.append(
                np.add.reduceat(np.append(terms[self._layout.jumps_of(number)], by_path[number]), self.block_rows(path))
            )
        return found
