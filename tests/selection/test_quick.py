"""The quick choice, and the patterns that it and the summaries go by."""

import numpy as np
import pandas as pd
import pytest

from tests.support import PAPER, bouncing_price
from trawlkit import (
    EventPath,
    ExpTrawl,
    Feedback,
    FiniteBasis,
    FleetingPriceModel,
    GammaTrawl,
    NegativeBinomial,
    Poisson,
    Seasonal,
    SelfExciting,
    Skellam,
    TrawlModel,
)
from trawlkit.common.errors import message_of
from trawlkit.data.coerce import as_dataset
from trawlkit.data.patterns import find_periods
from trawlkit.results.diagnostics import missed_feedback, missed_patterns
from trawlkit.selection.quick import choose

PRICE = FleetingPriceModel(Skellam(0.5, 0.5), ExpTrawl(1), 0.4)


@pytest.mark.parametrize(
    ("truth", "duration", "options"),
    [
        (TrawlModel(Poisson(0.1), GammaTrawl(0.6, 30)), 20_000, {"dt": 1}),
        (TrawlModel(Poisson(0.1), ExpTrawl(0.02)), 20_000, {"dt": 1}),
        (TrawlModel(NegativeBinomial(0.5, 0.8), ExpTrawl(0.3)), 1000, {"dt": 1}),
        (TrawlModel(Poisson(50), ExpTrawl(1)), 10, {}),
        (PRICE, 100, {"start": 10_000}),
        (PRICE, 3000, {"start": 300}),
    ],
    ids=["slow decay", "long lifetimes", "overdispersion", "short queue", "quiet price", "cheap price"],
)
def test_the_quick_choice_is_right_nearly_always(truth, duration, options):
    names = [
        choose(as_dataset(truth.simulate(duration, seed, **options)), None, None, None)[0].name for seed in range(30)
    ]
    assert names.count(truth.name) >= 28


def test_a_price_that_bounces_gets_a_rate_for_each_size():
    path = bouncing_price(3000)
    path = EventPath(path.times, path.values + np.random.default_rng(0).integers(-4, 5, len(path)))
    assert choose(as_dataset(path), FleetingPriceModel, None, None)[0].basis == FiniteBasis()


def seen(data):
    return [period.label for period in find_periods(as_dataset(data)) if period.is_seen]


@pytest.mark.parametrize("dt", [None, 1])
def test_the_periodogram_finds_a_period_and_passes_over_its_harmonics(dt):
    truth = TrawlModel(Poisson(4), ExpTrawl(1), arrivals=Seasonal(37.3, coefficients=[0.5, 0, 0.5, 0.2]))
    assert seen(truth.simulate(2000, 0, dt=dt)) == [pytest.approx(37.3, abs=0.05)]


def test_neither_long_memory_nor_bursts_pass_for_a_cycle():
    slow, bursts = (
        TrawlModel(Poisson(1), GammaTrawl(0.6, 30)),
        TrawlModel(Skellam(1, 1), ExpTrawl(0.1), clock=SelfExciting([1, 10], [0.1, 0.1])),
    )
    assert not any(seen(slow.simulate(3000, seed, dt=1)) + seen(bursts.simulate(300, seed)) for seed in range(30))


def hourly(model, rows=1500):
    return pd.Series(model.simulate(rows - 1, 0, dt=1).values, pd.date_range("2024-01-01", periods=rows, freq="h"))


def test_the_calendar_suggests_the_periods_that_fit_twice():
    periods = find_periods(
        as_dataset(hourly(TrawlModel(Poisson(2), ExpTrawl(1), arrivals=Seasonal(24, coefficients=[0.5, 0]))))
    )
    assert [(period.label, period.is_seen) for period in periods] == [("1D", True), ("7D", False)]


BURSTS = TrawlModel(Skellam(0.5, 0.5), ExpTrawl(1), clock=SelfExciting([0.1], [0.3]))
DAILY = TrawlModel(Poisson(6), ExpTrawl(1), arrivals=Seasonal(24, coefficients=[1, 0]))
OUTBREAKS = TrawlModel(NegativeBinomial(0.3, 0.5), ExpTrawl(1.5), arrivals=Feedback(3.5, 0.3))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("make", "basis", "pattern", "in_python", "flag"),
    [
        (lambda: BURSTS.simulate(1000, 0), Skellam(), "bursts", "clock=SelfExciting()", "--clock self-exciting"),
        (lambda: hourly(DAILY), Poisson(), "a daily cycle", 'Seasonal("1D")', "--seasonal 1D"),
        (
            lambda: hourly(TrawlModel(NegativeBinomial(2, 0.8), ExpTrawl(0.5))),
            Poisson(),
            "overdispersion",
            "NegativeBinomial()",
            "--basis negative-binomial",
        ),
        (
            lambda: hourly(TrawlModel(Poisson(5), GammaTrawl(0.5, 0.5)), 5000),
            Poisson(),
            "slow decay",
            "GammaTrawl()",
            "--trawl gamma",
        ),
        (lambda: hourly(OUTBREAKS), NegativeBinomial(), "bursts", "Feedback()", "--feedback"),
    ],
    ids=["clock", "season", "basis", "trawl", "feedback"],
)
def test_a_summary_names_the_pattern_and_its_option(make, basis, pattern, in_python, flag):
    notes = TrawlModel(basis, ExpTrawl()).fit(make()).summary().notes
    (note,) = [note for note in notes if pattern in note]
    assert in_python in note
    assert flag in message_of(note).in_flags


def test_feedback_is_named_in_most_series_that_have_it():
    fits = [TrawlModel(NegativeBinomial(), ExpTrawl()).fit(OUTBREAKS.simulate(1500, seed, dt=1)) for seed in range(10)]
    assert sum(any("Feedback()" in note for note in missed_feedback(fit)) for fit in fits) >= 8


def test_the_right_model_misses_no_pattern():
    for truth, options in (
        (PAPER, {}),
        (PAPER, {"dt": 30}),
        (TrawlModel(NegativeBinomial(0.1, 0.7), ExpTrawl(0.02)), {"dt": 30}),
    ):
        found = [missed_patterns(truth.fit(truth.simulate(40_000, seed, **options))) for seed in range(10)]
        assert sum(map(bool, found)) <= 1, found
