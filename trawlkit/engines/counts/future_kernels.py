"""The compiled parts of forecasts that go a step at a time: means under feedback, and simulated futures."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from trawlkit.activity import kernels as rates
from trawlkit.activity.kernels import ADDED, FACTOR, VARIANCE, Network, Rates
from trawlkit.common.arrays import Floats, Ints
from trawlkit.common.compiled import allocating_kernel, filter_kernel, inlined_kernel, inner_kernel, private_kernel
from trawlkit.engines.counts import filter as forward, laws as step_laws, split as splitting
from trawlkit.engines.counts.filter import UNSEEN_AREA
from trawlkit.engines.counts.forecast_kernels import LEAST_AREA, Ingredients, Origins, area_at, log_prob_under
from trawlkit.engines.counts.hidden.paths import gamma_at
from trawlkit.engines.counts.laws import Newcomers, Sizes, Survivors, is_tabulated, newcomers_ratio
from trawlkit.engines.counts.split import TERMS, prior_of
from trawlkit.simulation.steps import draw_shock

#: Below this a beta law is a point.
_LEAST_CLUMPING = 1e-14
#: Up to this count it is quicker to add up probabilities than to draw a gamma or a beta variable.
_FEW = 12
#: No drawn hidden factor is a smaller share of its mean than this.
_LEAST_FACTOR = 1e-30
_NO_SURVIVORS = Survivors(0, 0.0, 1.0, 0.0, 0.0, 0.0)


class Workspace(NamedTuple):
    """Room for one draw. It is made beforehand, since a kernel that makes no arrays runs twice as fast."""

    #: By origin: the filter's state at two steps, and what its observed rates predict.
    states: Floats
    terms: Floats
    #: A slot for each origin, and then one for the sums over neighbours.
    rate_states: Floats
    scratch: Floats
    #: The value at which a future counts as having run away.
    ceiling: int


class Draws(NamedTuple):
    """What is drawn beforehand, and what is found. The last axis of each but the last is for the draws."""

    #: The node of each origin; and by origin and step, the normal score of any hidden factor.
    nodes: Ints
    scores: Floats
    futures: Ints
    log_probs: Floats


@private_kernel
def _predict_all(observed: Rates, network: Network, rate_states: Floats, terms: Floats) -> None:
    """Settle what the observed rates of every origin predict, before any of them moves."""
    around = rate_states[len(terms) * len(observed.functions) :]
    for origin in range(len(terms)):
        rates.gather(observed, network, origin, rate_states, around)
        own = terms[origin]
        own[ADDED], own[FACTOR], own[VARIANCE] = rates.predict(observed, rate_states, origin, around)


@inner_kernel
def fill_means(
    origins: Origins, model: Ingredients, network: Network, room: Workspace, cohorts: Floats, means: Floats
) -> None:
    """Fill in the means under linear rates, which may follow the means as if they were counts.

    `cohorts` has the mean of each, by origin and age, and is used up.
    """
    ages = cohorts.shape[1]
    survival = model.parts.survival
    for origin in range(len(means)):
        rates.copy_slot(model.observed, origins.rate_states, origin, room.rate_states, origin)
    for step in range(means.shape[1]):
        _predict_all(model.observed, network, room.rate_states, room.terms)
        for origin in range(len(means)):
            level = 0.0
            for node in range(origins.probs.shape[1]):
                level += origins.probs[origin, node] * origins.levels[origin, node]
            terms = room.terms[origin]
            multiplier = (level * origins.exposure[origin, step] + terms[ADDED]) * terms[FACTOR]
            area = area_at(model.nodes, model.weights, origins.steps[origin, step], 0) * origins.effects[origin, step]
            arriving = model.parts.event_mean * area * multiplier
            means[origin, step] = arriving
            for age in range(ages):
                staying = cohorts[origin, age] * survival[age]
                cohorts[origin, age] = arriving + (staying if age == ages - 1 else 0.0)
                means[origin, step] += staying
                arriving = staying
            rates.update(model.observed, room.rate_states, origin, means[origin, step])


@allocating_kernel
def _draw_beta_binomial(law: Survivors, rng: Generator) -> int:
    chance = law.chance
    if law.clumping > _LEAST_CLUMPING:
        chance = rng.beta(chance / law.clumping, (1 - chance) / law.clumping)
    return rng.binomial(law.total, chance)


@allocating_kernel
def _draw_normal(mean: float, variance: float, rng: Generator) -> float:
    return mean + math.sqrt(variance) * rng.standard_normal()


@inlined_kernel
def draw_survivors(law: Survivors, scratch: Floats, rng: Generator) -> int:
    """Draw how much of the latest value survives."""
    if law.total == 0:
        return 0
    if law.total > _FEW and not law.narrowing:
        return _draw_beta_binomial(law, rng)
    prior = prior_of(law, scratch)
    if prior.is_wide:  # a narrowed binomial of so many is normal
        return min(max(round(_draw_normal(prior.mean, prior.variance, rng)), 0), law.total)
    mark = rng.random()
    more = 0
    while more < prior.length - 1 and mark >= scratch[TERMS, more]:
        mark -= scratch[TERMS, more]
        more += 1
    return prior.first + more


@inlined_kernel
def draw_newcomers(law: Newcomers, sizes: Sizes, latest: int, most: int, rng: Generator) -> int:
    """Draw their total, or return `most` if it is sure to be larger."""
    if law.mean > _FEW or is_tabulated(sizes, latest):
        return _draw_many_newcomers(law, sizes, latest, most, rng)
    mark = rng.random()
    chance = math.exp(step_laws.log_no_event(law.mean, law.excess))
    count = 0
    while mark >= chance > 0 and count < most:
        mark -= chance
        chance *= newcomers_ratio(law, count)
        count += 1
    return count


@allocating_kernel
def _draw_many_newcomers(law: Newcomers, sizes: Sizes, latest: int, most: int, rng: Generator) -> int:
    has_table = is_tabulated(sizes, latest)
    variance = law.shock_variance if has_table else law.excess
    factor = draw_shock(variance, rng)
    if law.mean * factor > 2 * most:
        return most
    if not has_table:
        return rng.poisson(law.mean * factor)
    total = 0
    for _ in range(rng.poisson(law.area * factor * sizes.total_rate)):
        mark = rng.random() * sizes.total_rate
        for i in range(len(sizes.sizes)):
            mark -= sizes.rates[i]
            if mark < 0:
                break
        total += sizes.sizes[i]
    return total


@filter_kernel
def draw_futures(
    origins: Origins,
    model: Ingredients,
    network: Network,
    room: Workspace,
    outcomes: Floats,
    rng: Generator,
    drawn: Draws,
) -> None:
    """Fill in `futures` by origin, step and draw. Within a draw, all the origins step together.

    A step draws the survivors and the newcomers, and updates the cohorts to agree. A count that reaches the `ceiling`
    stays there. Where a step has one of the `outcomes`, `log_probs` receives the log of the sum over the draws of its
    probability.
    """
    nodes, scores, futures, log_probs = drawn
    count, steps, draws = futures.shape
    states, terms, rate_states, scratch, ceiling = room
    survival, _, event_mean, sizes = model.parts
    for draw in range(draws):
        for origin in range(count):
            rates.copy_slot(model.observed, origins.rate_states, origin, rate_states, origin)
        for step in range(steps):
            _predict_all(model.observed, network, rate_states, terms)
            for origin in range(count):
                latest = futures[origin, step - 1, draw] if step else -1
                if latest == ceiling:
                    futures[origin, step, draw] = ceiling
                    continue
                node = nodes[origin, draw]
                dispersion = origins.dispersions[origin, node]
                events = step_laws.Events(event_mean, model.overdispersion * dispersion)
                factor = chance_part = 1.0
                if len(scores):
                    factor = origins.factors[origin, node, step]
                    variance = origins.factor_variances[origin, node, step]
                    chance_part = max(gamma_at(model.gammas, scores[origin, step, draw], variance), _LEAST_FACTOR)
                multiplier = origins.levels[origin, node] * origins.exposure[origin, step] + terms[origin, ADDED]
                multiplier *= origins.effects[origin, step] * terms[origin, FACTOR] * factor
                unit_area = area_at(model.nodes, model.weights, origins.steps[origin, step], 0)
                area = max(multiplier * unit_area, LEAST_AREA)
                shock_variance = terms[origin, VARIANCE] * origins.on_shocks[origin, node]
                state = states[step % 2, origin]

                # After a zero there is nothing to thin, and the state is needed only if something arrives.
                survivors = _NO_SURVIVORS
                newcomers = step_laws.newcomers_on(events, area * chance_part, shock_variance)
                if latest:
                    before = origins.states[origin, node] if step == 0 else states[(step - 1) % 2, origin]
                    forward.advance(before, state, survival, events.overdispersion, area, shock_variance)
                    for age in range(len(survival)):  # with what has arrived in any gap before the first step
                        state[UNSEEN_AREA, age] *= chance_part
                    survivors, newcomers = forward.laws_of_next(state, events)
                if outcomes[origin, step] >= 0:
                    term = log_prob_under(survivors, newcomers, sizes, int(outcomes[origin, step]), scratch)
                    log_probs[origin, step] = np.logaddexp(log_probs[origin, step], term)
                survived = draw_survivors(survivors, scratch, rng)
                value = min(survived + draw_newcomers(newcomers, sizes, survivors.total, ceiling, rng), ceiling)
                futures[origin, step, draw] = value

                rates.update(model.observed, rate_states, origin, float(value))
                if value and step < steps - 1:
                    if not latest:
                        forward.clear(state)
                        state[UNSEEN_AREA, 0] = newcomers.area
                        state[forward.SHOCK_VARIANCE, 0] = shock_variance
                    forward.update(state, value, splitting.known_split(survived), events.overdispersion)
