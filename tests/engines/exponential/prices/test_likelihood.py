"""The engine of fleeting prices."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

from tests.dense import Dense
from tests.support import PAPER, head, phis, rate_tables, seeds
from trawlkit import EventPath, ExpTrawl, FiniteBasis, FleetingPriceModel, Geometric, ModelError, Skellam, TwoSided
from trawlkit.engines.exponential.prices import likelihood as recursions


def assert_matches(table, phi, b, path, cap):
    model, dense = FleetingPriceModel(FiniteBasis(table), ExpTrawl(phi), b), Dense(table, phi, path, cap, b)
    forward, backward = model.filter(path), model.smooth(path)
    assert model.loglike(path) == pytest.approx(dense.loglike, rel=1e-10, abs=1e-9)
    noise = np.tensordot(dense.sizes, dense.grid, 1)
    for result, law in ((forward, dense.filtered), (backward, dense.smoothed)):
        laws = [law(row) for row in range(len(path))]
        mean, var = dense.moments(laws)
        assert_allclose(result.mean, mean, atol=1e-8)
        assert_allclose(result.var, var, atol=1e-7)
        first, second = (np.array([(own * noise**k).sum() for own in laws]) for k in (1, 2))
        assert_allclose(result.efficient_price()["mean"], path.values - first, atol=1e-8)
        assert_allclose(result.efficient_price()["std"] ** 2, second - first**2, atol=1e-7)
        found = result.pmf(dense.sizes[0], path.times[-1]).reindex(range(cap), fill_value=0)
        assert_allclose(found, dense.marginal(laws[-1], dense.sizes[0]), atol=1e-9)
    assert_allclose(backward.permanent_probability, dense.causes()[:, 2], atol=1e-8)
    assert_allclose(backward.arrival_probability, 1 - dense.causes()[:, 0], atol=1e-8)
    assert_allclose(forward.resid, dense.residuals(), rtol=1e-9, atol=1e-8)


@given(rate_tables(), phis, st.floats(0.02, 0.98), seeds)
def test_equals_the_whole_count_vector(table, phi, b, seed):
    path = head(FleetingPriceModel(FiniteBasis(table), ExpTrawl(phi), b).simulate(8, seed), 8)
    assert_matches(table, phi, b, path, cap=20)


@pytest.mark.parametrize(
    ("table", "b", "times", "values", "cap"),
    [
        pytest.param({1: 300.0, -1: 260.0}, 0.3, [0, 0.01, 12, 12.1], [0, 1, 0, -1], 350, id="pause among many"),
        pytest.param({1: 0.02, -1: 0.01}, 0.5, np.linspace(0, 1e-3, 101), np.arange(101), 110, id="one-way burst"),
        pytest.param({1: 0.5, -1: 0.5}, 1e-12, np.arange(30.0) ** 1.2, np.arange(30), 45, id="b far too small"),
        pytest.param({1: 0.5}, 0.5, [0, 5, 5.5, 9], [0, -1, -2, -1], 30, id="falls with no negative size"),
    ],
)
def test_hard_paths(table, b, times, values, cap):
    assert_matches(table, 1.0, b, EventPath(times, values), cap)


def test_infinite_support_is_the_limit_of_finite_ones():
    basis = TwoSided(Geometric(1, 0.6), Geometric(0.8, 0.5))
    model, sizes = FleetingPriceModel(basis, ExpTrawl(0.5), 0.4), basis.sizes_within(64)
    finite = FleetingPriceModel(
        FiniteBasis(dict(zip(sizes.tolist(), basis.rates(sizes), strict=True))), ExpTrawl(0.5), 0.4
    )
    path = model.simulate(4, rng=1)
    assert model.loglike(path) == pytest.approx(finite.loglike(path), abs=1e-10)
    assert_allclose(model.smooth(path).efficient_price(), finite.smooth(path).efficient_price(), atol=1e-9)


def test_blocks_do_not_change_answers(monkeypatch):
    model = FleetingPriceModel(Skellam(1, 0.8), ExpTrawl(0.7), 0.4)
    path = model.simulate(40, rng=2)
    whole = model.loglike(path), model.smooth(path).mean
    monkeypatch.setattr(recursions, "CELLS_PER_BLOCK", 3000)
    assert model.loglike(path) == pytest.approx(whole[0], abs=1e-10)
    assert_allclose(model.smooth(path).mean, whole[1], atol=1e-10)


def test_drawn_paths_average_to_the_smoother():
    model = FleetingPriceModel(FiniteBasis({1: 0.9, -1: 0.6, 2: 0.4}), ExpTrawl(0.6), 0.4)
    smoothed = model.smooth(model.simulate(5, rng=5))
    prices, table = np.array([draw.efficient_price for draw in smoothed.draw(2000, rng=0)]), smoothed.efficient_price()
    assert (np.abs(prices.mean(axis=0) - table["mean"]) <= 4.5 * table["std"] / np.sqrt(2000)).all()


def test_the_efficient_price_beats_the_raw_price():
    model = FleetingPriceModel(Skellam(0.27, 0.27), ExpTrawl(2.3), 0.34)
    path = model.simulate(10_000, rng=3, start=2670.5, tick=0.25)
    truth = path.efficient_price
    smoothed, filtered = model.smooth(path).efficient_price(), model.filter(path).efficient_price()
    errors = [((own - truth) ** 2).mean() for own in (smoothed["mean"], filtered["mean"], smoothed["price"])]
    assert errors == sorted(errors)
    assert errors[0] == pytest.approx((smoothed["std"] ** 2).mean(), rel=0.1)
    assert truth.between(smoothed["lower"], smoothed["upper"]).mean() > 0.95


def test_prices_come_back_in_the_users_units_and_times():
    times = pd.to_datetime(["2024-03-01 09:30:00.0", "2024-03-01 09:30:00.2", "2024-03-01 09:30:05.0"], utc=True)
    model, path = (
        FleetingPriceModel(Skellam(0.3, 0.3), ExpTrawl(2), 0.3),
        EventPath(times, [10.1, 10.2, 10.1], tick=0.1),
    )
    table = model.smooth(path).efficient_price()
    in_ticks = model.smooth(EventPath([0, 0.2, 5], [101, 102, 101])).efficient_price()
    assert table.index.equals(times)
    assert_allclose(table, in_ticks * 0.1)


def test_a_stationary_process_has_no_efficient_price(day):
    with pytest.raises(ModelError, match="FleetingPriceModel"):
        PAPER.smooth(day).efficient_price()
