"""The hidden counts of the approximate filter."""

import numpy as np
import pytest

from tests.engines.counts.support import LUMPY, every_model, held, with_gaps
from trawlkit import ExpTrawl, Poisson, TrawlModel


@every_model
@pytest.mark.parametrize("verb", ["filter", "smooth"])
def test_the_hidden_counts_add_up_to_each_value(model, verb):
    values = with_gaps(model.simulate(40, rng=0, dt=1).values)
    hidden = getattr(held(model, values), verb)()
    totals = hidden.mean @ hidden.mean.columns
    assert totals[~np.isnan(values)].to_numpy() == pytest.approx(values[~np.isnan(values)], rel=2e-3)
    assert (totals > 0)[np.isnan(values)].all()
    assert not hidden.error.any(axis=None)
    law = hidden.pmf(1, 10.0)
    assert law @ law.index == pytest.approx(hidden.mean[1].iloc[10], abs=0.1)


def test_the_first_hidden_counts_are_exact():
    """Given their total, the counts under `NegativeBinomial` follow Ewens's sampling formula."""
    hidden = held(LUMPY, [3, 2]).filter()
    shape = 1 / 0.4
    ways = np.array([shape**3, 3 * shape**2, 2 * shape]) / (shape * (shape + 1) * (shape + 2))
    counts = np.array([[3, 0, 0], [1, 1, 0], [0, 0, 1]])
    assert hidden.mean.iloc[0].to_numpy() == pytest.approx(ways @ counts, rel=1e-6)


def test_the_hidden_counts_follow_the_truth_and_their_variances_are_honest():
    path = LUMPY.simulate(1500, rng=0)
    series = path.sample(1)
    truth = path.counts[1].to_numpy()[path.rows_at(series.times)]
    for hidden in (held(LUMPY, series).filter(), held(LUMPY, series).smooth()):
        squared_error = np.mean((hidden.mean[1] - truth) ** 2)
        assert squared_error < 0.9 * truth.var()
        assert hidden.var[1].mean() == pytest.approx(squared_error, rel=0.3)


def test_the_smoother_fills_a_gap_from_both_sides():
    model = TrawlModel(Poisson(20), ExpTrawl(0.3))
    values = [60, np.nan, 90]
    exact = model.smooth(values)
    found = model.smooth(values, method="approximate")
    assert found.mean[1].tolist() == pytest.approx(exact.mean[1].tolist(), rel=0.01)
    assert model.filter(values, method="approximate").var[1].tolist() == pytest.approx(
        model.filter(values).var[1].tolist()
    )
