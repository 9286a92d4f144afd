"""Exact likelihood inference for integer-valued trawl processes.

Names are imported when first used, so that the command line starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from trawlkit.version import __version__ as __version__

if TYPE_CHECKING:
    from trawlkit.bases.base import LevyBasis as LevyBasis
    from trawlkit.bases.finite import FiniteBasis as FiniteBasis
    from trawlkit.bases.finite import Poisson as Poisson
    from trawlkit.bases.finite import Skellam as Skellam
    from trawlkit.bases.infinite import Geometric as Geometric
    from trawlkit.bases.infinite import NegativeBinomial as NegativeBinomial
    from trawlkit.bases.two_sided import TwoSided as TwoSided
    from trawlkit.data.events import EventPath as EventPath
    from trawlkit.data.reading.read import read_series as read_series
    from trawlkit.data.sampled import SampledSeries as SampledSeries
    from trawlkit.data.source import Source as Source
    from trawlkit.errors import BoundaryWarning as BoundaryWarning
    from trawlkit.errors import ConvergenceWarning as ConvergenceWarning
    from trawlkit.errors import DataError as DataError
    from trawlkit.errors import DataWarning as DataWarning
    from trawlkit.errors import LimitError as LimitError
    from trawlkit.errors import ModelError as ModelError
    from trawlkit.estimation.em import EMEstimator as EMEstimator
    from trawlkit.loading import load_results as load_results
    from trawlkit.model import TrawlModel as TrawlModel
    from trawlkit.parameters import parameter as parameter
    from trawlkit.price_model import FleetingPriceModel as FleetingPriceModel
    from trawlkit.results.backtest import Backtest as Backtest
    from trawlkit.results.bootstrap import Bootstrap as Bootstrap
    from trawlkit.results.comparison import compare as compare
    from trawlkit.results.diagnostics import estimate_trawl as estimate_trawl
    from trawlkit.results.inference import HypothesisTest as HypothesisTest
    from trawlkit.results.inference import Profile as Profile
    from trawlkit.results.results import TrawlResults as TrawlResults
    from trawlkit.results.summary import Summary as Summary
    from trawlkit.states.bounds import InitialBounds as InitialBounds
    from trawlkit.states.bounds import initial_bounds as initial_bounds
    from trawlkit.states.filter import Filter as Filter
    from trawlkit.states.filter import Smoother as Smoother
    from trawlkit.states.filtered import FilteredPath as FilteredPath
    from trawlkit.states.forecast import Forecast as Forecast
    from trawlkit.states.online import OnlineFilter as OnlineFilter
    from trawlkit.states.sampled_counts import FilteredSeries as FilteredSeries
    from trawlkit.states.sampled_counts import SmoothedSeries as SmoothedSeries
    from trawlkit.states.smoothed import SmoothedPath as SmoothedPath
    from trawlkit.trawls.base import Trawl as Trawl
    from trawlkit.trawls.families import ExpTrawl as ExpTrawl
    from trawlkit.trawls.families import GammaTrawl as GammaTrawl
    from trawlkit.trawls.families import InverseGaussianTrawl as InverseGaussianTrawl
    from trawlkit.trawls.families import MixedExpTrawl as MixedExpTrawl

_MODULES = {
    "bases.base": ("LevyBasis",),
    "bases.finite": ("FiniteBasis", "Poisson", "Skellam"),
    "bases.infinite": ("Geometric", "NegativeBinomial"),
    "bases.two_sided": ("TwoSided",),
    "data.events": ("EventPath",),
    "data.reading.read": ("read_series",),
    "data.source": ("Source",),
    "data.sampled": ("SampledSeries",),
    "errors": (
        "BoundaryWarning",
        "ConvergenceWarning",
        "DataError",
        "DataWarning",
        "LimitError",
        "ModelError",
    ),
    "estimation.em": ("EMEstimator",),
    "loading": ("load_results",),
    "model": ("TrawlModel",),
    "price_model": ("FleetingPriceModel",),
    "parameters": ("parameter",),
    "results.backtest": ("Backtest",),
    "results.comparison": ("compare",),
    "results.diagnostics": ("estimate_trawl",),
    "results.bootstrap": ("Bootstrap",),
    "results.inference": ("HypothesisTest", "Profile"),
    "results.results": ("TrawlResults",),
    "results.summary": ("Summary",),
    "states.bounds": ("InitialBounds", "initial_bounds"),
    "states.filter": ("Filter", "Smoother"),
    "states.filtered": ("FilteredPath",),
    "states.forecast": ("Forecast",),
    "states.online": ("OnlineFilter",),
    "states.sampled_counts": ("FilteredSeries", "SmoothedSeries"),
    "states.smoothed": ("SmoothedPath",),
    "trawls.base": ("Trawl",),
    "trawls.families": ("ExpTrawl", "GammaTrawl", "InverseGaussianTrawl", "MixedExpTrawl"),
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "testing":
        return importlib.import_module("trawlkit.testing")
    if name not in _HOMES:
        raise AttributeError(f"module 'trawlkit' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"trawlkit.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__", "testing"]
