"""Picking the engine for a process and its data."""

from typing import Any, TypeVar, cast

from trawlkit.data.dataset import Dataset
from trawlkit.engines.cohorts.engine import CohortEngine
from trawlkit.engines.exponential.complete import CompleteEngine
from trawlkit.engines.exponential.paths import PathEngine
from trawlkit.engines.exponential.snapshots.engine import ExactSnapshotEngine
from trawlkit.engines.exponential.varying.engine import VaryingPathEngine
from trawlkit.engines.interface import Engine, Filters
from trawlkit.engines.matching.complete import LifetimesEngine
from trawlkit.engines.matching.engine import MatchingEngine
from trawlkit.engines.pairwise.engine import PairwiseEngine
from trawlkit.errors import ModelError
from trawlkit.messages import remedy
from trawlkit.process import Process

#: Where several can serve, the first is best.
ENGINES: list[type[Engine]] = [
    PathEngine,
    VaryingPathEngine,
    CompleteEngine,
    MatchingEngine,
    LifetimesEngine,
    ExactSnapshotEngine,
    PairwiseEngine,
    CohortEngine,
]

Capable = TypeVar("Capable", bound=Engine)


def engines_for(process: Process, data: Dataset, needs: type[Engine] = Engine) -> list[type[Engine]]:
    """List the engines that have a capability for this process and these data, best first."""
    return [engine for engine in _of_kind(data, needs) if not engine.refusal(process)]


def engine_for(
    process: Process, data: Dataset, needs: type[Capable], method: str | None = None, **options: Any
) -> Capable:
    """Return the best engine with a capability, bound to the data, or that of a `method` if it has the capability.

    If there is none, the likeliest says why.
    """
    able = engines_for(process, data, needs)
    best = [*(engine for engine in able if method in engine.methods), *able, *_of_kind(data, needs)][0]
    return cast(Capable, best(process, data, **options))


def engine_of(method: str, process: Process, data: Dataset) -> type[Engine]:
    """Return the engine that a method of estimation works with. If none can serve, the likeliest will say why."""
    for engine in [*engines_for(process, data), *_of_kind(data, Engine)]:
        if method in engine.methods:
            return engine
    kind, advice = _MISMATCH[data.kind]
    template = f"{{method}} is not for {kind}, which these data are. {advice}; or leave the method out."
    raise ModelError(remedy(template, method=method, kind="events"))


_MISMATCH = {
    "events": ("an event path", "Put it on a grid with {sample}"),
    "sampled": ("a sampled series", "If the rows are jumps, say {kind}"),
}


def _of_kind(data: Dataset, needs: type[Engine]) -> list[type[Engine]]:
    return [engine for engine in ENGINES if engine.data_kind == data.kind and issubclass(engine, needs)]


def method_given(given: str | None, process: Process, data: Dataset) -> str | None:
    """Name the method whose engine forecasts from the whole "history", or from the "last" value."""
    if given not in (None, "history", "last") or (given == "last" and data.is_events):
        raise ModelError(remedy('{given} takes "history" or, for a sampled series, "last".'))
    if given == "history":
        return next((engine.methods[0] for engine in engines_for(process, data, Filters)), None)
    return given and "pairwise"
