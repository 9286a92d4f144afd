"""Wide files with a bad cell, and the files of exposures, neighbours and future rows, as people save them."""

import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.support import run_command
from trawlkit import ExpTrawl, Poisson, TrawlModel
from trawlkit.data.reading.companions import read_exposures, read_neighbours

PLAIN = ["--basis", "poisson", "--trawl", "exp"]
SIZES = pd.Series([1000.0, 4000.0, 9000.0], pd.Index(["a", "b", "c"], name="site"), name="pop")
COUNTS = TrawlModel(Poisson(0.002), ExpTrawl(1)).simulate(59, rng=0, dt=1, series=SIZES.index, exposure=SIZES)
COUNTS = COUNTS.to_wide().astype(int).set_axis(pd.date_range("2024-01-01", periods=60, name="date"))
SAVINGS = {
    "plain": lambda text: text.encode(),
    "title": lambda text: ("Made on Monday\n\n" + text).encode(),
    "sep line": lambda text: ("sep=;\n" + text.replace(",", ";")).encode(),
    "trailing separators": lambda text: text.replace("\n", ",,\r\n").encode("utf-8-sig"),
    "padded title": lambda text: ("Sizes,,,,\n" + text.replace("\n", ",\n") + ",,,,\n").encode(),
    "unicode text": lambda text: text.replace(",", "\t").encode("utf-16"),
}


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    COUNTS.to_csv("wide.csv")
    SIZES.to_csv("sizes.csv")


@pytest.mark.parametrize("corner", ["site", None])
@pytest.mark.parametrize("keys", [["a", "b", "c"], ["007", "042", "100"], ["8336", "x", "9162"]])
@pytest.mark.parametrize("saved", SAVINGS.values(), ids=SAVINGS)
def test_keyed_files_are_read_as_the_main_file_is(saved, keys, corner):
    index = pd.Index(keys, name=corner)
    weights = pd.DataFrame([[0, 1, 0], [1, 0, 2], [0, 3, 0]], index, keys)
    Path("side.csv").write_bytes(saved(weights.to_csv(lineterminator="\n")))
    assert read_neighbours("side.csv", {}).to_dict() == weights.to_dict()
    sizes = SIZES.set_axis(index).astype(int)
    Path("side.csv").write_bytes(saved(sizes.to_csv(lineterminator="\n")))
    assert read_exposures("side.csv", None, {}).to_dict() == sizes.to_dict()


def test_exposures_may_have_names_row_numbers_years_or_no_header():
    SIZES.reset_index().assign(name=["Ayr", "Bath", "Cork"]).to_csv("named.csv")
    SIZES.to_csv("bare.csv", header=False)
    pd.DataFrame({2020: [1, 2, 2], 2021: SIZES}).to_csv("years.csv")
    SIZES.reset_index()[["pop", "site"]].to_csv("turned.csv", index=False)
    for file, column in (("named.csv", None), ("turned.csv", None), ("bare.csv", None), ("years.csv", "2021")):
        assert read_exposures(file, column, {}).to_dict() == SIZES.to_dict()


def test_a_keyed_file_takes_an_option_of_the_main_file_only_where_it_needs_one():
    Path("side.csv").write_bytes("site;pop\nŁódź;1.500\nb;2.250\n".encode("cp1250"))
    options = {"decimal": ",", "encoding": "cp1250", "sep": "|"}
    assert read_exposures("side.csv", None, options).to_dict() == {"Łódź": 1500, "b": 2250}


@pytest.mark.parametrize(
    ("rows", "said"), [("a,1\nb,\nc,3", "Line 3 has no value"), ("a,about 1\nb,2\nc,3", "Line 2 has 'about 1'")]
)
def test_a_bad_exposure_is_named(rows, said):
    Path("sizes.csv").write_text(f"site,pop\n{rows}\n")
    error = run_command("fit", "wide.csv", "--exposure", "sizes.csv", *PLAIN, status=1).stderr
    assert f"sizes.csv: {said} in column 'pop'" in error


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda frame: frame.mask(np.eye(60, 3, -5, dtype=bool), "#DIV/0!"), "Line 7 has '#DIV/0!' in column 'a'"),
        (lambda frame: frame.assign(note="ok"), "Line 2 has 'ok' in column 'note'"),
        (lambda frame: pd.concat([frame, frame.sum().to_frame("Total").T]), "Line 62 has 'Total' in column"),
    ],
)
def test_the_bad_cell_of_a_wide_file_is_named(spoil, said):
    spoil(COUNTS.astype(object).rename(index=lambda day: day.date())).to_csv("wide.csv", index_label="date")
    assert said in run_command("forecast", "wide.csv", status=1).stderr


@pytest.mark.parametrize("saved", SAVINGS.values(), ids=SAVINGS)
def test_a_future_exposure_is_used_though_the_past_one_was_steady(saved):
    future = SIZES.rename("exposure").rename_axis("series").mul([1, 2, 1]).reset_index().assign(date="2024-03-01")
    Path("future.csv").write_bytes(saved(future.to_csv(index=False, lineterminator="\n")))
    options = ["wide.csv", "--exposure", "sizes.csv", *PLAIN, "--time-unit", "days"]
    params = json.loads(run_command("fit", *options, "--json").stdout)["params"]
    table = pd.read_csv(io.StringIO(run_command("forecast", *options, "--steps", 1, "--future", "future.csv").stdout))
    keep = np.exp(-params["phi"])
    expected = keep * COUNTS.iloc[-1].to_numpy() + (1 - keep) * params["nu"] / params["phi"] * future["exposure"]
    assert table["mean"].tolist() == pytest.approx(expected.tolist())


def test_marks_and_sums_reach_the_reader():
    Path("lines.csv").write_text("day,n\n" + "".join(f"{day},<5\n{day},{day % 7}\n" for day in range(40)))
    fit = json.loads(run_command("fit", "lines.csv", "--replace", "<5=3", "--ties", "sum", "--json", *PLAIN).stdout)
    assert (fit["nobs"], fit["source"]["used"]) == (40, 80)


@pytest.mark.slow
def test_a_key_that_standard_output_cannot_encode_is_kept():
    COUNTS.rename(columns={"a": "Łódź"}).to_csv("wide.csv")
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}

    def printed(*arguments):
        command = [sys.executable, "-m", "trawlkit", *arguments, "wide.csv", *PLAIN]
        return subprocess.run(command, env=environment, capture_output=True, check=True).stdout

    assert "\nŁódź," in printed("forecast").decode()
    assert b"\\u0141" in printed("fit", "--each")
