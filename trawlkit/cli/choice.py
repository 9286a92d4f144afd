"""Picking a sensible model for data, with the reasons."""

from __future__ import annotations

import math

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
from trawlkit.model import Model, TrawlModel
from trawlkit.price_model import FleetingPriceModel
from trawlkit.states.bounds import initial_bounds
from trawlkit.trawls.families import ExpTrawl, GammaTrawl, InverseGaussianTrawl, MixedExpTrawl

_BASES: list[LevyBasis] = [
    Poisson(),
    Skellam(),
    FiniteBasis(),
    Geometric(),
    NegativeBinomial(),
    TwoSided(Geometric(), Geometric()),
]
BASES = dict(zip(options.BASES, _BASES, strict=True))
TRAWLS = dict(zip(options.TRAWLS, [ExpTrawl(), MixedExpTrawl(), GammaTrawl(), InverseGaussianTrawl()], strict=True))
_FEW_SIZES = 10


def build(model: str | None, basis: str | LevyBasis, trawl: str) -> Model:
    """Make a model from the names that the options take."""
    kind = FleetingPriceModel if model == "fleeting" else TrawlModel
    return kind(BASES[basis] if isinstance(basis, str) else basis, TRAWLS[trawl])


def choose_process(data: Dataset) -> tuple[str, str]:
    """Tell a price from a stationary process."""
    if data.is_events and (wanders(data) or (data.parts[0].tick and _far_from_zero(data))):
        return "fleeting", "FleetingPriceModel, because the level wanders like a price."
    return "trawl", ""


def _far_from_zero(data: Dataset) -> bool:
    """Tell whether the mean is too large for the variance: no trawl process has a variance below its mean."""
    mean, variance = data.moments()
    return abs(mean) > 5 * variance


def choose_step(data: Dataset) -> float | None:
    """Return a step to sample at, if no trawl model could explain an event path's jumps.

    Under any basis the size pairs are independent, so their variances add up to the level's.
    """
    if not data.is_events or not data.duration or choose_process(data)[0] != "trawl":
        return None
    apart = 0.0
    for path in data:
        jumps, spells = path.jumps, np.diff(path.times[1:], append=path.end)
        magnitudes = np.unique(np.abs(jumps))
        for magnitude in magnitudes if len(magnitudes) > 1 and spells.any() else ():
            level = np.cumsum(jumps * (np.abs(jumps) == magnitude))
            apart += spells @ (level - np.average(level, weights=spells)) ** 2 / data.duration
    return float(f"{5 * data.duration / data.nobs:.0e}") if apart > 25 * data.moments()[1] else None


def _blame(data: Dataset, marks: list[Bools], what: str, otherwise: str) -> None:
    """Warn if the choice of a basis rests on a few rows, which may be slips or corrections."""
    count, rows = sum(int(own.sum()) for own in marks), sum(map(len, marks))
    if 0 < count <= 3 and rows >= 20:
        number = next(number for number, own in enumerate(marks) if own.any())
        row = int(marks[number].argmax())
        warn(
            f"Only {count:,} of {rows:,} rows {what}, first the value {data.parts[number].to_series().iloc[row]:g} in "
            f"{data.where(number, row)}, and that alone decided the basis. {otherwise}",
            DataWarning,
        )


def _allows_positive_sizes(data: Dataset) -> bool:
    try:
        return all(initial_bounds(path) for path in data)
    except DataError:
        return False


def choose_basis(data: Dataset, model: str) -> tuple[str, str]:
    """Return the name of a basis, and the reason for it."""
    if model == "trawl":
        advice = "It lets forecasts go below zero. If these are counts, correct such rows or leave their values empty."
        _blame(data, [part.values < 0 for part in data], "are negative", advice)
    if not data.is_events:
        mean, variance = data.moments()
        if data.marginal[0][0] < 0:
            return "skellam", "Skellam, because some values are negative."
        if variance > 1.2 * mean:
            return (
                "negative-binomial",
                f"NegativeBinomial, because the variance is {variance / mean:.1f} times the mean.",
            )
        return "poisson", "Poisson, because the values are counts whose variance is not much above their mean."
    magnitudes = np.unique(np.abs(data.jump_counts[0]))
    advice = "Check for rows that are missing before them."
    _blame(data, [np.append(False, np.abs(path.jumps) > 1) for path in data], "jump by more than 1", advice)
    positive = model == "trawl" and _allows_positive_sizes(data)
    if magnitudes.max(initial=1) == 1:
        if positive:
            return "poisson", "Poisson, because every jump is ±1 and the level is never negative."
        return "skellam", "Skellam, because every jump is ±1 and events may have either sign."
    if positive:
        return (
            "geometric",
            f"Geometric, because jumps reach {magnitudes[-1]} and positive events can explain every fall.",
        )
    if len(magnitudes) <= _FEW_SIZES:
        return "finite", f"FiniteBasis, because the jumps have {len(magnitudes)} sizes and events may have either sign."
    return "two-sided", f"TwoSided geometric, because the jumps have {len(magnitudes)} sizes and need both signs."


def choose_trawl(data: Dataset) -> tuple[str, str]:
    """Return the name of a trawl, and the reason for it."""
    if data.is_events:
        return "exp", "ExpTrawl, because it gives an event path an exact likelihood."
    first, tenth = data.acf(np.array([1, 10]))
    if 0 < first < 1 and tenth > first**10 + 0.02 + 3 * math.sqrt((1 + first**2) / (1 - first**2) / data.nobs):
        return "gamma", "GammaTrawl, because the autocorrelation falls more slowly than an exponential."
    return "exp", "ExpTrawl, because the autocorrelation shows no slower decay than an exponential."


def choose(data: Dataset, model: str | None, basis: str | None, trawl: str | None) -> tuple[Model, list[str]]:
    """Fill in the parts of a model that the user left open, and give the reason for each."""
    model, why_model = (model, "") if model else choose_process(data)
    basis, why_basis = (basis, "") if basis else choose_basis(data, model)
    trawl, why_trawl = (trawl, "") if trawl else choose_trawl(data)
    return build(model, basis, trawl), [f"Chose {why}" for why in (why_model, why_basis, why_trawl) if why]


def rivals(data: Dataset, model: str | None, bases: tuple[str, ...], trawls: tuple[str, ...]) -> list[Model]:
    """Return every combination of the bases and trawls named, or of those that suit the data."""
    model = model or choose_process(data)[0]
    if not bases:
        best = choose_basis(data, model)[0]
        others = {
            "poisson": ("skellam",) if data.is_events else ("negative-binomial",),
            "negative-binomial": ("poisson",),
            "geometric": ("negative-binomial",),
            "finite": ("two-sided",),
        }
        bases = (best, *others.get(best, ()))
    trawls = trawls or (("exp",) if data.is_events else ("exp", "inverse-gaussian", "gamma"))
    return [build(model, basis, trawl) for basis in bases for trawl in trawls]
