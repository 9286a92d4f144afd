"""The forms in which engines are asked, and answer: laws of integers, their summaries, and moments of hidden counts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from trawlkit.bases.base import LevyBasis
from trawlkit.bases.compound import MAX_TABLE
from trawlkit.common.arrays import Floats, Ints, Seed, log
from trawlkit.common.errors import LimitError
from trawlkit.data.panels.future import Ahead

#: A table first reaches so many values, and so many standard deviations, to each side of the mean. Then it doubles.
_FIRST_REACH = 16
_FIRST_DEVIATIONS = 10
#: The first reach of a law that has no variance.
_REACH_WITHOUT_VARIANCE = 64.0
#: A whole table adds up to 1 but for this much, and this much for each event and each unit of the mean.
_ROUNDING = 1e-13
_ROUNDING_PER_UNIT = 2e-14
#: A convolution with more products than this takes over a second. It goes by FFT, which blurs what is under 1e-16.
_MOST_PRODUCTS = 4e9


@attrs.frozen(eq=False)
class Pmf:
    """Probabilities of consecutive integers, from `first` on."""

    first: int
    probabilities: Floats
    #: If they are simulated, the number of independent draws that they are as good as.
    draws: float = math.inf

    @classmethod
    def of_draws(cls, values: Ints) -> Pmf:
        """Return the shares of independent draws."""
        return cls(int(values.min()), np.bincount(values - values.min()) / len(values), len(values))

    @classmethod
    def of(cls, values: Ints, probabilities: Floats) -> Pmf:
        """Add up the probabilities of equal values."""
        return cls(int(values.min()), np.bincount(values - values.min(), probabilities).astype(float))

    @classmethod
    def mixture(cls, parts: list[tuple[float, Pmf]]) -> Pmf:
        """Add up weighted tables."""
        values = np.concatenate([table.values for _, table in parts])
        return cls.of(values, np.concatenate([weight * table.probabilities for weight, table in parts]))

    @property
    def values(self) -> Ints:
        """The integers covered."""
        return self.first + np.arange(len(self.probabilities))

    def trimmed(self, negligible: float = 1e-22) -> Pmf:
        """Drop the ends whose probabilities are a `negligible` share of the largest."""
        kept = np.flatnonzero(self.probabilities > negligible * self.probabilities.max())
        return Pmf(self.first + int(kept[0]), self.probabilities[kept[0] : kept[-1] + 1])

    def plus(self, other: Pmf) -> Pmf:
        """Return the law of the sum with an independent variable."""
        if len(self.probabilities) * len(other.probabilities) <= _MOST_PRODUCTS:
            return Pmf(self.first + other.first, np.convolve(self.probabilities, other.probabilities))
        length = len(self.probabilities) + len(other.probabilities) - 1
        size = next_fast_len(length, real=True)
        probabilities = irfft(rfft(self.probabilities, size) * rfft(other.probabilities, size), size)[:length]
        return Pmf(self.first + other.first, np.maximum(probabilities, 0.0))

    def times(self, factor: int) -> Pmf:
        """Return the law of the variable times an integer."""
        return Pmf.of(self.values * factor, self.probabilities)


def tabulate(basis: LevyBasis, area: float) -> Pmf:
    """Return the law of the total size on an area, over a range that holds all of it but rounding."""
    if area <= 0:
        return Pmf(0, np.ones(1))
    mean = area * basis.moment(1)
    spread = math.sqrt(area * basis.moment(2))
    reach = _FIRST_REACH + _FIRST_DEVIATIONS * spread
    if not math.isfinite(spread):
        basis.require_moment(1, "A table of the whole law, as for a forecast,", LimitError)
        mean = 0.0
        reach = _REACH_WITHOUT_VARIANCE
    rounding = _ROUNDING + _ROUNDING_PER_UNIT * (area * basis.checked_total() + abs(mean))
    lowest, highest = basis.size_range
    while reach <= MAX_TABLE:
        first = int(mean - reach)
        last = int(mean + reach)
        values = np.arange(max(first, 0) if lowest >= 0 else first, (min(last, 0) if highest <= 0 else last) + 1)
        probabilities = np.exp(basis.log_probabilities(values, np.array([area]))[0])
        if probabilities.sum() >= 1 - rounding:
            return Pmf(int(values[0]), probabilities / probabilities.sum()).trimmed()
        reach *= 2
    raise LimitError(f"The law of {basis} spreads over more than {MAX_TABLE:,} values, the limit. Use coarser units.")


@attrs.frozen(eq=False)
class Moments:
    """Means and variances with a column per size, and the variance of the total size alive."""

    sizes: Ints
    mean: Floats
    var: Floats
    noise_var: Floats

    @classmethod
    def from_pairs(cls, basis: LevyBasis, magnitudes: Ints, moments: Floats) -> Moments:
        """Rearrange moments that have an axis of rows, one of pairs, and one as in `PairLaw.moments`."""
        signed = np.outer(magnitudes, [1, -1])
        pairs, sides = np.nonzero(basis.allows(signed))
        order = np.argsort(signed[pairs, sides])
        pairs = pairs[order]
        sides = sides[order]
        noise_var = moments[:, :, 4] @ magnitudes**2 if moments.shape[2] > 4 else np.zeros(len(moments))
        return cls(signed[pairs, sides], moments[:, pairs, sides], moments[:, pairs, 2 + sides], noise_var)

    @classmethod
    def stack(cls, parts: list[Moments]) -> Moments:
        """Join blocks of rows with the same sizes."""
        names = ("mean", "var", "noise_var")
        return cls(parts[0].sizes, *(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    def take(self, rows: Any) -> Moments:
        """Select rows."""
        return Moments(self.sizes, self.mean[rows], self.var[rows], self.noise_var[rows])


class Question(NamedTuple):
    """What is asked of the steps after each series."""

    #: How many steps ahead, each at least 1.
    steps: Ints
    #: The levels of the quantiles.
    levels: Floats
    #: The futures of each series, where a law must be simulated, and their source. None leaves those to the engine.
    draws: int | None = None
    rng: Seed = None
    #: For a panel.
    ahead: Ahead | None = None
    #: Whether it is about the sum over the steps so far.
    is_cumulative: bool = False
    #: If it is about sums over the series of a panel, the number of each one's group.
    groups: Ints | None = None
    needs_variance: bool = False
    #: The counts that came, by series and for every step up to the last, with NaN for none.
    outcomes: Floats | None = None
    #: How many steps each series has to go before those that are asked about begin.
    delays: Ints | None = None
    #: Whether wide laws may be laid on a lattice, as will do for ranking models.
    is_rough: bool = False

    @property
    def needs_laws(self) -> bool:
        """Whether the means are not enough."""
        return bool(len(self.levels)) or self.needs_variance or self.outcomes is not None


class Laws(NamedTuple):
    """Summaries of some predictive laws, in arrays of one shape. What was not asked for is NaN."""

    mean: Floats
    variance: Floats
    #: With a last axis for the levels.
    quantiles: Floats
    #: Of the outcome: its log probability, the chances of less and of no more, and the ranked probability score.
    log_prob: Floats
    below: Floats
    up_to: Floats
    rps: Floats

    @classmethod
    def blank(cls, shape: tuple[int, ...], levels: int) -> Laws:
        """Return room for some."""
        return cls(*[np.full((*shape, levels) if name == "quantiles" else shape, np.nan) for name in cls._fields])

    @classmethod
    def joined(cls, parts: Sequence[Laws]) -> Laws:
        """Join some along their first axis."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, index: Any) -> Laws:
        """Select some."""
        return Laws(*[field[index] for field in self])

    def put(self, columns: Any, laws: Laws) -> None:
        """Fill in some columns."""
        for field, source in zip(self, laws, strict=True):
            field[:, columns] = source

    @classmethod
    def of_draws(cls, futures: Ints, levels: Floats, outcomes: Floats) -> Laws:
        """Summarise draws, which lie along the last axis."""
        draws = futures.shape[-1]
        ordered = np.sort(futures, axis=-1)
        ranks = np.ceil(np.round(levels * draws, 9)).astype(np.int64) - 1
        laws = cls.blank(outcomes.shape, 0)._replace(
            mean=ordered.mean(axis=-1),
            variance=ordered.var(axis=-1),
            quantiles=ordered[..., ranks.clip(0)].astype(float),
        )
        if np.isnan(outcomes).all():
            return laws
        errors = ordered - outcomes[..., None]
        half_mean_gap = ordered @ (2.0 * np.arange(draws) + 1 - draws) / (draws * (draws - 1))
        return laws._replace(
            below=np.mean(errors < 0, axis=-1),
            up_to=np.mean(errors <= 0, axis=-1),
            rps=np.abs(errors).mean(axis=-1) - half_mean_gap,
        )

    @classmethod
    def of_tables(cls, values: Ints, tables: Floats, levels: Floats, outcomes: Ints) -> Laws:
        """Summarise rows of the probabilities of consecutive values: a row for each outcome, or one for all."""
        rows = np.arange(len(outcomes)) % len(tables)
        columns = np.clip(outcomes - values[0], 0, len(values) - 1)
        cumulative = np.cumsum(tables, axis=1)
        means = tables @ values
        # The score adds up F² below the outcome and (1 − F)² from it on, and 1 for each value between it and the table.
        below_terms = cumulative**2
        above_terms = (1 - cumulative) ** 2
        below = np.cumsum(below_terms, axis=1) - below_terms
        above = np.cumsum(above_terms, axis=1) - above_terms
        beyond = np.abs(outcomes - values[columns])
        prob = np.where(beyond, 0.0, tables[rows, columns])
        less = np.where(outcomes > values[-1], 1.0, cumulative[rows, columns] - tables[rows, columns])
        return cls(
            mean=means[rows],
            variance=np.sum(tables * (values - means[:, None]) ** 2, axis=1)[rows],
            quantiles=values[np.sum(cumulative[:, None, :-1] < levels[:, None], axis=2)][rows].astype(float),
            log_prob=log(prob),
            below=less,
            up_to=less + prob,
            rps=below[rows, columns] + above[rows, -1] - above[rows, columns] + beyond,
        )

    def table(self, levels: Floats) -> dict[Any, Floats]:
        """Return the columns ``mean`` and ``var``, and one for the quantile at each of the `levels`."""
        return {"mean": self.mean, "var": self.variance} | dict(zip(levels.tolist(), self.quantiles.T, strict=True))

    def scores(self, latest: Any, outcomes: Any) -> dict[str, Any]:
        """Return the columns of a table of scored forecasts, as in `Backtest.forecasts`."""
        return {
            "latest": latest.astype(np.int64),
            "outcome": outcomes.astype(np.int64),
            "mean": self.mean,
            "log_score": -self.log_prob,
            "rps": self.rps,
            "pit_lower": self.below.clip(0, 1),
            "pit_upper": self.up_to.clip(0, 1),
        }


class Answer(NamedTuple):
    """Laws with a row for each series and a column for each step."""

    laws: Laws
    #: If any are simulated, the number of independent draws that they are as good as.
    draws: float = math.inf
    #: Of totals that are simulated, the futures by group, step and draw.
    totals: Ints | None = None
