"""The model and the estimator that the command's options ask for."""

import re
from typing import Any, TypeVar

import attrs
import click
import pandas as pd

from trawlkit.activity.base import Activity, product_of
from trawlkit.activity.covariates import Covariates
from trawlkit.activity.curves import Trend
from trawlkit.activity.rates import Feedback, Shocks
from trawlkit.activity.schedule import SelfExciting
from trawlkit.activity.seasonal import Seasonal
from trawlkit.bases.base import LevyBasis
from trawlkit.bases.families import FiniteBasis, Geometric, NegativeBinomial, Poisson, Skellam, TwoSided
from trawlkit.cli import options
from trawlkit.data.dataset import Dataset
from trawlkit.model import TrawlModel
from trawlkit.price_model import FleetingPriceModel
from trawlkit.selection.quick import choose
from trawlkit.selection.search import select_model
from trawlkit.selection.trials import Judge
from trawlkit.trawls.families import ExpTrawl, GammaTrawl, GIGTrawl, InverseGaussianTrawl, LogNormalTrawl, WeibullTrawl
from trawlkit.trawls.mixtures import HyperExpTrawl, MixedExpTrawl
from trawlkit.verbs import Model

# The parts of a model, by the names that the options take.

_BASES: list[LevyBasis] = [
    Poisson(),
    Skellam(),
    FiniteBasis(),
    Geometric(),
    NegativeBinomial(),
    TwoSided(Geometric(), Geometric()),
]
BASES = dict(zip(options.BASES, _BASES, strict=True))
_TRAWLS = [
    ExpTrawl(),
    MixedExpTrawl(),
    GammaTrawl(),
    InverseGaussianTrawl(),
    GIGTrawl(),
    LogNormalTrawl(),
    WeibullTrawl(),
]
TRAWLS = dict(zip(options.TRAWLS, [*_TRAWLS, *map(HyperExpTrawl, range(2, 7))], strict=True))
PROCESSES: dict[str | None, type[Model]] = {"trawl": TrawlModel, "fleeting": FleetingPriceModel}


#: The covariates of each series, by its label.
Frames = dict[str | None, pd.DataFrame]
Group = TypeVar("Group", bound=attrs.AttrsInstance)


def take(group: type[Group], options: dict[str, Any]) -> tuple[Group, dict[str, Any]]:
    """Build an attrs class from the options that are its fields, and return it with the other options."""
    fields = attrs.fields_dict(group)
    others = {name: value for name, value in options.items() if name not in fields}
    return group(**{name: options[name] for name in fields if name in options}), others


def _shared_if_alike(frames: Frames) -> Any:
    """Return one table if the series agree on the covariates at each time, and otherwise the table of each."""
    joined = pd.concat(frames.values())
    by_time = joined.groupby(level=0)
    return by_time.first() if (by_time.nunique() == 1).all(axis=None) else frames


@attrs.frozen
class Request:
    """The model and the estimator that the options ask for. None leaves a choice open."""

    model: str | None
    basis: Any
    trawl: Any
    method: str | None
    lags: int | None
    fix: dict[str, float] | None = None
    seed: int | None = None
    precision: float | None = None
    time_limit: float | None = None
    search: bool | None = None
    budget: float | None = None
    clock: str | None = None
    seasonal: tuple[str, ...] = ()
    trend: bool | None = None
    feedback: bool | None = None
    shocks: bool | None = None
    covariate: tuple[str, ...] = ()
    #: Whether snapshots of counts get a search when no model is named, as they do for a forecast.
    searches_by_default: bool = False
    varying: tuple[str, ...] = ()
    network: Activity | None = None

    def activities(self, frames: Frames) -> dict[str, Any]:
        """Return the `clock` and the `arrivals` of the model, given the covariates of each series."""
        flagged = (
            (Trend(), self.trend),
            (self.network or Feedback(), self.network or self.feedback),
            (Shocks(), self.shocks),
        )
        factors: list[Activity] = [factor for factor, is_wanted in flagged if is_wanted]
        for text in self.seasonal:
            found = re.fullmatch(r"([^:]*):(\d+)", text)
            factors.append(Seasonal(found[1], int(found[2])) if found else Seasonal(text))
        if frames:
            factors.append(Covariates(_shared_if_alike(frames)))
        return {
            "clock": self.clock and SelfExciting(),
            "arrivals": product_of(factors),
        }

    def fit(self, data: Dataset, frames: Frames, jobs: int, progress: bool | None) -> Any:
        """Fit the model, with the quick choice or a search for the parts that were left open."""
        parts: dict[str, Any] = {"basis": BASES.get(self.basis), "trawl": TRAWLS.get(self.trawl)}
        running: dict[str, Any] = {"rng": self.seed, "precision": self.precision, "n_jobs": jobs, "progress": progress}
        running["varying"] = list(self.varying) or None
        if self.search or (self.searches_by_default and self.names_no_model and Judge(data, 0).are_counts):
            if used := [name for name in ("method", "lags", "fix", "time_limit") if getattr(self, name)]:
                raise click.UsageError(f"--search chooses how to fit, so --{used[0].replace('_', '-')} does not apply.")
            running |= {} if self.budget is None else {"budget": self.budget}
            return select_model(
                data, model=PROCESSES.get(self.model), kind=data.kind, **parts, **self.activities(frames), **running
            )
        if self.budget is not None:
            raise click.UsageError("--budget is the time for --search. Give that too, or --time-limit for one fit.")
        activities = self.activities(frames)
        if "dispersion" in self.varying and not self.shocks:
            parts["basis"] = parts["basis"] or BASES["negative-binomial"]
        model, reasons = choose(data, PROCESSES.get(self.model), **parts, arrivals=activities["arrivals"])
        running |= {"lags": self.lags, "fixed": self.fix, "time_limit": self.time_limit}
        return attrs.evolve(attrs.evolve(model, **activities).fit(data, self.method, **running), choices=reasons)

    @property
    def names_no_model(self) -> bool:
        """Whether no part of a model is named, and no way to fit it."""
        return not any([self.model, self.basis, self.trawl, self.method, self.lags, self.fix, self.time_limit])

    @property
    def is_open(self) -> bool:
        """Whether nothing at all was asked for."""
        about_running = {"time_limit", "search", "budget", "searches_by_default"}
        if self.search:
            about_running.add("seed")
        return not any(value for name, value in attrs.asdict(self, recurse=False).items() if name not in about_running)
