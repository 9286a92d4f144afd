"""Fits that are given up, and the remedies that they name."""

import itertools
import math
import warnings
from types import SimpleNamespace

import numpy as np
import pytest

from tests.support import PAPER, bouncing_price
from trawlkit import ExpTrawl, FiniteBasis, FleetingPriceModel, Geometric, LimitError, ModelError, TrawlModel, TwoSided
from trawlkit.common import deadline
from trawlkit.common.errors import message_of
from trawlkit.data.coerce import as_dataset
from trawlkit.data.screening import sizes_wander


@pytest.fixture
def no_work(monkeypatch):
    for name in ("_CELLS", "_CELLS_PER_JUMP"):
        monkeypatch.setattr(f"trawlkit.estimation.methods.{name}", 1e-12)


def test_only_data_that_no_basis_explains_wander():
    basis = FiniteBasis({1: 1, -1: 0.5, 2: 0.3, -3: 0.4})
    for model in (TrawlModel(basis, ExpTrawl(0.3)), FleetingPriceModel(basis, ExpTrawl(0.3), 0.2)):
        assert not any(sizes_wander(as_dataset(model.simulate(300, rng=seed))) for seed in range(100))
    assert sizes_wander(as_dataset(bouncing_price(2000)))


@pytest.mark.usefixtures("no_work")
def test_a_hopeless_fit_is_given_up_and_no_other(day):
    counts = np.arange(500.0), np.random.default_rng(0).poisson(20, 500)
    with pytest.raises(LimitError, match="wander instead of cancelling") as caught:
        TrawlModel(FiniteBasis(), ExpTrawl()).fit(counts, kind="events")
    assert ("kind", "sampled") in caught.value.options
    assert PAPER.fit(day).converged


@pytest.mark.usefixtures("no_work")
@pytest.mark.filterwarnings("ignore::trawlkit.BoundaryWarning")
def test_the_remedy_for_a_bouncing_price_works():
    model, path = FleetingPriceModel(TwoSided(Geometric(), Geometric()), ExpTrawl()), bouncing_price(600)
    with pytest.raises(LimitError) as caught:
        model.fit(path)
    assert "--fix phi=0.8" in message_of(caught.value).in_flags
    assert dict(caught.value.options)["time_limit"] == math.inf
    assert model.fit(path, fixed=dict(caught.value.options)["fixed"], time_limit=math.inf).converged


def test_a_limit_that_is_asked_for(day):
    with pytest.raises(LimitError, match="within 1e-09 seconds"):
        PAPER.fit(day, time_limit=1e-9)
    with pytest.raises(ModelError, match="positive number of seconds"):
        PAPER.fit(day, time_limit="2min")


def test_each_deadline_ends_its_own_block():
    with deadline.within(-1) as outer:
        with deadline.within(100) as inner:
            deadline.check()
        pytest.fail("the inner block caught the outer deadline")
    assert (outer.has_passed, inner.has_passed) == (True, False)
    deadline.check()


def test_which_fits_are_hopeless_does_not_depend_on_the_clock(monkeypatch):
    model, path = FleetingPriceModel(FiniteBasis(), ExpTrawl()), bouncing_price(600)
    looks = itertools.count()
    monkeypatch.setattr(deadline, "time", SimpleNamespace(monotonic=lambda: 1000.0 * next(looks)))
    with warnings.catch_warnings(action="ignore"):
        assert model.fit(path).converged
