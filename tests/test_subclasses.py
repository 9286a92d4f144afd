"""A user's basis, trawl or activity does all that a built-in does."""

import ast
import math
import sys

import attrs
import numpy as np
import pytest
from click.testing import CliRunner
from scipy.special import zeta

import trawlkit
from tests.support import ROOT, PowerLaw
from trawlkit import (
    ExpTrawl,
    GammaTrawl,
    Geometric,
    LevyBasis,
    ModelError,
    MultivariateTrawlModel,
    NegativeBinomial,
    Poisson,
    Skellam,
    Trawl,
    TrawlModel,
    Varying,
    parameter,
    select_model,
)
from trawlkit.cli import main
from trawlkit.engines.multivariate import CrossLaw, CrossPairs
from trawlkit.testing import check_basis


@attrs.frozen
class Lots(Geometric):
    def shared_parameter(self):
        return "total"

    def with_dispersion(self, factor):
        eta = 1 / (1 + factor * (1 / self.eta - 1))
        return Lots(self.total / self.eta * eta, eta)


@attrs.frozen
class Zipf(LevyBasis):
    scale: float | None = parameter(lower=0)
    power: float | None = parameter(lower=1, upper=2)
    size_range = (1, math.inf)

    def rates(self, sizes):
        return self.scale * (1.0 * sizes) ** -self.power

    def total_rate(self):
        return self.moment(0)

    def moment(self, order):
        return math.inf if order else self.scale * zeta(self.power)


def test_no_code_tests_for_a_built_in_type():
    parts = [getattr(trawlkit, name) for name in trawlkit.__all__]
    built_in = {one.__name__ for one in parts if isinstance(one, type) and issubclass(one, LevyBasis | Trawl)}
    built_in -= {"LevyBasis", "Trawl"}
    for file in (ROOT / "trawlkit").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            is_call = isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("isinstance", "issubclass")
            if (is_call or isinstance(node, ast.Compare)) and file.parent.name not in ("bases", "trawls"):
                assert not built_in & {getattr(inner, "id", "") for inner in ast.walk(node)}, (file, node.lineno)


def test_the_command_fits_saves_and_opens_a_subclass(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    source = "import attrs, trawlkit\n@attrs.frozen\nclass Own(trawlkit.{}): pass\n"
    (tmp_path / "own_sizes.py").write_text(source.format("Poisson"))
    (tmp_path / "own_rates.py").write_text(source.format("Shocks"))
    parts = "--basis own_sizes:Own"

    def run(line):
        return CliRunner().invoke(main, line.split())

    assert run(f"simulate {parts} -p nu=2 -p phi=1 --duration 200 --dt 1 --seed 1 -o a.csv").exit_code == 0
    assert "TrawlModel(Own, ExpTrawl)" in run(f"fit a.csv {parts} --trawl exp --save a.trawl").output
    assert "--basis MODULE:Own" in run("forecast a.trawl").output
    assert run(f"forecast a.trawl {parts}").stdout == run("forecast a.csv --basis poisson --trawl exp").stdout
    assert "arrivals.variance" in run("fit a.csv --basis poisson --arrivals own_rates.py:Own").output
    assert "subclass of Trawl" in run("fit a.csv --trawl own_sizes:Own").output
    assert "could not import absent" in run("fit a.csv --basis absent:Own").output


def test_a_search_keeps_to_the_candidates_and_finds_a_subclass():
    path = TrawlModel(PowerLaw(2, 0.5), ExpTrawl(1)).simulate(60, rng=1)
    results = select_model(path, bases=[Poisson(), Geometric(), PowerLaw()], trawls=[ExpTrawl()])
    assert results.model.name == "TrawlModel(PowerLaw, ExpTrawl)"
    counts = TrawlModel(Poisson(2), ExpTrawl(1)).simulate(200, rng=1, dt=1)
    tried = " ".join(select_model(counts, bases=[Skellam(), Poisson()], trawls=[GammaTrawl(), ExpTrawl()]).search.index)
    assert "GammaTrawl" in tried
    assert not any(name in tried for name in ("NegativeBinomial", "Geometric", "Weibull"))
    with pytest.raises(ModelError, match="takes a list"):
        select_model(counts, bases=[Poisson])


def test_a_subclass_varies_in_dispersion():
    check_basis(Lots(2, 0.5))
    check_basis(NegativeBinomial(2, 0.5))
    truth = TrawlModel(Lots(1, 0.5), ExpTrawl(1), arrivals=Varying("dispersion", dispersion_variance=0.5))
    table = truth.simulate(1500, rng=1, dt=1, series=150).to_wide()
    excess = np.log(table.var() / table.mean() - 1)
    assert (excess.mean(), excess.var()) == pytest.approx((math.log(2), 0.5), abs=0.18)
    panel = truth.simulate(40, rng=1, dt=1, series=60)
    results = TrawlModel(Lots(), ExpTrawl()).fit(panel, varying="dispersion")
    intervals = results.conf_int(0.003)
    assert all(lower < truth.params[name] < upper for name, (lower, upper) in intervals.iterrows())


def test_a_subclass_is_a_margin():
    margins = {"a": TrawlModel(Lots(2, 0.5), ExpTrawl(0.5)), "b": TrawlModel(Poisson(1.5), ExpTrawl(1))}
    truth = MultivariateTrawlModel(margins, common=1)
    data = truth.simulate(20_000, rng=1)
    law = CrossLaw(truth, ("a", "b"), truth.shared_areas("a", "b", np.zeros(1)), (90, 20))
    first, second = np.indices((91, 21)).reshape(2, -1)
    chances = np.exp(law.log_probabilities(0, CrossPairs.of(first, second)))
    assert chances.sum() == pytest.approx(1)
    assert chances @ (first * second) - 8 * 1.5 == pytest.approx(2)
    assert data.cov().loc["a", "b"] == pytest.approx(2, abs=0.2)
    results = truth.fit(data.iloc[:1500], lags=2)
    assert abs(results.params["common"] - 1) < 3 * results.bse["common"]


def test_false_promises_are_caught():
    @attrs.frozen
    class Wrong(Geometric):
        def with_dispersion(self, factor):
            return self

    @attrs.frozen
    class Unshared(Geometric):
        def shared_parameter(self):
            return "eta"

    for basis, method in ((Wrong(2, 0.5), "with_dispersion"), (Unshared(2, 0.5), "shared_parameter")):
        with pytest.raises(ModelError, match=method):
            check_basis(basis)


@pytest.mark.slow
def test_an_infinite_mean_is_named_by_the_methods_that_need_one():
    counts = [0, 1, 1, 0, 3, 3, 0, 0, 1, 25, 26, 1, 0, 2, 2, 1, 0, 0, 7, 1] * 3
    model = TrawlModel(Zipf(), ExpTrawl())
    for method in ("moments", "approximate"):
        with pytest.raises(ModelError, match="needs a finite mean"):
            model.fit(counts, method)
    results = model.fit(counts, fixed={"power": 1.9}, lags=2)
    assert results.converged
    with pytest.raises(ModelError, match="needs a finite mean"):
        results.forecast(steps=1)
    with pytest.warns(UserWarning, match="not corrected by simulation"):
        assert any("needs a finite mean" in note for note in results.summary().notes)
