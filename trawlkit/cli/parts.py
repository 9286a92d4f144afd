"""Picking a sensible model for data, with the reasons."""

import math
from typing import ClassVar, NamedTuple

import numpy as np

from trawlkit.arrays import Bools
from trawlkit.bases.base import LevyBasis
from trawlkit.bases.finite import FiniteBasis, Poisson, Skellam
from trawlkit.bases.infinite import Geometric, NegativeBinomial
from trawlkit.bases.two_sided import TwoSided
from trawlkit.cli import options
from trawlkit.data.dataset import Dataset
from trawlkit.data.screening import wanders
from trawlkit.errors import DataError, DataWarning, warn
from trawlkit.filtering.initial_bounds import initial_bounds
from trawlkit.model import Model, TrawlModel
from trawlkit.price_model import FleetingPriceModel
from trawlkit.trawls.families import ExpTrawl, GammaTrawl, GIGTrawl, InverseGaussianTrawl
from trawlkit.trawls.lifetimes import LogNormalTrawl, WeibullTrawl
from trawlkit.trawls.mixtures import HyperExpTrawl, MixedExpTrawl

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
_FEW_SIZES = 10


def build(model: str | None, basis: str | LevyBasis, trawl: str) -> Model:
    """Make a model from the names that the options take."""
    kind = FleetingPriceModel if model == "fleeting" else TrawlModel
    return kind(BASES[basis] if isinstance(basis, str) else basis, TRAWLS[trawl])


def _blame(data: Dataset, marks: list[Bools], what: str, otherwise: str) -> None:
    """Warn if the choice of a basis rests on a few rows, which may be slips or corrections."""
    count, rows = sum(int(marked.sum()) for marked in marks), sum(map(len, marks))
    if 0 < count <= 3 and rows >= 20:
        number = next(number for number, marked in enumerate(marks) if marked.any())
        row = int(marks[number].argmax())
        warn(
            f"Only {count:,} of {rows:,} rows {what}, first the value {data.parts[number].to_series().iloc[row]:g} in "
            f"{data.where(number, row)}, and that alone decided the basis. {otherwise}",
            DataWarning,
        )


class Choice(NamedTuple):
    """The name of a part of a model, and the reason for it if it was not asked for."""

    name: str
    reason: str = ""


class ForSamples:
    """The choices for sampled series."""

    rival_trawls: tuple[str, ...] = ("exp", "inverse-gaussian", "gamma")
    rival_bases: ClassVar[dict[str, str]] = {"poisson": "negative-binomial", "negative-binomial": "poisson"}

    def __init__(self, data: Dataset) -> None:
        self.data = data

    def process(self) -> Choice:
        """Tell a price from a stationary process."""
        return Choice("trawl")

    def step(self) -> float | None:
        """Return a step to sample at, if no trawl model could explain the data as they are."""
        return None

    def basis(self, model: str) -> Choice:
        """Go by the sign and the dispersion of the values."""
        mean, variance = self.data.moments()
        if self.data.marginal[0][0] < 0:
            return Choice("skellam", "Skellam, because some values are negative.")
        if variance > 1.2 * mean:
            return Choice(
                "negative-binomial", f"NegativeBinomial, because the variance is {variance / mean:.1f} times the mean."
            )
        return Choice("poisson", "Poisson, because the values are counts whose variance is not much above their mean.")

    def trawl(self) -> Choice:
        """Go by the decay of the autocorrelation."""
        first, tenth = self.data.acf(np.array([1, 10]))
        if 0 < first < 1 and tenth > first**10 + 0.02 + 3 * math.sqrt((1 + first**2) / (1 - first**2) / self.data.nobs):
            return Choice("gamma", "GammaTrawl, because the autocorrelation falls more slowly than an exponential.")
        return Choice("exp", "ExpTrawl, because the autocorrelation shows no slower decay than an exponential.")


class ForPaths(ForSamples):
    """The choices for event paths."""

    rival_trawls = ("exp",)
    rival_bases: ClassVar[dict[str, str]] = {
        "poisson": "skellam",
        "geometric": "negative-binomial",
        "finite": "two-sided",
    }

    def process(self) -> Choice:
        """Tell a price from a stationary process, whose variance cannot be far below its mean."""
        data = self.data
        if wanders(data) or (data.parts[0].tick and abs(data.moments()[0]) > 5 * data.moments()[1]):
            return Choice("fleeting", "FleetingPriceModel, because the level wanders like a price.")
        return Choice("trawl")

    def step(self) -> float | None:
        """Return a step if the size pairs' variances do not add up to the level's, as under any basis they must."""
        data, apart = self.data, 0.0
        if not data.duration or self.process().name != "trawl":
            return None
        for path in data:
            jumps, spells = path.jumps, np.diff(path.times[1:], append=path.end)
            magnitudes = np.unique(np.abs(jumps))
            for magnitude in magnitudes if len(magnitudes) > 1 and spells.any() else ():
                level = np.cumsum(jumps * (np.abs(jumps) == magnitude))
                apart += spells @ (level - np.average(level, weights=spells)) ** 2 / data.duration
        return float(f"{5 * data.duration / data.nobs:.0e}") if apart > 25 * data.moments()[1] else None

    def basis(self, model: str) -> Choice:
        """Go by the sizes of the jumps, and by whether positive events can explain them."""
        magnitudes, positive = np.unique(np.abs(self.data.jump_counts[0])), model == "trawl"
        large = [np.append(False, np.abs(path.jumps) > 1) for path in self.data]
        _blame(self.data, large, "jump by more than 1", "Check for rows that are missing before them.")
        try:
            positive = positive and all(initial_bounds(path) for path in self.data)
        except DataError:
            positive = False
        if magnitudes.max(initial=1) == 1:
            if positive:
                return Choice("poisson", "Poisson, because every jump is ±1 and the level is never negative.")
            return Choice("skellam", "Skellam, because every jump is ±1 and events may have either sign.")
        if positive:
            return Choice(
                "geometric",
                f"Geometric, because jumps reach {magnitudes[-1]} and positive events can explain every fall.",
            )
        sizes = f"the jumps have {len(magnitudes)} sizes"
        if len(magnitudes) <= _FEW_SIZES:
            return Choice("finite", f"FiniteBasis, because {sizes} and events may have either sign.")
        return Choice("two-sided", f"TwoSided geometric, because {sizes} and need both signs.")

    def trawl(self) -> Choice:
        """Take the trawl with an exact likelihood."""
        return Choice("exp", "ExpTrawl, because it gives an event path an exact likelihood.")


def chooser_for(data: Dataset) -> ForSamples:
    """Return the choices that suit the kind of the data."""
    return {"events": ForPaths, "sampled": ForSamples}[data.kind](data)


def _basis(chooser: ForSamples, model: str) -> Choice:
    if model == "trawl":
        advice = "It lets forecasts go below zero. If these are counts, correct such rows or leave their values empty."
        _blame(chooser.data, [part.values < 0 for part in chooser.data], "are negative", advice)
    return chooser.basis(model)


def choose(data: Dataset, model: str | None, basis: str | None, trawl: str | None) -> tuple[Model, list[str]]:
    """Fill in the parts of a model that the user left open, and give the reason for each."""
    chooser = chooser_for(data)
    process = Choice(model) if model else chooser.process()
    sizes = Choice(basis) if basis else _basis(chooser, process.name)
    choices = process, sizes, Choice(trawl) if trawl else chooser.trawl()
    return build(*(name for name, _ in choices)), [f"Chose {reason}" for _, reason in choices if reason]


def rivals(data: Dataset, model: str | None, bases: tuple[str, ...], trawls: tuple[str, ...]) -> list[Model]:
    """Return every combination of the bases and trawls named, or of those that suit the data."""
    chooser = chooser_for(data)
    model = model or chooser.process().name
    if not bases:
        best = _basis(chooser, model).name
        bases = (best, chooser.rival_bases[best]) if best in chooser.rival_bases else (best,)
    return [build(model, basis, trawl) for basis in bases for trawl in trawls or chooser.rival_trawls]
