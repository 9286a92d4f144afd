"""The area that two trawls share."""

import itertools

import numpy as np
import pytest

from trawlkit import ExpTrawl, GammaTrawl, LogNormalTrawl, WeibullTrawl
from trawlkit.trawls.base import shared_areas

TRAWLS = [ExpTrawl(0.5), GammaTrawl(2.5, 3), LogNormalTrawl(1.5, 0.3), WeibullTrawl(1, 0.6)]


@pytest.mark.parametrize(("earlier", "later"), list(itertools.product(TRAWLS, repeat=2)), ids=lambda trawl: trawl.name)
def test_it_is_the_integral_of_the_lower_curve(earlier, later):
    lags = np.array([0, 0.3, 1, 6])
    logs = np.linspace(-22, 12, 100_001)
    ages = np.exp(logs)
    lower = [np.minimum(earlier.survival(ages), later.survival(ages + lag)) for lag in lags]
    assert shared_areas(earlier, later, lags) == pytest.approx(lower @ ages * (logs[1] - logs[0]), rel=1e-6, abs=1e-9)
