"""A clock and an arrival curve along one event path: their values at the jumps, and their integrals between."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import attrs
import numpy as np

from trawlkit.activity.areas import exponential_weights, gauss
from trawlkit.activity.base import Activity, Calendar, Curve, cell_edges, factors_in, functions_of_time
from trawlkit.activity.kernels import decayed_sums
from trawlkit.common.arrays import Bools, Floats, Ints
from trawlkit.common.errors import ModelError
from trawlkit.common.parameters import POSITIVE, NonNegative, Range, as_float
from trawlkit.data.dataset import Dataset
from trawlkit.data.events import EventPath

# A clock that runs faster after each jump.

_MOST_TIMESCALES = 8


@attrs.frozen(init=False, repr=False)
class SelfExciting(Activity):
    r"""A clock that runs faster after each jump.

    Each jump adds wₖ to the clock's time, spread over about sₖ of real time, so jumps come in bursts. Tied jumps
    excite each other in the order given. The process is stable if Σw times the jumps per unit of clock time is under 1.

    With :math:`t_j` the times of the earlier jumps, the speed is

    .. math:: m(t) = 1 + \sum_k \frac{w_k}{s_k} \sum_j e^{-(t - t_j)/s_k}

    Parameters
    ----------
    timescales : sequence of float, optional
        The sₖ, in the data's unit of time. They are not estimated. By default a fit takes the powers of ten that span
        the gaps between jumps, in seconds if the unit is known.
    weights : sequence of float, optional
        The wₖ, named ``weight[timescale]``. A weight of zero is normal.
    gap : float, optional
        The mean time between jumps, which sets the scale of the weights in a search. A fit sets it.

    References
    ----------
    Hawkes, A. G. (1971). Spectra of some self-exciting and mutually exciting point processes.

    Examples
    --------
    >>> from trawlkit import SelfExciting
    >>> SelfExciting([0.01, 1.0], [0.2, 0.0]).params
    {'weight[0.01]': 0.2, 'weight[1]': 0.0}
    """

    timescales: tuple[float, ...]
    weights: tuple[float | None, ...]
    gap: float = attrs.field(eq=False)

    is_function_of_time: ClassVar[bool] = False
    refusals: ClassVar[dict[str, str]] = {
        "arrivals": "SelfExciting is a clock, so pass it as clock=. If it excited the arrivals alone, bursts of "
        "departures would be explained by phantom events."
    }

    def __init__(
        self,
        timescales: Iterable[float] | None = None,
        weights: Iterable[float | None] | None = None,
        *,
        gap: float = 1.0,
    ) -> None:
        scales = tuple(map(as_float, () if timescales is None else np.ravel(np.array(timescales, dtype=object))))
        values = tuple(map(as_float, [None] * len(scales) if weights is None else np.ravel(np.array(weights, object))))
        for scale in scales:
            POSITIVE.check("Each timescale", math.nan if scale is None else scale)
        for weight in values:
            NonNegative().check("Each weight", weight)
        if not len(values) == len(scales) == len({f"{scale:g}" for scale in scales}):
            raise ModelError(f"Give distinct timescales and one weight for each, not {scales} and {values}.")
        self.__attrs_init__(scales, values, gap)

    def __repr__(self) -> str:
        weights = f", {list(self.weights)}" if any(weight is not None for weight in self.weights) else ""
        return f"SelfExciting({list(self.timescales) or ''}{weights})"

    @property
    def params(self) -> dict[str, Any]:
        """The value of each weight by name, None where it is unset."""
        return {f"weight[{scale:g}]": weight for scale, weight in zip(self.timescales, self.weights, strict=True)}

    @property
    def ranges(self) -> Mapping[str, Range]:
        """The range of each weight, by name."""
        return dict.fromkeys(self.params, NonNegative(unit=self.gap))

    def _replace(self, params: Mapping[str, float | None]) -> Self:
        weights = [params.get(name, weight) for name, weight in self.params.items()]
        return type(self)(self.timescales, weights, gap=self.gap)

    def _require_values(self) -> None:
        if not self.timescales:
            raise ModelError("SelfExciting() has no timescales yet. Give it timescales and weights, or fit the model.")
        super()._require_values()

    def multiplier(self, times: Floats) -> Floats:
        """Refuse, since the speed of this clock depends on the path."""
        raise ModelError(
            "SelfExciting depends on the jumps so far. For its values on the data, use results.activity()."
        )

    def for_data(self, data: Dataset) -> Self:
        """Take timescales from the gaps between jumps, unless they were given."""
        gap = data.duration / max(data.nobs, 1) or 1.0
        if self.timescales:
            return type(self)(self.timescales, self.weights, gap=gap)
        gaps = np.concatenate([np.diff(path.times[:200_000]) for path in data.parts[:: len(data) // 50 + 1]])
        gaps = gaps[gaps > 0] if gaps.any() else np.ones(1)
        seconds = data.timebase.unit_seconds or 1.0
        # The longest gaps end the bursts. A timescale near the length of a series could not be told from a trend.
        longest = min(10 * np.quantile(gaps, 0.999), max(path.duration for path in data) / 20)
        highest = math.floor(math.log10(longest * seconds))
        lowest = min(round(math.log10(np.quantile(gaps, 0.01) * seconds)), highest)
        powers = range(max(lowest, highest + 1 - _MOST_TIMESCALES), highest + 1)
        return type(self)([10.0**power / seconds for power in powers], gap=gap)

    def started(self, data: Dataset) -> Self:
        """Start the unset weights where half of all jumps would be excited."""
        share = self.gap / len(self.weights)
        return self._replace({name: share for name, weight in self.params.items() if weight is None})


def excitation_of(clock: Activity | None) -> SelfExciting | None:
    """Return the self-exciting factor of a clock, if it has one."""
    return next((factor for factor in factors_in(clock) if isinstance(factor, SelfExciting)), None)


_ORDER = 5


class Timing(NamedTuple):
    """What a `Schedule` comes to under some parameters. What the model does not have is None."""

    #: The length of each spell on the clock, and the integral over it of the arrival curve times the speed.
    spells: Floats
    exposures: Floats
    #: At the end of each spell, before any jump then: the speed of the clock, and the log of the arrival curve.
    speeds: Floats | None
    log_arrivals: Floats | None
    #: The self-exciting factor of those speeds.
    excitation: Floats | None


class Schedule:
    """Increasing times, some of which are jumps, for evaluation under one clock and arrival curve after another.

    The spells between the times are cut into cells in which the curves are smooth, and each cell has a few nodes.
    `excited` holds the sums of a self-exciting clock at the first time.
    """

    def __init__(
        self,
        clock: Activity | None,
        arrivals: Activity | None,
        calendar: Calendar,
        times: Floats,
        is_jump: Bools,
        excited: Floats | None = None,
    ) -> None:
        factors = functions_of_time(clock) + functions_of_time(arrivals)
        edges = times
        #: Where each time lies among the edges of the cells. None if the cells are the spells.
        self._places: Ints | None = None
        if factors:
            extra = np.setdiff1d(cell_edges(factors, calendar, times[0], times[-1]), times)
            self._places = np.arange(len(times)) + np.searchsorted(extra, times)
            edges = np.insert(times, np.searchsorted(times, extra), extra)
            is_jump = np.insert(is_jump, np.searchsorted(times, extra), False)
        order = _ORDER if any(factor.cell_length(calendar) < math.inf for factor in factors) else 1
        self._edges = edges
        self._is_jump = is_jump
        self._weights = gauss(order)[1]
        if factors:
            nodes = edges[:-1, None] + np.outer(np.diff(edges), gauss(order)[0])
            self._at_nodes = Curve(clock, calendar, nodes), Curve(arrivals, calendar, nodes)
            self._at_times = Curve(clock, calendar, times[1:]), Curve(arrivals, calendar, times[1:])
        self._sums = None
        self._shares = None
        if excitation := excitation_of(clock):
            self._timescales = np.array(excitation.timescales)
            first = np.zeros(len(self._timescales)) if excited is None else excited
            self._sums = decayed_sums(edges, is_jump, self._timescales, first)
            if order > 1:  # how much clock time a unit of each weight puts at each node
                decays = np.divide.outer(np.diff(edges), self._timescales)
                shares = (self._sums[:-1] + is_jump[:-1, None])[:, :, None] * exponential_weights(order, decays)
                self._shares = np.ascontiguousarray(shares.transpose(0, 2, 1))

    @classmethod
    def of(
        cls, clock: Activity | None, arrivals: Activity | None, path: EventPath, calendar: Calendar | None = None
    ) -> Schedule:
        """Follow a whole path, with a spell after each row."""
        is_jump = np.ones(len(path) + 1, dtype=bool)
        is_jump[[0, -1]] = False
        return cls(clock, arrivals, calendar or Calendar.of(path), np.append(path.times, path.end), is_jump)

    def excited_after(self, position: int) -> Floats | None:
        """Return the sums of a self-exciting clock just after one of the times."""
        edge = position if self._places is None else self._places[position]
        return None if self._sums is None else self._sums[edge] + self._is_jump[edge]

    def _at_ends(self, by_edge: Floats) -> Floats:
        return by_edge[1:] if self._places is None else by_edge[self._places[1:]]

    def _clock_time(self, clock: Activity | None) -> Floats:
        """Return the time at each node by the self-exciting factor alone, a row for each cell."""
        elapsed = np.diff(self._edges)[:, None]
        elapsed = elapsed * self._weights if len(self._weights) > 1 else elapsed
        if excitation := excitation_of(clock):
            assert self._sums is not None
            weights = np.array(excitation.weights)
            if self._shares is not None:
                return elapsed + self._shares @ weights
            # What the sums lose over a cell is what they add to the clock.
            left = self._sums @ weights
            gained = left[:-1] - left[1:]
            np.add(gained, weights.sum(), out=gained, where=self._is_jump[:-1])
            # Tied jumps must stay tied: a lifetime as short as the rounding here would have a huge density.
            np.add(elapsed[:, 0], np.maximum(gained, 0.0, out=gained), out=elapsed[:, 0], where=elapsed[:, 0] > 0)
        return elapsed

    def timing(self, clock: Activity | None, arrivals: Activity | None) -> Timing:
        """Evaluate the schedule."""
        elapsed = self._clock_time(clock)
        factor = None
        if excitation := excitation_of(clock):
            factor = self._at_ends(self._sums @ (np.array(excitation.weights) / self._timescales))
            factor += 1
        if self._places is None:
            return Timing(elapsed[:, 0], elapsed[:, 0], factor, None, factor)
        elapsed = elapsed * np.exp(self._at_nodes[0].log(clock))
        exposures = elapsed * np.exp(self._at_nodes[1].log(arrivals))
        spells, exposures = (np.add.reduceat(cells.sum(axis=1), self._places[:-1]) for cells in (elapsed, exposures))
        speeds = clock and np.exp(self._at_times[0].log(clock)) * (1.0 if factor is None else factor)
        return Timing(np.maximum(spells, 0.0), exposures, speeds, arrivals and self._at_times[1].log(arrivals), factor)  # type: ignore[arg-type]

    def score(
        self,
        clock: Activity | None,
        arrivals: Activity | None,
        timing: Timing,
        leaving: Floats,
        rate: float,
        arrived: Floats,
    ) -> dict[str, float]:
        """Return the derivatives, by the parameters of both activities, of a whole path's

            Σ log speed + Σ arrived * log arrival - Σ leaving * spells - rate * Σ exposures,

        whose first two sums are over the jumps. `leaving` is used up.
        """
        found: dict[str, dict[str, float]] = {"clock": {}, "arrivals": {}}
        if self._places is None:
            costs = np.add(leaving, rate, out=leaving)[:, None]
        else:
            speeds = np.exp(self._at_nodes[0].log(clock))
            arriving = rate * np.exp(self._at_nodes[1].log(arrivals))
            costs = speeds * (np.repeat(leaving, np.diff(self._places))[:, None] + arriving)
            elapsed = self._clock_time(clock)
            at_jumps = (np.append(np.ones(len(arrived)), 0), np.append(arrived, 0))
            parts = zip(found, (clock, arrivals), at_jumps, (costs, speeds * arriving), strict=True)
            for number, (slot, activity, gains, losses) in enumerate(parts):
                lost = self._at_nodes[number].pull(activity, losses * elapsed)
                by_name = self._at_times[number].pull(activity, gains)
                found[slot] = {name: gain - lost[name] for name, gain in by_name.items()}
        if excitation := excitation_of(clock):
            assert self._sums is not None
            assert timing.excitation is not None
            by_edge = np.zeros(len(self._edges))
            by_edge[slice(1, -1) if self._places is None else self._places[1:-1]] = 1 / timing.excitation[:-1]
            slopes = by_edge @ self._sums / self._timescales
            if self._shares is not None:
                slopes -= np.tensordot(costs, self._shares, 2)
            else:
                by_edge[:-1] = costs[:, 0]
                by_edge[-1] = 0.0
                by_edge[1:] -= costs[:, 0]
                slopes -= by_edge @ self._sums + costs[:, 0].sum(where=self._is_jump[:-1])
            found["clock"] |= zip(excitation.ranges, slopes.tolist(), strict=True)
        return {
            f"{slot}.{name}": slope for slot, slopes_by_name in found.items() for name, slope in slopes_by_name.items()
        }

    def gradients(
        self, clock: Activity | None, arrivals: Activity | None, timing: Timing, rows: slice
    ) -> dict[str, Floats]:
        """Return the derivatives of the log speed and of the log arrival curve, at the ends of some spells."""
        found: dict[str, Floats] = {}
        if self._places is not None:
            for slot, activity, curve in zip(("clock", "arrivals"), (clock, arrivals), self._at_times, strict=True):
                found |= {f"{slot}.{name}": column for name, column in curve.gradients(activity, rows).items()}
        if excitation := excitation_of(clock):
            assert self._sums is not None
            assert timing.excitation is not None
            table = self._at_ends(self._sums)[rows] / self._timescales / timing.excitation[rows, None]
            found |= {f"clock.{name}": table[:, k] for k, name in enumerate(excitation.ranges)}
        return found


class Stopwatch:
    """Follows a clock and an arrival curve as jumps come in, and answers queries between them."""

    def __init__(self, clock: Activity | None, arrivals: Activity | None, calendar: Calendar) -> None:
        self._activities = (clock, arrivals)
        self._calendar = calendar
        self.time = calendar.start
        #: At the last jump: the clock's time, the exposure, the sum of the log speeds, and the excitation.
        self._totals = np.array([calendar.start, 0.0, 0.0])
        self.excited: Floats | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return copy.copy(self)  # nothing in it changes in place

    def feed(self, times: Floats, done: Ints, at: Floats) -> tuple[Readings, Readings]:
        """Take in jumps, and queries at the times `at`, each after `done` of the jumps. Read at both."""
        is_jump = np.insert(np.ones(len(times), dtype=bool), done, False)
        merged = np.append(self.time, np.insert(times, done, at))
        schedule = Schedule(*self._activities, self._calendar, merged, np.append(False, is_jump), self.excited)
        timing = schedule.timing(*self._activities)
        speeds = np.ones(len(is_jump)) if timing.speeds is None else timing.speeds
        totals = self._totals[:, None] + np.cumsum([timing.spells, timing.exposures, np.log(speeds) * is_jump], axis=1)
        table = np.vstack([totals, speeds, np.exp(0 * speeds if timing.log_arrivals is None else timing.log_arrivals)])
        if len(times):
            last = int(np.flatnonzero(is_jump)[-1])
            self.time = times[-1]
            self._totals = totals[:, last]
            self.excited = schedule.excited_after(last + 1)
        return Readings(*np.ascontiguousarray(table[:, is_jump])), Readings(*np.ascontiguousarray(table[:, ~is_jump]))


class Readings(NamedTuple):
    """A `Stopwatch` at some times: three running totals, and the values of the two activities."""

    clock_times: Floats
    exposures: Floats
    log_speeds: Floats
    speeds: Floats
    arrivals: Floats
