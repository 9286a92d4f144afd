import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import trawlkit
from tests.support import PAPER, ROOT, real, real_trades, shared
from trawlkit import (
    EventPath,
    ExpTrawl,
    FiniteBasis,
    FleetingPriceModel,
    GammaTrawl,
    Geometric,
    NegativeBinomial,
    Poisson,
    SampledSeries,
    Skellam,
    TrawlModel,
    load_results,
)
from trawlkit.cli import main

SIMULATE = "simulate -p nu_plus=0.0126 -p nu_minus=0.0111 -p phi=0.034 --duration 75600 --seed 1"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch, day):
    monkeypatch.chdir(tmp_path)
    day.to_series().to_csv("day.csv")


def run(command, *more, stdin=None, status=0):
    result = CliRunner().invoke(main, [*command.split(), *map(str, more)], input=stdin, catch_exceptions=False)
    assert result.exit_code == status, result.stderr
    return result


def assert_gives(output, results):
    found = json.loads(output.stdout)
    assert found["converged"] is True
    assert found["llf"] == pytest.approx(results.llf, rel=1e-9)
    assert found["params"] == pytest.approx(results.params.to_dict(), rel=1e-5)
    assert found["bse"] == pytest.approx(results.bse.to_dict(), rel=1e-3)


def test_simulate_pipes_into_fit(day_fit):
    assert_gives(run("fit - --json", stdin=run(SIMULATE).stdout), day_fit)


def test_simulate_writes_counts_snapshots_and_prices(day):
    table = pd.read_csv(io.StringIO(run(SIMULATE + " --counts").stdout))
    assert table["count[1]"][:-1].tolist() == day.counts[1].tolist()
    run(SIMULATE + " --dt 60 -o grid.csv")
    assert trawlkit.read_series("grid.csv") == day.sample(60)
    prices = run("simulate --model fleeting --basis finite -p nu[2]=1 -p phi=1 -p b=0.5 --duration 50 --seed 0").stdout
    assert set(pd.read_csv(io.StringIO(prices))["value"].diff().dropna()) == {-2, 0, 2}


@pytest.mark.parametrize(
    ("truth", "dt"),
    [
        (PAPER, None),
        (TrawlModel(Poisson(0.1), ExpTrawl(0.05)), None),
        (TrawlModel(Geometric(0.1, 0.5), ExpTrawl(0.05)), None),
        (TrawlModel(FiniteBasis({1: 0.05, -1: 0.05, 2: 0.02, -2: 0.02}), ExpTrawl(0.05)), None),
        (FleetingPriceModel(Skellam(0.05, 0.05), ExpTrawl(0.5), 0.4), None),
        (TrawlModel(Poisson(0.1), ExpTrawl(0.05)), 10),
        (TrawlModel(NegativeBinomial(0.5, 0.6), GammaTrawl(1.5, 10)), 2),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_fit_picks_the_model_and_says_why(truth, dt):
    path = truth.simulate(20_000, rng=0)
    (path.sample(dt) if dt else path).to_series().to_csv("data.csv")
    output = run("fit data.csv").stdout
    assert truth.name in output
    assert f"Chose {truth.basis.name}, because" in output


def test_a_saved_fit_smooths_and_forecasts():
    run("fit day.csv --basis Skellam --trawl ExpTrawl --fix phi=0.03 --robust --save day.trawl --report day.html")
    results = load_results("day.trawl")
    assert (results.params["phi"], results.cov_type) == (0.03, "sandwich")
    with open("day.html") as page:
        assert results.model.name in page.read()
    for flag, hidden in (("", results.smooth()), ("--filtered", results.filter())):
        run(f"smooth day.trawl -o counts.csv {flag}")
        np.testing.assert_allclose(pd.read_csv("counts.csv")["mean[-1]"], hidden.mean[-1], atol=1e-12)
    table = pd.read_csv(io.StringIO(run("forecast day.trawl --horizon 10 --horizon 60").stdout))
    np.testing.assert_allclose(table["mean"], results.forecast([10, 60]).mean)
    assert (
        pd.read_csv(io.StringIO(run("forecast day.csv --pmf").stdout), index_col=0).sum().round(9).tolist() == [1] * 4
    )


def test_forecast_by_steps_names_its_dates():
    counts = TrawlModel(Poisson(5), ExpTrawl(0.5)).simulate(99, rng=0).sample(1).values
    weekly = pd.Series(counts, pd.date_range("2023-01-02", periods=100, freq="7D", name="date"), name="count")
    weekly.to_csv("weekly.csv")
    assert "--steps 4" in run("forecast weekly.csv --horizon 4").stderr
    row = pd.read_csv(io.StringIO(run("forecast weekly.csv --basis poisson --trawl exp --steps 4").stdout)).iloc[0]
    expected = TrawlModel(Poisson(), ExpTrawl()).fit(weekly).forecast("28D").mean
    assert (row["time"], row["mean"]) == ("2024-12-23", pytest.approx(expected))


def test_compare():
    TrawlModel(NegativeBinomial(2, 0.6), ExpTrawl(0.5)).simulate(2000, rng=0).sample(1).to_series().to_csv("grid.csv")
    ranking = json.loads(run("compare grid.csv --basis poisson --basis negbin --trawl exp --json").stdout)
    assert list(ranking) == ["TrawlModel(NegativeBinomial, ExpTrawl)", "TrawlModel(Poisson, ExpTrawl)"]
    assert run("compare grid.csv").stdout.count("TrawlModel") == 6


def test_a_boundary_is_a_warning_and_valid_json():
    TrawlModel(Poisson(1), ExpTrawl(1)).simulate(200, rng=0).to_series().to_csv("unit.csv")
    result = run("fit unit.csv --basis geometric --json")
    assert json.loads(result.stdout)["bse"]["eta"] is None
    assert result.stderr.startswith("Warning: On the boundary")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit absent.csv", "absent.csv: No such file"),
        ("fit .", "Is a directory"),
        ("fit day.csv --value spread", "--value 'spread' matches no columns"),
        ("fit day.csv --basis poisson", "--basis skellam"),
        ("fit day.csv --trawl gamma --method em", "--method mcem"),
        ("fit day.csv --tick 0.3", "not a multiple"),
        ("fit day.csv --time-unit eons", "Unknown time_unit"),
        ("fit day.csv --fix psi=1", "no parameter 'psi'"),
        ("fit day.csv --report nowhere/page.html", "does not exist"),
        ("forecast day.csv --horizon soon", "horizon"),
        ("simulate --duration 5 -p phi=1", "needs nu_plus, nu_minus"),
    ],
)
def test_errors_are_one_message(command, message):
    result = run(command, status=1)
    assert (result.stdout, result.stderr.count("\n")) == ("", 1)
    assert message in result.stderr


@pytest.mark.parametrize(
    "command", ["fit day.csv --save day.csv", "smooth day.csv -o ./day.csv", "fit day.csv --fix phi"]
)
def test_misuse_changes_nothing(command, day):
    run(command, status=2)
    assert len(pd.read_csv("day.csv")) == len(day)


def test_help_and_version_do_not_import_the_library():
    command = [sys.executable, "-X", "importtime", "-m", "trawlkit"]
    for arguments, expected in ((["--version"], trawlkit.__version__), (["fit", "--help"], "--time-unit")):
        done = subprocess.run(command + arguments, capture_output=True, text=True, cwd=ROOT, check=True)
        assert expected in done.stdout
        assert "numpy" not in done.stderr


def orders():
    rows = real("amzn_orders.csv")
    return EventPath.from_intervals(rows["placed"], rows["removed"], rows["lots"])


@pytest.mark.filterwarnings("ignore:The fitted trawl has long memory")
@pytest.mark.parametrize(
    ("arguments", "model", "data"),
    [
        ("amzn_order_imbalance.csv", TrawlModel(Skellam(), ExpTrawl()), lambda: real("amzn_order_imbalance.csv")),
        ("amzn_lot_imbalance.csv", TrawlModel(FiniteBasis(), ExpTrawl()), lambda: real("amzn_lot_imbalance.csv")),
        ("amzn_orders.csv", TrawlModel(Geometric(), ExpTrawl()), orders),
        (
            "amzn_order_truth.csv --value sells",
            TrawlModel(Poisson(), ExpTrawl()),
            lambda: real("amzn_order_truth.csv")[["time", "sells"]],
        ),
        (
            "amzn_spread.csv",
            TrawlModel(NegativeBinomial(), GammaTrawl()),
            lambda: EventPath(*real("amzn_spread.csv").T.to_numpy()).sample(5),
        ),
        (
            "es_trades.csv.gz --tick 0.25 --ties last",
            FleetingPriceModel(FiniteBasis(), ExpTrawl()),
            lambda: real_trades("last"),
        ),
        (
            "agilent_spread_5s.csv --time-unit minutes",
            TrawlModel(NegativeBinomial(), GammaTrawl()),
            lambda: SampledSeries(real("agilent_spread_5s.csv")["spread"], 5 / 60),
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_real_files_give_the_librarys_numbers(arguments, model, data):
    file, *options = arguments.split()
    assert_gives(run("fit --json", shared(f"data/{file}"), *options), model.fit(data()))
