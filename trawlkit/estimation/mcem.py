"""Monte Carlo EM, with steps that allow for the missing information.

The mean complete-data score of some draws is the score (Fisher's identity). The complete-data information less the
covariance of those scores is the observed information (Louis, 1982). EM's own step uses the first of the two alone, and
crawls when most is missing. So each step is lengthened towards Newton's, as far as the noise allows. The number of
draws grows once the steps are lost in the noise.
"""

import math
from collections.abc import Collection

import attrs
import numpy as np

from trawlkit.activity.stateful import gain_names, of_arrivals, rates_in
from trawlkit.common.arrays import TINY, Floats
from trawlkit.common.newton import Information, Surface
from trawlkit.common.parameters import Linear, Space
from trawlkit.engines.monte_carlo import Draws, MonteCarlo, batch_errors
from trawlkit.estimation.estimate import Estimate
from trawlkit.estimation.problem import Outcome, Problem
from trawlkit.process import Process

#: The search stops when each Monte Carlo error is under this share of its standard error, and the information in each
#: direction is known to within the same share.
TARGET = 0.2
#: Information below this is a standard error above 3 in logs: the data do not locate the parameter.
_FLAT = 0.1
#: The step of the second differences of the complete-data log-likelihood.
_CURVATURE_STEP = 2e-3
#: The chains have not mixed if the variance between them is this many times that of each one's mean, and matters beside
#: the standard errors.
_UNMIXED_RATIO = 12
_MATTERS = 0.1
#: Along a flat direction, a slope under this gains nothing worth following.
_LEVEL_SLOPE = 0.3


@attrs.frozen(eq=False)
class Round:
    """What one round of draws says, by position."""

    score: Floats
    step: Floats
    information: Information
    #: The Monte Carlo standard errors of the step.
    noise: Floats
    #: The largest relative Monte Carlo error of the information, in any direction that is not flat.
    information_error: float
    #: Whether the chains differ by far more than each varies.
    is_unmixed: bool
    #: Whether the likelihood still rises along a flat direction.
    is_rising: bool

    @property
    def standard_errors(self) -> Floats:
        """Those of the estimates."""
        return np.sqrt(np.diag(self.information.inverse)) + TINY

    @property
    def is_near(self) -> bool:
        """Whether the maximum is within half a standard error and the noise. Flat directions do not count."""
        distances = np.abs(self.information.inverse @ self.score)
        return bool((distances < 3 * self.noise + self.standard_errors / 2).all())

    @property
    def shortfall(self) -> float:
        """The largest Monte Carlo error, as a multiple of its target."""
        of_estimates = np.max(self.noise / self.standard_errors, where=~self.information.undetermined, initial=0.0)
        return max(float(of_estimates), self.information_error) / TARGET

    @property
    def is_settled(self) -> bool:
        """Whether every target is met."""
        return self.is_near and self.shortfall < 1 and not self.is_unmixed and not self.is_rising


def complete_information(space: Space, position: Floats, draws: Draws) -> Floats:
    """Return minus the Hessian of the draws' mean complete-data log-likelihood."""
    return -Surface(space, draws.surrogate, 0.0).plain_hessian(position, _CURVATURE_STEP)


def read_round(complete: Floats, draws: Draws, least_share: float) -> Round:
    """Summarise some draws. The step takes at least `least_share` of the information to be observed."""
    by_chain = complete - draws.missing
    information = Information(by_chain.mean(axis=0), _FLAT)
    score = draws.scores.mean(axis=(0, 1))

    # Along these axes the complete information is 1, and the observed information is the share of it that is left.
    strengths, directions = np.linalg.eigh(complete)
    whitening = directions / np.sqrt(np.abs(strengths) + _FLAT)
    shares, rotation = np.linalg.eigh(whitening.T @ information.matrix @ whitening)
    axes = whitening @ rotation
    share_errors = np.einsum("pi,cpq,qi->ci", axes, by_chain, axes).std(axis=0, ddof=1) / math.sqrt(len(by_chain))
    trusted_shares = np.maximum(np.abs(shares), np.maximum(2 * share_errors, least_share))
    is_firm = shares + 2 * share_errors > _FLAT * (axes**2).sum(axis=0)

    moves = draws.scores @ information.inverse
    within_chains = moves.var(axis=1, ddof=1).mean(axis=0) / moves.shape[1]
    between_chains = moves.mean(axis=1).var(axis=0, ddof=1)
    tolerated = _UNMIXED_RATIO * within_chains + _MATTERS**2 * np.diag(information.inverse)
    flat = information.flat_directions
    return Round(
        score=score,
        step=axes / trusted_shares @ axes.T @ score,
        information=information,
        noise=batch_errors(moves),
        information_error=float(np.max(share_errors / np.maximum(shares, 1e-9), where=is_firm, initial=0.0)),
        is_unmixed=bool((between_chains > tolerated).any()),
        is_rising=bool((np.abs(score @ flat) > _LEVEL_SLOPE + 3 * batch_errors(draws.scores @ flat)).any()),
    )


#: The draws of each chain in the first round.
_FIRST_EFFORT = 16
#: The most rounds of a sketch, and the log-likelihood left to gain at which it stops sooner.
_SKETCH_ROUNDS = 12
_SKETCH_GAIN = 1.0
#: The complete-data information changes little until some position has moved this far.
_STALE_DISTANCE = 0.25
#: Sketches that end closer than this in every position have found one maximum.
_SAME_MAXIMUM = 0.7
#: The search gives up after so many rounds of the most draws that are worth waiting for.
_MOST_FULL_ROUNDS = 3
#: A round with more than one part in so many of those draws knows its errors well enough to need no confirming.
_LONG_ROUND = 8
#: The cosine between the last step and the new score, below which the search has turned back, and above which it has
#: kept its direction.
_TURNED_BACK = -0.5
_KEPT_ON = 0.3
#: The least share of the complete-data information that a step may take to be observed.
_SMALLEST_SHARE = 2e-3
_UNIDENTIFIED = (
    "The data say too little of the shape of the lifetimes, as when very many events are alive at once. Try a simpler "
    "trawl, or fix one of its parameters."
)


@attrs.define
class Effort:
    """How many draws the next round makes, and how bold its step may be."""

    most_effort: int
    effort: int = _FIRST_EFFORT
    #: A step is Newton's only along directions where at least this share of the information is observed.
    least_share: float = 0.25
    longest_step: float = 1.0
    full_rounds: int = 0
    #: Whether some round has met the targets. That may be luck in its errors, so a longer one must confirm it.
    has_settled_before: bool = False
    _last_step: Floats | None = None
    _last_score: Floats | None = None

    def confirms(self, round_: Round) -> bool:
        """Tell whether a round ends the search."""
        return round_.is_settled and (self.has_settled_before or self.effort >= self._long_effort)

    @property
    def _long_effort(self) -> int:
        return self.most_effort // _LONG_ROUND

    def step_after(self, round_: Round) -> Floats:
        """Return the step to take. Go further while steps keep their direction, and less far once they turn back."""
        self.has_settled_before |= round_.is_settled
        if self._last_step is not None and self._last_score is not None:
            slope_left = round_.score @ self._last_step / (self._last_score @ self._last_step + TINY)
            if slope_left < _TURNED_BACK and not round_.is_near:
                self.longest_step = float(np.abs(self._last_step).max() / 2)
                self.least_share = min(4 * self.least_share, 1.0)
            elif not round_.is_near:
                self.longest_step = min(1.5 * self.longest_step, 1.0)
            if slope_left > _KEPT_ON:
                self.least_share = max(self.least_share / 2, _SMALLEST_SHARE)
        if self.has_settled_before:  # the last step must reach the maximum, or the noise of earlier rounds would stay
            self.least_share = 0.01
            self.longest_step = 1.0
        self._last_step = round_.step / max(np.abs(round_.step).max() / self.longest_step, 1.0)
        self._last_score = round_.score
        return self._last_step

    def is_exhausted(self, round_: Round, number: int) -> bool:
        """Count a round, and tell whether the targets are out of reach."""
        if self.effort == self.most_effort and (round_.is_near or number % 4 == 0):
            self.full_rounds += 1
        needed = self.effort * round_.shortfall**2
        is_near_the_limit = 6 * self.effort > self.most_effort
        is_hopeless = round_.is_near and is_near_the_limit and needed > 4 * self.most_effort
        return is_hopeless or self.full_rounds >= _MOST_FULL_ROUNDS

    def grow(self, round_: Round) -> None:
        """Raise the number of draws: a little while far from the maximum, and near it as the targets need."""
        if round_.is_settled:
            growth = 4.0
        elif round_.is_near:
            growth = float(np.clip(1.3 * round_.shortfall**2, 1.5, 4))
        else:
            growth = 1.15
        limit = self._long_effort if self.effort < self._long_effort else self.most_effort
        self.effort = int(min(self.effort * growth, limit))


def _engine_of(problem: Problem) -> MonteCarlo:
    assert isinstance(problem.engine, MonteCarlo)
    return problem.engine


def sketch(problem: Problem, process: Process) -> Process:
    """Climb to near a maximum, in a few rounds of a fixed number of draws."""
    engine = _engine_of(problem)
    space = problem.space
    schedule = Effort(engine.most_effort)
    measured_at = np.full(len(space.ranges), np.inf)
    for _ in range(_SKETCH_ROUNDS if space.ranges else 0):
        position = space.position(process)
        draws = engine.sample(process, space, _FIRST_EFFORT)
        if np.abs(position - measured_at).max() > _STALE_DISTANCE:  # with many parameters, this is most of the work
            complete = complete_information(space, position, draws)
            measured_at = position
        round_ = read_round(complete, draws, schedule.least_share)
        process = problem.with_usual_labels(space.at(position + schedule.step_after(round_)))
        problem.step()
        if round_.is_near or round_.score @ round_.step / 2 < _SKETCH_GAIN:
            break
    return process


def best_sketch(problem: Problem) -> Process:
    """Sketch from each of the engine's starts, and return the highest."""
    space = problem.space
    reached: list[Process] = []
    for start in (problem.start, *problem.engine.rival_starts(problem.start, problem.settings.fixed)):
        found = sketch(problem, start)
        distances = [np.abs(space.position(found) - space.position(other)).max(initial=0) for other in reached]
        if min(distances, default=math.inf) > _SAME_MAXIMUM:
            reached.append(found)
    return reached[0] if len(reached) == 1 else max(reached, key=_engine_of(problem).quick_loglike)


def search_by_mcem(problem: Problem) -> Outcome:
    """Iterate until the Monte Carlo error of each estimate is under a fifth of its standard error."""
    engine = _engine_of(problem)
    space = problem.space
    if not space.ranges:
        return Outcome(problem.start, math.nan, Information(np.zeros((0, 0))), True, mc_error=np.zeros(0))
    has_rivals = any(True for _ in engine.rival_starts(problem.start, problem.settings.fixed))
    process = best_sketch(problem) if has_rivals else problem.start
    schedule = Effort(engine.most_effort)
    while True:
        position = space.position(process)
        draws = engine.sample(process, space, schedule.effort)
        round_ = read_round(complete_information(space, position, draws), draws, schedule.least_share)
        is_converged = schedule.confirms(round_)
        process = space.at(position + schedule.step_after(round_))
        is_exhausted = schedule.is_exhausted(round_, len(problem.history))
        problem.record(math.nan)
        if is_converged:
            break
        process = problem.with_usual_labels(process)
        if is_exhausted or not problem.iterations_left:
            break
        schedule.grow(round_)
    if trouble := _trouble(process, list(space.ranges), round_, is_converged):
        problem.notes.append(trouble)
    return Outcome(process, math.nan, round_.information, not trouble, mc_error=round_.noise)


def _trouble(process: Process, names: list[str], last: Round, is_converged: bool) -> str:
    """Say why the search cannot be trusted, if it cannot."""
    undetermined = set(np.array(names)[last.information.undetermined])
    if undetermined & set(process.trawl_names.values()):
        return f"{_UNIDENTIFIED} {process.trawl.simplification}".rstrip()
    if last.is_unmixed:
        return (
            "The independent chains of hidden events still disagree, so they have not mixed, and the estimates and "
            "their errors cannot be trusted. Try a simpler trawl, or fit snapshots by the pairwise likelihood."
        )
    if not is_converged:
        return (
            "The Monte Carlo errors of the estimates, or of their standard errors, did not fall under a fifth of those "
            f"standard errors. {_UNIDENTIFIED}"
        )
    return ""


# Monte Carlo EM where feedback or shocks may vanish.
#
# A noisy search in logs never gets to zero: it stops where its steps are lost in the noise, with a standard error that
# means nothing. So where the approximate fit cannot tell such a parameter from zero, it is first held there. That is
# the maximum if the simulated likelihood falls on the way into the range.

#: A parameter may be zero if its estimate is within so many standard errors of that.
_NEAR_ZERO = 2.0
#: In multiples of a parameter's natural unit: what stands for zero in an open range, where the slope is taken, and
#: where a search starts that has to leave the boundary.
_AS_GOOD_AS_ZERO = 1e-12
_JUST_INSIDE = 1e-3
_WELL_INSIDE = 0.05
#: The draws of each chain that measure the slope.
_EFFORT = 128


def search_with_boundaries(problem: Problem) -> Outcome:
    """Run Monte Carlo EM, first on the boundary if the maximum may be there."""
    if problem.approximate_fit is None:
        return search_by_mcem(problem)
    pilot = problem.approximate_fit({})
    units = _units_of_doubtful(pilot)
    if not units:
        return search_by_mcem(problem)
    held = {name: 0.0 if 0.0 in pilot.model.ranges[name] else _AS_GOOD_AS_ZERO * unit for name, unit in units.items()}
    for name in _idle(pilot, units):
        allowed = pilot.model.ranges[name]
        lowest = allowed.lower + _WELL_INSIDE
        held[name] = float(np.clip(pilot.model.params[name], lowest, allowed.upper - _WELL_INSIDE))
        units.pop(name, None)
    restricted = problem.approximate_fit(held)
    fixed = problem.settings.fixed | held
    surface = problem.engine.surface(Space(restricted.model, fixed))
    settings = attrs.evolve(problem.settings, fixed=fixed)
    outcome = search_by_mcem(attrs.evolve(problem, start=restricted.model, surface=surface, settings=settings))
    if not _rises_inwards(problem, restricted, outcome, units):
        return _widened(outcome, [name not in held for name in problem.space.ranges])
    problem.notes.clear()
    inside = {name: max(pilot.model.params[name], _WELL_INSIDE * unit) for name, unit in units.items()}
    return search_by_mcem(attrs.evolve(problem, start=problem.approximate_fit(inside).model))


def _idle(pilot: Estimate, vanishing: Collection[str]) -> list[str]:
    """Return the other free parameters of each rate whose gain vanishes, for they then do nothing."""
    rates = [rate for rate in rates_in(pilot.model.arrivals) if set(gain_names(rate)) & set(vanishing)]
    names = [name for rate in rates for name in of_arrivals(rate.ranges) if name not in gain_names(rate)]
    return [name for name in names if name in pilot._space.ranges]


def _units_of_doubtful(pilot: Estimate) -> dict[str, float]:
    """Return the natural unit of each free parameter of feedback or shocks that may be zero."""
    units: dict[str, float] = {}
    for rate in rates_in(pilot.model.arrivals):
        units |= of_arrivals(rate.vanishing_units(pilot.dataset.moments()[0]))
    found = {}
    for name in units.keys() & pilot._space.ranges.keys():
        value = pilot.model.params[name]
        error = pilot.bse[name]
        is_doubtful = value < _JUST_INSIDE * units[name] if math.isnan(error) else value < _NEAR_ZERO * error
        if is_doubtful:
            found[name] = units[name]
    return dict(sorted(found.items()))


def _rises_inwards(problem: Problem, restricted: Estimate, outcome: Outcome, units: dict[str, float]) -> bool:
    """Tell whether the likelihood clearly rises as a held parameter leaves zero and the free ones adapt.

    The approximate likelihood says how those adapt. The slope along that direction is simulated.
    """
    engine = problem.engine
    assert isinstance(engine, MonteCarlo)
    process = outcome.process._replace({name: _JUST_INSIDE * unit for name, unit in units.items()})
    space = Space(process, restricted.settings.fixed.keys() - units.keys())
    space.ranges.update({name: Linear(unit=unit) for name, unit in units.items()})
    is_held = np.array([name in units for name in space.ranges])
    information = -restricted._engine().surface(space).plain_hessian(space.origin, _JUST_INSIDE / 10)
    of_others = Information(information[np.ix_(~is_held, ~is_held)]).inverse
    directions = np.eye(len(is_held))[:, is_held]
    directions[~is_held] = -of_others @ information[np.ix_(~is_held, is_held)]
    slopes = engine.sample(process, space, min(_EFFORT, engine.most_effort)).scores @ directions
    return bool((slopes.mean(axis=(0, 1)) > 2 * batch_errors(slopes)).any())


def _widened(outcome: Outcome, is_free: list[bool]) -> Outcome:
    """Give the held parameters no information, which marks them as on a boundary."""
    assert outcome.information is not None
    matrix = np.zeros((len(is_free), len(is_free)))
    matrix[np.ix_(is_free, is_free)] = outcome.information.matrix
    errors: Floats = np.zeros(len(is_free))
    errors[is_free] = outcome.mc_error
    return attrs.evolve(outcome, information=Information(matrix, outcome.information.flatness), mc_error=errors)
