import pytest

from tests.engines.counts.support import EPIDEMIC, unset


@pytest.fixture(scope="session")
def epidemic():
    return unset(EPIDEMIC).fit(EPIDEMIC.simulate(1500, rng=0, dt=1), rng=1, precision=0.1)
