"""Event paths under clocks and arrival curves, against a dense recursion whose integrals come from SciPy."""

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import trawlkit
from tests.dense import Dense
from tests.support import real, real_trades, reference
from trawlkit import (
    Activity,
    Covariates,
    EventPath,
    ExpTrawl,
    Filter,
    FiniteBasis,
    FleetingPriceModel,
    Geometric,
    Poisson,
    SampledSeries,
    Seasonal,
    SelfExciting,
    Skellam,
    TrawlModel,
    Trend,
    parameter,
)
from trawlkit.data.coerce import as_dataset
from trawlkit.engines.exponential.varying import VaryingPathEngine


@attrs.frozen
class Wave(Activity):
    depth: float | None = parameter(lower=0, upper=1)
    period = 4.0

    def multiplier(self, times):
        return 1 + self.depth * np.sin(np.pi * times / 2)


SEASON, BURSTS = Seasonal(5, coefficients=[0.6, -0.3, 0.1, 0.2]), SelfExciting([0.05, 1.0], [0.1, 0.1])
STEPS = Covariates(pd.DataFrame({"x": np.sin(np.arange(3000.0))}, 1.5 * np.arange(3000)), [0.7])
ACTIVITIES = {
    "season": {"arrivals": SEASON},
    "covariate and trend": {"arrivals": STEPS * Trend(0.0005)},
    "bursts": {"clock": BURSTS},
    "own clock": {"clock": Wave(0.6)},
    "all": {"clock": BURSTS * Wave(0.4), "arrivals": SEASON * STEPS},
}
KINDS = {
    "poisson": ({1: 1.2}, 0),
    "skellam": ({1: 0.7, -1: 0.5}, 0),
    "sizes": ({1: 0.5, -1: 0.3, 2: 0.2}, 0),
    "price": ({1: 0.7, -1: 0.5}, 0.3),
}
every_activity = pytest.mark.parametrize("name", ACTIVITIES)


def model_of(kind, name):
    (rates, b), activities = KINDS[kind], ACTIVITIES[name]
    parts = FiniteBasis(rates), ExpTrawl(0.8)
    return FleetingPriceModel(*parts, b, **activities) if b else TrawlModel(*parts, **activities)


def value_of(activity, time, jumps):
    """Evaluate an activity from its definition, given the times of the earlier jumps."""
    value = 1.0
    for factor in activity.factors if activity else ():
        if isinstance(factor, SelfExciting):
            value *= 1 + sum(
                w * np.exp((jumps - time) / s).sum() / s for w, s in zip(factor.weights, factor.timescales, strict=True)
            )
        elif isinstance(factor, Seasonal):
            waves = [wave(2 * np.pi * k * time / 5) for k in (1, 2) for wave in (np.cos, np.sin)]
            value *= np.exp(np.dot(factor.coefficients, waves))
        elif isinstance(factor, Covariates):
            value *= np.exp(0.7 * np.sin(max(time // 1.5, 0)))
        else:
            value *= np.exp(factor.slope * max(time, 0)) if isinstance(factor, Trend) else factor.multiplier(time)
    return value


class VaryingDense(Dense):
    """The dense recursion on the clock's time, with each arrival rate read at its jump."""

    def __init__(self, model, rates, path):
        times, self.lost = np.append(path.times, path.end), []
        spells = []
        for n in range(len(path)):
            breaks = [time for time in 1.5 * np.arange(10) if times[n] < time < times[n + 1]] or None

            def over(activities, n=n, breaks=breaks):
                def height(t):
                    return np.prod([value_of(one, t, times[1 : n + 1]) for one in activities])

                return integrate.quad(height, times[n], times[n + 1], points=breaks, epsabs=1e-12)[0]

            spells.append(over([model.clock]))
            self.lost.append(sum(rates.values()) * over([model.clock, model.arrivals]))
        level = (
            0.8
            * integrate.quad(lambda age: value_of(model.arrivals, -age, None) * np.exp(-0.8 * age), 0, 50, limit=200)[0]
        )
        boosts = [value_of(model.arrivals, time, None) / level for time in times[1:-1]]
        self.speeds = [value_of(model.clock, times[n], times[1:n]) for n in range(1, len(path))]
        self._boosts = iter([*boosts, *boosts[::-1]])
        warped = EventPath(np.cumsum([0, *spells[:-1]]), path.values, sum(spells) + 1e-14)
        super().__init__(
            {size: level * rate for size, rate in rates.items()}, 0.8, warped, cap=18, b=model.permanent_share
        )
        self.loglike += np.log(self.speeds).sum() + level * sum(rates.values()) * sum(spells) - sum(self.lost)

    def _log_rates(self, jump):
        (departure, arrival, permanent), boost = super()._log_rates(jump), np.log(next(self._boosts))
        return departure, arrival + boost, permanent + boost


@every_activity
@pytest.mark.parametrize("kind", KINDS)
def test_the_likelihood_and_the_hidden_counts_match_the_dense_recursion(kind, name):
    model = model_of(kind, name)
    path = model.simulate(4, rng=3)
    dense, rows = VaryingDense(model, KINDS[kind][0], path), range(len(path))
    assert model.loglike(path) == pytest.approx(dense.loglike, abs=1e-7)
    for hidden, law in ((model.filter(path), dense.filtered), (model.smooth(path), dense.smoothed)):
        assert hidden.mean.to_numpy() == pytest.approx(dense.moments([law(row) for row in rows])[0], abs=1e-7)
    online = Filter(model).start(path.values[0])
    for time, value in zip(path.times[1:], path.values[1:], strict=True):
        online.update(time, value)
    assert online.intensities.to_numpy() == pytest.approx(model.filter(path).intensities.iloc[-1].to_numpy())
    assert online.wait(path.end).loglike == pytest.approx(dense.loglike, abs=1e-7)


@every_activity
@pytest.mark.parametrize(("kind", "initial"), [*((kind, "stationary") for kind in KINDS), ("sizes", "conditional")])
def test_the_score_is_the_slope_of_the_likelihood(kind, initial, name):
    model = model_of(kind, name)
    engine = VaryingPathEngine(model, as_dataset([model.simulate(15, rng=seed) for seed in (0, 1)]), initial)
    for parameter_name, slope in engine.score(model)[1].items():
        above, below = (
            model.with_params({parameter_name: model.params[parameter_name] + step}) for step in (1e-6, -1e-6)
        )
        assert slope == pytest.approx((engine.loglike(above) - engine.loglike(below)) / 2e-6, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("name", [*list(ACTIVITIES)[:-1], pytest.param("all", marks=pytest.mark.study)])
@pytest.mark.filterwarnings("ignore:Nothing happens between")
@pytest.mark.parametrize("kind", ["sizes", "price"])
def test_simulated_paths_have_exponential_residuals_and_are_recovered(kind, name):
    model = model_of(kind, name)
    path = model.simulate(600, rng=0)
    assert stats.kstest(model.filter(path).resid, "expon").pvalue > 0.001
    results = model.with_params(dict.fromkeys(model.params)).fit(path)
    assert results.llf >= model.loglike(path)
    assert (np.diff(results.history) >= 0).all()
    assert ((results.params - pd.Series(model.params)).abs() / results.bse).max() < 4


@pytest.mark.parametrize("slot", ["clock", "arrivals"])
@pytest.mark.parametrize("basis", [Skellam(0.7, 0.5), Geometric(1, 0.5)])
def test_a_constant_activity_changes_nothing(basis, slot):
    plain = TrawlModel(basis, ExpTrawl(0.8))
    path, flat = plain.simulate(50, rng=0), Seasonal(5, coefficients=[0, 0]) * Trend(0)
    model = attrs.evolve(plain, **{slot: flat})
    assert model.loglike(path) == pytest.approx(plain.loglike(path), abs=1e-9)
    assert model.filter(path).resid.to_numpy() == pytest.approx(plain.filter(path).resid.to_numpy(), abs=1e-9)
    assert model.forecast(path, 2.0).var == pytest.approx(plain.forecast(path, 2.0).var)


def test_the_first_value_and_the_next_jump_have_laws_that_add_up_to_one():
    model = model_of("skellam", "all")
    assert sum(np.exp(model.loglike(EventPath([2.0], [value]))) for value in range(-25, 26)) == pytest.approx(1)

    def chance(times, values, end):
        return np.exp(model.loglike(EventPath([0, 0.3, *times], [1, 2, *values], end)))

    jumps = sum(
        integrate.fixed_quad(np.vectorize(lambda t, value=value: chance([t], [value], t)), 0.3, 1.4, n=40)[0]
        for value in (1, 3)
    )
    assert jumps + chance([], [], 1.4) == pytest.approx(chance([], [], 0.3), rel=1e-7)


def test_a_change_of_time_unit_only_rescales():
    path = model_of("skellam", "bursts").simulate(1000, rng=0)

    def fit(unit):
        model = TrawlModel(
            Skellam(), ExpTrawl(), clock=SelfExciting([0.05 * unit, unit]), arrivals=Seasonal(5 * unit, 1) * Trend()
        )
        return model.fit(EventPath(path.times * unit, path.values, path.end * unit))

    one, other, powers = fit(1), fit(3600), np.array([-1, -1, -1, 1, 1, 0, 0, -1])
    assert other.llf == pytest.approx(one.llf - path.n_jumps * np.log(3600), abs=1e-6)
    assert other.params.to_numpy() == pytest.approx(one.params.to_numpy() * 3600.0**powers, rel=1e-4)
    assert other.bse.to_numpy() == pytest.approx(one.bse.to_numpy() * 3600.0**powers, rel=1e-3)
    assert other.half_life == pytest.approx(3600 * one.half_life, rel=1e-4)


@pytest.mark.parametrize(
    ("kind", "name"), [("sizes", "season"), ("price", "own clock"), ("skellam", "covariate and trend")]
)
@pytest.mark.slow
def test_exact_forecasts_match_continuations(kind, name):
    model = model_of(kind, name)
    path = model.simulate(20, rng=1)
    results, law = model.fit(path, fixed=model.params), model.forecast(path, 1.7)
    ends = np.array([one.values[-1] for one in results.continuations(1.7, 2000, rng=0)])
    assert not law.is_simulated
    assert law.pmf.sum() == pytest.approx(1)
    assert ends.mean() == pytest.approx(law.mean, abs=4 * np.sqrt(law.var / 2000))
    assert ends.var() == pytest.approx(law.var, rel=0.15)


def test_a_simulated_forecast_states_its_error(monkeypatch):
    monkeypatch.setattr("trawlkit.engines.exponential.varying.FORECAST_DRAWS", 100)
    plain = TrawlModel(Skellam(0.7, 0.5), ExpTrawl(0.8))
    path, model = plain.simulate(20, rng=1), attrs.evolve(plain, clock=SelfExciting([1.0], [0.0]))
    laws = [model.forecast(path, 1.0, rng=seed) for seed in range(40)]
    scores = np.array([(law.mean - plain.forecast(path, 1.0).mean) / law.error["mean"] for law in laws])
    assert 0.5 < np.mean(scores**2) < 1.8
    assert "simulated" in repr(laws[0])
    assert model.forecast(path, 1.0).mean == model.forecast(path, 1.0).mean


@pytest.mark.slow
def test_a_forecast_carries_on_the_excitation():
    model = TrawlModel(Poisson(0.01), ExpTrawl(0.1), clock=SelfExciting([1.0], [0.5]))
    burst, calm = (EventPath([0] + [time] * 8, range(9), 50) for time in (50, 49.999))
    spread = EventPath([0, *range(1, 9)], range(9), 50)
    assert model.forecast(burst, 5.0).mean == pytest.approx(model.forecast(calm, 5.0).mean, abs=0.15)
    # The burst leaves four units of the clock to come, on top of five, which is a survival of under exp(-0.9).
    assert model.forecast(burst, 5.0).mean < 8 * np.exp(-0.9) + 0.1 < model.forecast(spread, 5.0).mean


def test_hours_with_no_arrivals_do_not_stall_the_fit():
    rng = np.random.default_rng(0)
    starts = 24 * rng.integers(0, 30, 3000) + rng.uniform(8, 18, 3000)
    path = EventPath.from_intervals(starts, starts + rng.exponential(2, 3000), window=(0, 720))
    with pytest.warns(trawlkit.BoundaryWarning, match="times with no arrivals"):
        results = TrawlModel(Poisson(), ExpTrawl(), arrivals=Seasonal(24, 4)).fit(path)
    assert results.converged
    rates = results.params["nu"] * results.model.arrivals.multiplier([3, 13, 21])
    assert rates == pytest.approx([0, 10, 0], abs=1)
    assert results.params["phi"] == pytest.approx(0.5, rel=0.06)
    closed = Covariates(pd.Series(np.arange(721) % 24 < 8, name="closed"))
    with pytest.warns(trawlkit.BoundaryWarning, match="closed"):
        assert TrawlModel(Poisson(), ExpTrawl(), arrivals=closed).fit(path).converged


def test_the_reference_values():
    for case in reference("varying"):
        activities = {
            slot: (Seasonal if "period" in case[slot] else SelfExciting)(**case[slot])
            for slot in ("clock", "arrivals")
            if slot in case
        }
        trawl = getattr(trawlkit, case["trawl"])(**case["params"])
        if "dt" in case:
            model = TrawlModel(getattr(trawlkit, case["basis"])(**case["basis_params"]), trawl, **activities)
            data = SampledSeries(case["values"], case["dt"])
            assert model.pairwise_loglike(data, 3) == pytest.approx(case["pairwise_loglike_3_lags"], abs=1e-7)
        else:
            parts, data = (
                (FiniteBasis({int(y): rate for y, rate in case["nu"].items()}), trawl),
                EventPath(case["times"], case["values"], case["end"]),
            )
            model = (
                FleetingPriceModel(*parts, case["b"], **activities) if "b" in case else TrawlModel(*parts, **activities)
            )
        if trawl.memoryless:
            assert model.loglike(data) == pytest.approx(case["loglike"], abs=1e-7)
        for size, means in case.get("smoothed_mean", {}).items():
            assert model.smooth(data).mean[int(size)].to_numpy() == pytest.approx(means, abs=1e-7)


@pytest.mark.parametrize("number", [0, 1], ids=["order book", "trades"])
@pytest.mark.slow
def test_clocks_on_real_data_reach_their_maxima_and_beat_a_hawkes_process(number):
    case, kind = reference("clocks")[number], (TrawlModel, FleetingPriceModel)[number]
    if number:
        trades = real_trades("last")
        times, values = trades.times, np.append(0, np.cumsum(np.sign(trades.jumps)))
    else:
        times, values = real("amzn_order_imbalance.csv").to_numpy().T
    split = case["second_half"]["first_row"]
    whole, first, second = (
        EventPath(times[rows], values[rows]) for rows in (slice(None), slice(split), slice(split, None))
    )
    for timescales in (case["timescales"], None):
        model = kind(Skellam(), ExpTrawl(), clock=SelfExciting(timescales))
        llf, held_out = model.fit(whole).llf, model.fit(first).model.loglike(second)
        assert llf == pytest.approx(case["llf"], abs=0.05) if timescales else llf > case["hawkes_llf"]
        assert held_out > case["second_half"]["hawkes"]
