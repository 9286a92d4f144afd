"""The size-pair engine against the filter on the whole count vector."""

import math
import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

from tests.dense import Dense, numpy_loop
from tests.support import PAPER, ROOT, finite_model, head, phis, rate_tables, rates, seeds
from trawlkit import (
    DataError,
    EventPath,
    ExpTrawl,
    Filter,
    FiniteBasis,
    GammaTrawl,
    Geometric,
    LimitError,
    ModelError,
    NegativeBinomial,
    Poisson,
    Skellam,
    Smoother,
    TrawlModel,
    TwoSided,
)
from trawlkit.engines.exponential import paths as filtered
from trawlkit.engines.exponential.stationary import count_window as recursions
from trawlkit.engines.exponential.stationary.crowded import crowded_residuals
from trawlkit.engines.exponential.statistics import Dynamics


def assert_matches(model, path, dense):
    forward, backward, rows = Filter(model).run(path), Smoother(model).run(path), range(len(path))
    assert model.loglike(path) == pytest.approx(dense.loglike, rel=1e-10, abs=1e-9)
    for result, law in ((forward, dense.filtered), (backward, dense.smoothed)):
        mean, var = dense.moments([law(row) for row in rows])
        assert_allclose(result.mean, mean, atol=1e-8)
        assert_allclose(result.var, var, atol=1e-7)
    assert_allclose(backward.arrival_probability, dense.causes()[:, 1], atol=1e-8)
    assert_allclose(forward.resid, dense.residuals(), rtol=1e-9, atol=1e-8)


@given(rate_tables(), phis, seeds)
def test_equals_the_whole_count_vector(table, phi, seed):
    model = finite_model(table, phi)
    path = head(model.simulate(8, seed), 8)
    assert_matches(model, path, Dense(table, phi, path, cap=20))


@given(rates, rates, phis, st.lists(st.tuples(st.sampled_from([0, 1e-3, 0.3, 40]), st.sampled_from([-1, 1]))))
def test_any_skellam_path_equals_the_dense_recursion(plus, minus, phi, moves):
    spells, jumps = np.reshape(moves[:20], (-1, 2)).T
    path = EventPath(np.append(0, np.cumsum(spells)), np.append(0, np.cumsum(jumps)))
    model = TrawlModel(Skellam(plus, minus), ExpTrawl(phi))
    assert_matches(model, path, Dense({1: plus, -1: minus}, phi, path, cap=45))


@pytest.mark.parametrize(
    ("table", "times", "values", "cap"),
    [
        pytest.param({1: 50.0, -1: 45.0}, [0, 0.01, 9, 9.01], [3, 4, 3, 2], 140, id="pause among many hidden"),
        pytest.param({1: 0.01, -1: 0.02}, np.linspace(0, 1e-3, 121), np.arange(121) % 2, 75, id="burst"),
        pytest.param({1: 1e-30, -1: 0.5}, [0, 1, 1.1, 3], [0, 1, 2, 1], 25, id="tiny rate"),
        pytest.param({2: 0.3, -3: 0.4}, [0, 1, 2], [1, 4, 2], 30, id="lattice"),
        pytest.param({1: 0.3, 2: 0.2, 5: 0.1}, [0, 0.1, 7], [23, 22, 17], 26, id="first value in the tail"),
        pytest.param({1: 0.4, -1: 0.3, 2: 0.2}, np.arange(13.0) ** 1.1, -2 * np.arange(13), 42, id="wandering pair"),
    ],
)
def test_hard_paths(table, times, values, cap):
    path = EventPath(times, values)
    assert_matches(finite_model(table, 1.0), path, Dense(table, 1.0, path, cap))


def test_a_long_path_equals_the_numpy_loop(day):
    assert PAPER.loglike(day) == pytest.approx(numpy_loop(day, 0.0126, 0.0111, 0.034), rel=1e-12)


@given(rate_tables(most=6), phis, seeds, st.floats(0, 1))
def test_laws_normalise_and_add_up(table, phi, seed, fraction):
    model = finite_model(table, phi)
    path = model.simulate(10, seed)
    forward, backward, time = model.filter(path), model.smooth(path), fraction * path.end
    for result in (forward, backward):
        assert_allclose(result.mean @ result.mean.columns, path.values, atol=1e-8)
        for size in table:
            law = result.pmf(size, time)
            assert law.sum() == pytest.approx(1, abs=1e-10)
            assert law @ law.index == pytest.approx(result.at(time)[size].item(), abs=1e-8)
    assert_allclose(forward.at(path.end), backward.mean.iloc[-1:], atol=1e-8)
    assert_allclose(forward.at(path.end, "var"), backward.var.iloc[-1:], atol=1e-8)


def test_queries_between_jumps():
    table = {1: 0.6, -1: 0.4, 2: 0.3}
    path, model = EventPath([0, 1, 1, 2.5], [1, 3, 2, 3], 4), finite_model(table, 0.8)
    dense, result = Dense(table, 0.8, path, 22), model.filter(path)
    laws = [dense.filtered(3, 1.0), dense.filtered(0, 0.25), dense.filtered(2)]
    mean = dense.moments(laws)[0]
    assert_allclose(result.at([3.5, 0.25, 1]), mean, atol=1e-10)
    intensities = result.at([3.5, 0.25, 1], "intensities")
    assert_allclose(intensities[1], 0.6 + 0.8 * mean[:, 0], atol=1e-10)
    assert_allclose(intensities[-2], 0.8 * mean[:, 2], atol=1e-10)
    assert_allclose(result.intensities.iloc[2], intensities.iloc[2])
    for found, law in ((result.pmf(-1, 3.5), laws[0]), (model.smooth(path).pmf(-1, 0.5), dense.smoothed(0))):
        assert_allclose(found.reindex(range(22), fill_value=0), dense.marginal(law, -1), atol=1e-10)
    assert result.at([]).shape == (0, 3)
    with pytest.raises(DataError, match="outside the data"):
        result.at([4.5])
    with pytest.raises(ModelError, match="no events of size -2"):
        result.pmf(-2, 1)
    with pytest.raises(ModelError, match="no table"):
        model.smooth(path).at([1], "intensities")


@pytest.mark.parametrize(
    "basis", [Geometric(1.5, 0.4), NegativeBinomial(1.2, 0.6), TwoSided(Geometric(1, 0.6), NegativeBinomial(1, 0.5))]
)
@pytest.mark.parametrize("duration", [0.2, 30])
def test_infinite_support_is_the_limit_of_finite_ones(basis, duration):
    model = TrawlModel(basis, ExpTrawl(0.5))
    path, sizes = model.simulate(duration, rng=4), basis.sizes_within(64)
    finite = finite_model(dict(zip(sizes.tolist(), basis.rates(sizes), strict=True)), 0.5)
    assert model.loglike(path) == pytest.approx(finite.loglike(path), abs=1e-9)
    for verb in ("filter", "smooth"):
        expected = getattr(finite, verb)(path).mean
        found = getattr(model, verb)(path).mean.reindex(columns=expected.columns, fill_value=0)
        assert_allclose(found, expected, atol=1e-9)


def test_the_first_value_has_the_marginal_law():
    for basis in (Geometric(3, 0.1), TwoSided(Geometric(1, 0.3), Geometric(2, 0.5))):
        model = TrawlModel(basis, ExpTrawl(0.5))
        for value in (0, 7, 150):
            assert model.loglike(EventPath([0], [value])) == pytest.approx(math.log(model.pmf(value)), rel=1e-10)


def test_blocks_do_not_change_answers(monkeypatch):
    model = finite_model({1: 2.0, -1: 1.5, 2: 0.5, -2: 0.3}, 0.7)
    path = model.simulate(40, rng=2)

    def answers():
        forward, backward = model.filter(path), model.smooth(path)
        laws = [result.pmf(1, 21.0).reindex(range(30), fill_value=0) for result in (forward, backward)]
        return [model.loglike(path), forward.mean, forward.resid, forward.at([39.0]), backward.var, *laws]

    whole = answers()
    monkeypatch.setattr(recursions, "CELLS_PER_BLOCK", 300)
    monkeypatch.setattr(filtered, "CELLS_PER_CALL", 100_000)
    for found, expected in zip(answers(), whole, strict=True):
        assert_allclose(found, expected, atol=1e-10)


def test_drawn_paths_average_to_the_smoother():
    model = finite_model({1: 0.9, -1: 0.6, 2: 0.5, -3: 0.3}, 0.6)
    path = model.simulate(3, rng=5)
    smoothed = model.smooth(path)
    draws = smoothed.draw(3000, rng=0)
    counts = np.array([draw.truth.counts(path.jumps) for draw in draws])
    assert (counts >= 0).all()
    assert (counts @ smoothed.mean.columns == path.values).all()
    assert (np.abs(counts.mean(axis=0) - smoothed.mean) <= 4.5 * np.sqrt(smoothed.var / 3000) + 1e-3).all(axis=None)
    assert_allclose(counts.var(axis=0), smoothed.var, rtol=0.15, atol=0.01)
    assert draws[0].counts.equals(smoothed.draw(3000, rng=0)[0].counts)


@pytest.mark.parametrize(
    ("basis", "values", "message"),
    [
        (Skellam(1, 1), [0, 0, 1, 3, 2], r"jump of \+2 in row 3 .* FiniteBasis"),
        (Poisson(1), [1, 0, -1, 0, 1], "level -1 in row 2 .* Skellam"),
        (Geometric(1, 0.5), [3, 5, 4, 1, 2], "jump of -3 in row 3 .* size 3"),
        (finite_model({2: 1, -2: 1}, 1).basis, [1, 3, 1, 3, 5], "first value, 1"),
        (finite_model({3: 1, 5: 1}, 1).basis, [7, 10, 7, 12, 7], "first value, 7"),
    ],
)
def test_impossible_paths(basis, values, message):
    model, path = TrawlModel(basis, ExpTrawl(1)), EventPath([0, 1, 2.5, 3, 7], values)
    assert model.loglike(path) == -math.inf
    for verb in (model.fit, model.filter, model.smooth):
        with pytest.raises(DataError, match=message):
            verb(path)


def test_a_window_beyond_the_limit_is_refused():
    with pytest.raises(LimitError, match="100,000 states"):
        TrawlModel(Skellam(1e12, 1e12), ExpTrawl(1)).loglike(EventPath([0, 1], [0, 1]))


def test_other_trawls_have_no_online_filter():
    with pytest.raises(ModelError, match=r"Filter\.run"):
        Filter(TrawlModel(Skellam(1, 1), GammaTrawl(1, 1))).start(0)


def test_lists_are_independent_paths(day):
    other = PAPER.simulate(5000, rng=2)
    assert PAPER.loglike([day, other]) == pytest.approx(PAPER.loglike(day) + PAPER.loglike(other))
    assert [len(result.mean) for result in PAPER.smooth([day, other])] == [len(day), len(other)]


def test_kernels_run_where_no_cache_can_be_written():
    code = (
        "import numba.core.caching as caching\n"
        "def refuse(self): raise PermissionError\n"
        "caching._CacheLocator.ensure_cache_path = refuse\n"
        "from trawlkit.engines.exponential.stationary.count_window import log_power\n"
        "print(log_power(1.0, 2.0), type(log_power._cache).__name__)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT, env=os.environ)
    assert done.stdout.split() == ["0.0", "NullCache"], done.stderr


@pytest.mark.parametrize(
    "basis", [Geometric(60, 0.5), NegativeBinomial(40, 0.8), FiniteBasis({1: 2, 2: 40, 6: 30})], ids=str
)
def test_the_residuals_of_a_crowded_path_are_those_of_the_filter(basis, monkeypatch):
    model = TrawlModel(basis, ExpTrawl(1))
    path = model.simulate(2, rng=0)
    found = crowded_residuals(Dynamics(model), path)
    monkeypatch.setattr("trawlkit.engines.exponential.stationary.crowded._CROWD", 10**9)
    assert found == pytest.approx(model.filter(path).resid.to_numpy(), abs=1e-9)
