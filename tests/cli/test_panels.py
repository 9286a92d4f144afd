"""The command on many series."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from tests.support import run_command, shared
from trawlkit import ExpTrawl, NetworkFeedback, Panel, Poisson, TrawlModel
from trawlkit.cli import main

KEYS = ["007", "042", "100", "999"]
SIZES = pd.Series([1.0, 4.0, 9.0, 2.0], pd.Index(KEYS, name="unit"), name="population")
WEIGHTS = pd.DataFrame(np.eye(4, k=1) + np.eye(4, k=-1), SIZES.index, KEYS)
TRUTH = TrawlModel(Poisson(0.5), ExpTrawl(1), arrivals=NetworkFeedback(WEIGHTS, 0.5, 0.3, 0.4))
COUNTS = TRUTH.simulate(199, rng=0, dt=1, exposure=SIZES).to_wide().astype(int)
COUNTS.index = pd.date_range("2024-01-01", periods=200, name="ds")
PLAIN = ["--basis", "poisson", "--trawl", "exp"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    COUNTS.to_csv("columns.csv")
    COUNTS.T.rename(columns=lambda day: day.date()).to_csv("rows.csv")
    COUNTS.reset_index().melt("ds", var_name="id", value_name="y").to_csv("long.csv", index=False)
    COUNTS.assign(dead=0).reset_index().melt("ds", var_name="id", value_name="y").to_csv("dead.csv", index=False)
    SIZES.to_frame().assign(share=SIZES / 16).to_csv("sizes.csv")
    WEIGHTS.to_csv("weights.csv")
    WEIGHTS.where(WEIGHTS < 0, np.abs(np.subtract.outer(range(4), range(4)))).to_csv("orders.csv")


def table_of(*arguments):
    return pd.read_csv(io.StringIO(run_command(*arguments).stdout), dtype={"series": str})


def params_of(*arguments):
    return json.loads(run_command("fit", *arguments, "--json").stdout)["params"]


@pytest.mark.parametrize(
    "source", [["columns.csv"], ["rows.csv"], ["long.csv", "--split", "id"]], ids=lambda own: own[0]
)
def test_each_layout_gives_the_table_of_the_library(source):
    results = TrawlModel(Poisson(), ExpTrawl()).fit(Panel.from_wide(COUNTS), varying="level")
    expected = results.forecast_table([2], [0.9], cumulative=True)
    table = table_of("forecast", *source, *PLAIN, "--varying", "level", "--steps", 2, "--quantile", 0.9, "--cumulative")
    assert table[["series", "step", "0.9"]].to_dict() == expected[["series", "step", "0.9"]].to_dict()
    assert table["mean"].tolist() == pytest.approx(expected["mean"].tolist())


def test_a_wide_table_is_recognised_even_on_standard_input():
    result = CliRunner().invoke(main, ["forecast", *PLAIN, "--steps", "1"], input=COUNTS.to_csv())
    assert "as a panel of 4 series" in result.stderr
    assert "Warning" not in result.stderr
    alone = table_of("forecast", "long.csv", "--split", "id", *PLAIN, "--steps", 1)
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(result.stdout), dtype={"series": str}), alone, rtol=1e-5)


@pytest.mark.slow
def test_a_forecast_of_keyed_counts_searches_a_panel():
    assert "as a panel" in run_command("forecast", "long.csv", "--split", "id").stderr


@pytest.mark.parametrize("source", [["dead.csv", "--split", "id"], ["wide.csv"]], ids=lambda own: own[0])
def test_a_dead_item_gets_a_forecast_near_zero(source):
    COUNTS.assign(dead=0).to_csv("wide.csv")
    means = table_of("forecast", *source, "--each", *PLAIN, "--steps", 1).set_index("series")["mean"]
    assert list(means.index) == [*KEYS, "dead"]
    assert 0 < means["dead"] < 0.01


@pytest.mark.parametrize("links", [["weights.csv"], ["orders.csv", "--neighbour-order", 1]], ids=lambda own: own[0])
def test_weights_and_exposures_come_from_files(links):
    model = TRUTH.with_params(dict.fromkeys(TRUTH.params))
    expected = model.fit(Panel.from_wide(COUNTS, exposure=SIZES)).params.to_dict()
    found = params_of("columns.csv", *PLAIN, "--exposure", "sizes.csv", "--neighbours", *links)
    assert found == pytest.approx(expected, rel=1e-6)


def test_a_saved_panel_forecasts_its_total():
    run_command("fit", "columns.csv", *PLAIN, "--varying", "level", "--save", "fit.trawl", "-o", "levels.csv")
    assert pd.read_csv("levels.csv")["level"].idxmax() == 2
    total = table_of("forecast", "fit.trawl", "--total", "--steps", 3)["mean"].item()
    assert total == pytest.approx(table_of("forecast", "fit.trawl", "--steps", 3)["mean"].sum())


def test_a_panel_takes_its_future_by_key():
    rows = pd.read_csv("long.csv", dtype={"id": str})
    rows.assign(x=(rows["y"] > rows["y"].median()) * 1).to_csv("promo.csv", index=False)
    pd.DataFrame({"id": KEYS[::-1], "ds": "2024-07-19", "x": [0, 0, 0, 1]}).to_csv("future.csv", index=False)
    options = ["--split", "id", "--panel", "--covariate", "x", "--future", "future.csv", "--steps", 1]
    assert table_of("forecast", "promo.csv", *PLAIN, *options).set_index("series")["mean"].idxmax() == "007"


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["fit", "columns.csv", *PLAIN, "--neighbours", "orders.csv"], 0, "say --neighbour-order 1"),
        (["fit", "columns.csv", "--exposure", "population"], 2, "needs a file"),
        (["fit", "columns.csv", "--exposure", "orders.csv"], 2, "Choose one, as in --exposure orders.csv:007"),
        (["fit", "columns.csv", "--each", "--varying", "level"], 2, "--each fits the series apart"),
        (["fit", "columns.csv", "--neighbours", "weights.csv", "--save", "weights.csv"], 2, "would overwrite"),
        (["forecast", "columns.csv", "--exposure", "sizes.csv:share", "-o", "sizes.csv"], 2, "would overwrite"),
        (["forecast", "columns.csv", *PLAIN, "--horizon", "2D"], 2, "take whole --steps"),
        (["forecast", "long.csv", "--split", "id", *PLAIN, "--total"], 2, "--total is for a panel"),
    ],
)
def test_doubtful_requests_are_named(arguments, status, message):
    assert message in run_command(*arguments, status=status).stderr


@pytest.mark.slow
@pytest.mark.parametrize(("name", "series"), [("wide_series", 4), ("wide_dates", 4), ("wide_items", 40)])
def test_the_shared_wide_files(name, series):
    assert len(table_of("forecast", shared(f"cases/forecasting/{name}.csv"), "--steps", 1)) == series
