import math

import attrs
import numpy as np
import pytest

from tests.support import NoScale, PowerLaw, RestatedGeometric, Weibull
from trawlkit import (
    ExpTrawl,
    FiniteBasis,
    GammaTrawl,
    Geometric,
    InverseGaussianTrawl,
    MixedExpTrawl,
    ModelError,
    NegativeBinomial,
    Poisson,
    Skellam,
    TrawlModel,
    TwoSided,
)
from trawlkit.testing import check_basis, check_trawl


def altered(cls, **members):
    return attrs.frozen(type("Faulty", (cls,), members))


@pytest.mark.parametrize(
    "basis",
    [
        *(Poisson(2), Skellam(1, 0.3), FiniteBasis({-3: 0.2, 1: 1, 7: 0.1}), Geometric(2, 0.2)),
        *(NegativeBinomial(2, 0.8), TwoSided(Geometric(1, 0.5), PowerLaw(1, 2))),
        *(PowerLaw(1, 2), RestatedGeometric(1, 0.3), NoScale(0.5)),
        altered(PowerLaw, size_range=(1, math.inf))(1, 4.5),
    ],
    ids=repr,
)
def test_sound_bases_pass(basis):
    assert check_basis(basis) is None


@pytest.mark.parametrize(
    "trawl",
    [
        *(ExpTrawl(2), MixedExpTrawl(0.7, 5, 0.2), GammaTrawl(0.3, 2), GammaTrawl(4, 1e-3)),
        *(InverseGaussianTrawl(1.5, 0.4), Weibull(2, 0.5)),
        altered(Weibull, survival=lambda self, age: 1.0 * (age < self.scale))(3, 1),
    ],
    ids=repr,
)
def test_sound_trawls_pass(trawl):
    assert check_trawl(trawl) is None


FAULTY_RATES = [
    ({"rates": lambda self, sizes: self.scale * (3.0 - sizes)}, r"Faulty\.rates returned -1\.0 for size 4"),
    ({"rates": lambda self, sizes: np.sqrt(2.0 - sizes)}, r"Faulty\.rates returned nan"),
    ({"rates": lambda self, sizes: self.scale}, r"Faulty\.rates returned shape \(\)"),
    ({"rates": lambda self, sizes: 1 / sizes, "size_range": (1, math.inf)}, r"Faulty\.rates gives a total rate of inf"),
    ({"total_rate": lambda self: math.inf}, r"Faulty\.total_rate"),
    ({"size_range": (3, 1)}, r"Faulty\.size_range"),
    ({"size_range": None}, r"Faulty\.size_range"),
]


@pytest.mark.parametrize(("members", "message"), FAULTY_RATES)
def test_faulty_rates_are_named_wherever_they_are_used(members, message):
    faulty, path = altered(PowerLaw, **members), ([0, 1, 2.5, 3], [1, 3, 2, 0])
    model = TrawlModel(faulty(1, 2), ExpTrawl(1))
    for action in (
        lambda: check_basis(model.basis),
        lambda: model.loglike(path),
        lambda: model.simulate(5, rng=0),
        lambda: TrawlModel(faulty(), ExpTrawl()).fit(path),
    ):
        with pytest.raises(ModelError, match=message):
            action()


@pytest.mark.parametrize(
    ("method", "wrong"),
    [
        ("total_rate", lambda self: 1.5),
        ("moment", lambda self, order: 1.0),
        ("draw_sizes", lambda self, count, rng: rng.integers(1, 9, count)),
        ("maximise", lambda self, sizes, counts, exposure, fixed=(): self),
        ("gradient", lambda self, sizes, counts, exposure: {"scale": 0.0, "power": 0.0}),
        ("log_probabilities", lambda self, values, areas: np.zeros((len(areas), len(values)))),
    ],
)
def test_wrong_closed_forms_of_a_basis_are_named(method, wrong):
    with pytest.raises(ModelError, match=rf"Faulty\.{method}"):
        check_basis(altered(PowerLaw, **{method: wrong})(1, 2))


@pytest.mark.parametrize(
    ("method", "wrong"),
    [
        ("survival", lambda self, age: 0.9 * np.exp(-age)),
        ("survival", lambda self, age: np.exp(-age) * (1 + np.cos(9 * age)) / 2),
        ("survival", lambda self, age: 1 - age),
        ("survival", lambda self, age: 1 / (1 + age)),
        ("survival", lambda self, age: 1.0),
        ("overlap", lambda self, lag: np.exp(-lag)),
        ("draw_lifetimes", lambda self, count, rng: rng.exponential(1, count)),
        ("draw_remaining", lambda self, count, rng: self.draw_lifetimes(count, rng)),
    ],
)
def test_faulty_trawls_are_named(method, wrong):
    with pytest.raises(ModelError, match=rf"Faulty\.{method}"):
        check_trawl(altered(Weibull, **{method: wrong})(2, 0.5))
