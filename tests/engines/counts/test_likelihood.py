"""The approximate likelihood and its score, against exact ones."""

import math

import attrs
import numba
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st

from tests.engines.cohorts.test_engine import every_history
from tests.engines.counts.support import (
    EPIDEMIC,
    LUMPY,
    SEASON,
    approximate,
    every_model,
    held,
    markov_loglike,
    unset,
    with_gaps,
)
from tests.support import PowerLaw, Weibull
from trawlkit import (
    Covariates,
    DataError,
    ExpTrawl,
    Feedback,
    FiniteBasis,
    GammaTrawl,
    Geometric,
    LogNormalTrawl,
    ModelError,
    NegativeBinomial,
    Poisson,
    SampledSeries,
    Shocks,
    Skellam,
    TrawlModel,
    Trend,
)
from trawlkit.common.parameters import slopes_by_name
from trawlkit.engines.counts import adjoint
from trawlkit.engines.counts.engine import CountEngine
from trawlkit.engines.counts.laws import log_rising, log_rising_slope


@numba.njit
def rising(step, count):
    return log_rising(step, count), log_rising_slope(step, count)


@given(st.floats(-12, 12), st.integers(0, 3000))
def test_rising_products(power, count):
    step = 10.0**power
    terms = np.arange(count)
    value, slope = rising(step, count)
    assert value == pytest.approx(math.fsum(np.log1p(step * terms)), rel=1e-12, abs=1e-11)
    assert slope == pytest.approx(math.fsum(terms / (1 + step * terms)), rel=1e-9)


@pytest.mark.parametrize("level", [0.3, 5, 300, 30_000])
def test_it_is_exact_under_poisson_and_exponential_lifetimes_with_feedback(level):
    model = TrawlModel(Poisson(0.2 * level), ExpTrawl(0.4), arrivals=Feedback(1 / level, 0.6))
    values = with_gaps(model.simulate(60, rng=0, dt=1).values)
    values[40] *= 3  # far out in the tail
    assert approximate(model, values) == pytest.approx(markov_loglike(values, *model.params.values()), rel=1e-9)
    assert held(model, values).likelihood == "exact"
    assert model.loglike(values).error == 0


def test_shocks_make_the_newcomers_of_a_poisson_basis_negative_binomial():
    model = TrawlModel(Poisson(20), ExpTrawl(0.4), arrivals=Feedback(0.01, 0.6) * Shocks(1.5))
    values = model.simulate(80, rng=0, dt=1).values
    expected = markov_loglike(values, *model.params.values())
    assert approximate(model, values, initial="conditional") == pytest.approx(expected, rel=1e-9)
    simulated = model.loglike(values, initial="conditional")
    assert simulated == pytest.approx(expected, abs=4 * simulated.error)


@pytest.mark.parametrize("initial", ["stationary", "conditional"])
@pytest.mark.parametrize("trawl", [ExpTrawl(0.4), Weibull(2.5, 1)], ids=["exponential", "in disguise"])
def test_it_matches_the_exact_engine_under_curves_on_a_list(trawl, initial):
    heat = Covariates(pd.DataFrame({"heat": np.cos(np.arange(70.0))}), [0.3])
    exact = TrawlModel(Poisson(3), ExpTrawl(0.4), arrivals=SEASON * heat * Trend(0.01))
    series = SampledSeries(with_gaps(exact.simulate(60, rng=0, dt=1).values))
    data = [series, series[25:50]]
    found = approximate(attrs.evolve(exact, trawl=trawl), data, initial=initial)
    assert found == pytest.approx(exact.loglike(data, initial=initial), rel=1e-9)


@pytest.mark.parametrize("arrivals", [None, Feedback(0.3, 0.4)])
@pytest.mark.parametrize("trawl", [ExpTrawl(0.8), GammaTrawl(0.7, 1.2)])
@pytest.mark.parametrize("basis", [Poisson(2), NegativeBinomial(1.5, 0.5), Geometric(1, 0.5)])
def test_it_is_close_to_the_sum_over_every_history(basis, trawl, arrivals):
    model = TrawlModel(basis, trawl, arrivals=arrivals)
    assert approximate(model, [4, 2, 3]) == pytest.approx(every_history(model, [4, 2, 3]), abs=0.1)
    assert approximate(model, [4]) == pytest.approx(basis.logpmf(4, trawl.area()), rel=1e-12)


@pytest.mark.parametrize(
    ("model", "most_lost"),
    [
        (TrawlModel(Poisson(3), GammaTrawl(2, 3)), 1),
        (TrawlModel(Poisson(3), LogNormalTrawl(4, 0.25), arrivals=SEASON), 1),
        (LUMPY, 10),
        (EPIDEMIC, 10),
        (TrawlModel(PowerLaw(1, 2), Weibull(2, 1.5), arrivals=Shocks(0.2)), 10),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_it_is_close_to_the_particle_filter_and_no_higher(model, most_lost):
    series = model.simulate(500, rng=0, dt=1)
    simulated = model.loglike(series)
    noise = 4 * simulated.error
    assert -most_lost - noise < approximate(model, series) - simulated < 1 + noise


def test_a_table_of_the_newcomers_agrees_with_the_closed_form():
    @attrs.frozen
    class Restated(NegativeBinomial):
        pass

    values = with_gaps(LUMPY.simulate(60, rng=0, dt=1).values)
    restated = TrawlModel(Restated(1, 0.6), LUMPY.trawl)
    assert approximate(restated, values) == pytest.approx(approximate(LUMPY, values), rel=1e-11)


@every_model
def test_the_laws_one_step_ahead_add_up_to_one_and_are_those_of_the_likelihood(model):
    values = with_gaps(model.simulate(40, rng=0, dt=1).values)[:-1]
    law = held(model, values).forecast(steps=1).pmf
    law = law[law > 1e-13]
    before = approximate(model, values)
    chances = np.exp([approximate(model, np.append(values, value)) - before for value in law.index])
    assert chances.sum() == pytest.approx(1, abs=1e-9)
    assert chances == pytest.approx(law, rel=1e-5)


@pytest.mark.parametrize("initial", ["stationary", "conditional"])
@every_model
def test_the_score_is_the_slope_of_the_likelihood(model, initial):
    series = SampledSeries(with_gaps(model.simulate(60, rng=0, dt=1).values))
    model, data = model.meet([series, series[5:30]])
    engine = CountEngine(model, data, initial)
    loglike, score = engine.score(model)
    assert loglike == pytest.approx(sum(piece.sum() for piece in engine.pieces(model)))
    assert score == pytest.approx(slopes_by_name(engine.loglike, model), rel=1e-5, abs=1e-5)


def test_the_score_of_a_series_that_is_filtered_in_blocks():
    model, data = EPIDEMIC.meet(EPIDEMIC.simulate(2.2 * adjoint.BLOCK, rng=0, dt=1))
    engine = CountEngine(model, data)
    assert engine.score(model)[1] == pytest.approx(slopes_by_name(engine.loglike, model), rel=1e-5)


def test_what_it_refuses():
    with pytest.raises(ModelError, match="basis of positive sizes"):
        TrawlModel(Skellam(), ExpTrawl()).fit([1, -1, 2, 0], "approximate")
    with pytest.raises(DataError, match="cannot be negative"):
        unset(EPIDEMIC).fit([1, -1, 2, 0])
    with pytest.raises(ModelError, match="Use one of: approximate, mcem"):
        LUMPY.loglike([1, 2], method="pairwise")
    assert approximate(LUMPY, [1, -1, 2]) == -np.inf
    assert approximate(TrawlModel(FiniteBasis({2: 1.0}), ExpTrawl(1)), [3, 2]) == -np.inf
