"""Picking the engine for a process and its data, from what each engine says of itself."""

from typing import Any, TypeVar, cast, get_args

from trawlkit.common.errors import ModelError, option, remedy
from trawlkit.data.dataset import Dataset
from trawlkit.engines.cohorts.engine import CohortEngine
from trawlkit.engines.counts.engine import CountEngine
from trawlkit.engines.counts.panels import ExactPanelEngine, PanelEngine
from trawlkit.engines.exponential.paths import CompleteEngine, PathEngine
from trawlkit.engines.exponential.snapshots.engine import ExactSnapshotEngine
from trawlkit.engines.exponential.varying import VaryingPathEngine
from trawlkit.engines.interface import Accuracy, Computes, Engine, Filters, Forecasts
from trawlkit.engines.matching.engine import LifetimesEngine, MatchingEngine
from trawlkit.engines.methods import Method
from trawlkit.engines.multivariate import JointPairwiseEngine
from trawlkit.engines.pairwise.engine import PairwiseEngine
from trawlkit.process import Process

#: Their order means nothing.
ENGINES: list[type[Engine]] = [
    CohortEngine,
    CompleteEngine,
    CountEngine,
    ExactPanelEngine,
    ExactSnapshotEngine,
    JointPairwiseEngine,
    LifetimesEngine,
    MatchingEngine,
    PairwiseEngine,
    PanelEngine,
    PathEngine,
    VaryingPathEngine,
]
_STATEMENTS = ("data_kind", "computes", "accuracy", "methods")
#: For data of each kind: its name, and how to get the other kind.
_MISMATCH = {
    "events": ("an event path", "Put it on a grid with {sample}"),
    "sampled": ("a sampled series", "If the rows are jumps, say {kind}"),
    "multivariate": ("several series together", "Fit each margin by itself"),
    "panel": ("a panel", "Fit the list(panel.values())"),
}

Capable = TypeVar("Capable", bound=Engine)


def register(engine: type[Capable]) -> type[Capable]:
    """Add an engine, with its methods. This can be used as a decorator."""
    missing = [name for name in _STATEMENTS if not hasattr(engine, name)] + sorted(engine.__abstractmethods__)
    if missing:
        raise ModelError(f"{engine.__name__} is not a whole engine. Give it {', '.join(missing)}.")
    if taken := [method.name for method in engine.methods if method.name in method_names()]:
        raise ModelError(f"There is already a method {taken[0]!r}. Give that of {engine.__name__} another name.")
    ENGINES.append(engine)
    return engine


def preference(engine: type[Engine]) -> tuple[bool, int, int]:
    """Rank an engine, lowest first: by whether it needs hidden data, by its accuracy, and then by what it computes."""
    needs_hidden_data = engine.computes in ("counts", "lifetimes")
    return needs_hidden_data, get_args(Accuracy).index(engine.accuracy), get_args(Computes).index(engine.computes)


def _ranked() -> list[type[Engine]]:
    """List all the engines, best first. One that is registered later never displaces its equal among the built-ins."""

    def place(engine: type[Engine]) -> tuple[Any, ...]:
        is_built_in = engine.__module__.startswith("trawlkit.")
        return preference(engine), not is_built_in, engine.__name__

    return sorted(ENGINES, key=place)


def _of_kind(data: Dataset, needs: type[Any] = Engine, computes: Computes | None = None) -> list[type[Any]]:
    engines = [engine for engine in _ranked() if engine.data_kind == data.kind and issubclass(engine, needs)]
    return [engine for engine in engines if computes in (None, engine.computes)]


# By the name of a method


def method_names() -> list[str]:
    """List every value of ``method=``."""
    return list(dict.fromkeys(method.name for engine in _ranked() for method in engine.methods))


def _best_with(name: str) -> tuple[type[Engine], Method]:
    for engine in _ranked():
        if method := engine.method_named(name):
            return engine, method
    raise ModelError(f"Unknown method {name!r}. Use one of: {', '.join(method_names())}.")


def method_named(name: str) -> Method:
    """Return a method, or raise `ModelError` if there is none of this name."""
    return _best_with(name)[1]


def accuracy_of(method: str) -> Accuracy:
    """Say how the likelihood of a method is computed in general."""
    return _best_with(method)[0].accuracy


def engine_of(method: str, process: Process, data: Dataset) -> type[Engine]:
    """Return the engine that a method of estimation works with. If none can serve, the likeliest will say why."""
    for engine in [*engines_for(process, data), *_of_kind(data)]:
        if engine.method_named(method):
            return engine
    kind, advice = _MISMATCH[data.kind]
    template = f"{{method}} is not for {kind}, which these data are. {advice}; or leave the method out."
    raise ModelError(remedy(template, method=method, kind="events"))


# By what is needed


def engines_for(
    process: Process, data: Dataset, needs: type[Any] = Engine, computes: Computes | None = None
) -> list[type[Any]]:
    """List the engines that have a capability for this process and these data, best first."""
    return [engine for engine in _of_kind(data, needs, computes) if not engine.refusal(process)]


def engine_for(
    process: Process,
    data: Dataset,
    needs: type[Capable],
    method: str | None = None,
    *,
    computes: Computes | None = None,
    **options: Any,
) -> Capable:
    """Return the best engine with a capability, bound to the data, or that of a `method` if it has the capability.

    If there is none, the likeliest says why.
    """
    able = engines_for(process, data, needs, computes)
    asked = [engine for engine in able if engine.method_named(method)]
    candidates = [*asked, *_unasked(able, process, data), *_of_kind(data, needs, computes)]
    if not candidates:
        raise ModelError(f"This is not available for {_MISMATCH[data.kind][0]}. Pass one series, such as panel[key].")
    return cast(Capable, candidates[0](process, data, **options))


def engine_named(
    method: str | None,
    process: Process,
    data: Dataset,
    needs: type[Capable],
    *,
    computes: Computes | None = None,
    **options: Any,
) -> Capable:
    """Return the engine of a method that the user named, which must have the capability, or else the best."""
    if method is None or not _of_kind(data, needs, computes):
        return engine_for(process, data, needs, computes=computes, **options)
    if not any(engine.method_named(method) for engine in _of_kind(data, needs, computes)):
        able = dict.fromkeys(engine.methods[0].name for engine in engines_for(process, data, needs, computes))
        raise ModelError(option("method", method) + f" cannot give that for these data. Use one of: {', '.join(able)}.")
    return cast(Capable, engine_of(method, process, data)(process, data, **options))


def _unasked(able: list[type[Engine]], process: Process, data: Dataset) -> list[type[Engine]]:
    """Keep the engines that may serve when no method is named. An approximation may only if it is the default."""
    default = engines_for(process, data)[:1]
    return [engine for engine in able if engine in default or engine.accuracy_for(process) != "approximate"]


def _first_method(engines: list[type[Engine]]) -> str | None:
    return engines[0].methods[0].name if engines else None


def true_method(process: Process, data: Dataset) -> str | None:
    """Name the best method whose likelihood is the true one, be it exact or simulated."""
    able = engines_for(process, data, computes="full")
    return _first_method([engine for engine in able if engine.accuracy_for(process) != "approximate"])


def history_method(process: Process, data: Dataset, fitted_by: str | None = None) -> str | None:
    """Name the method whose engine follows the whole history: an exact one, or else that of the fit."""
    able = engines_for(process, data, Filters)
    exact = [engine for engine in able if engine.accuracy_for(process) == "exact"]
    own = [engine for engine in able if engine.method_named(fitted_by)]
    return _first_method([*exact, *own, *_unasked(able, process, data)])


def default_given(fitted_by: str | None) -> str | None:
    """Return "history" after a fit by a filter that is not exact, which forecasts must then ask for; else None."""
    if fitted_by is None:
        return None
    engine = _best_with(fitted_by)[0]
    return "history" if issubclass(engine, Filters) and engine.accuracy != "exact" else None


def method_given(given: str | None, process: Process, data: Dataset, fitted_by: str | None = None) -> str | None:
    """Name the method whose engine forecasts from the whole "history", or from the "last" value."""
    if given not in (None, "history", "last") or (given == "last" and data.is_events):
        raise ModelError(remedy('{given} takes "history" or, for a sampled series, "last".'))
    given = given or default_given(fitted_by)
    if given == "last":
        return _first_method([engine for engine in _of_kind(data, Forecasts) if not issubclass(engine, Filters)])
    return history_method(process, data, fitted_by) if given == "history" else None
