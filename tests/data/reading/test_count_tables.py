"""Tables of counts as people publish them: each gives the right numbers, or says what is wrong and where."""

import io
import unicodedata

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest

from tests.support import shared
from trawlkit import (
    DataError,
    DataWarning,
    ExpTrawl,
    ModelError,
    Panel,
    SampledSeries,
    Skellam,
    TrawlModel,
    read_panel,
    read_series,
    select_model,
)

DATES = pd.date_range("2024-01-01", periods=40, freq="7D", name="date")
WIDE = pd.DataFrame(np.random.default_rng(0).poisson([3, 8, 12], (40, 3)), DATES, ["north", "south", "west"])
LONG = WIDE.reset_index().melt("date", var_name="site", value_name="n")
IS_SMALL = LONG["n"] < 5


def file_of(frame, **options):
    return io.BytesIO(frame.to_csv(**{"index": frame.index.name is not None} | options).encode())


def marked(frame, mark):
    return frame.astype(object).mask(frame < 5, mark)


def long_with(mark):
    return LONG.assign(n=marked(LONG["n"], mark))


READERS = {
    "long file": lambda mark, **options: read_panel(file_of(long_with(mark)), "site", **options),
    "wide file": lambda mark, **options: read_panel(file_of(marked(WIDE, mark)), **options),
    "file of rows": lambda mark, **options: read_panel(file_of(marked(WIDE, mark).T.rename_axis("site")), **options),
    "long table": lambda mark, **options: Panel.from_long(long_with(mark), "site", "date", "n", **options),
    "wide table": lambda mark, **options: Panel.from_wide(marked(WIDE, mark), **options),
    "series": lambda mark, **options: Panel.from_series(dict(marked(WIDE, mark).items()), **options),
}


@pytest.mark.parametrize("mark", [-99, "<5", "*"])
@pytest.mark.parametrize("read", READERS.values(), ids=READERS)
def test_a_mark_is_refused_by_name_and_its_remedies_work(read, mark):
    with pytest.raises(DataError) as refusal:
        read(mark)
    assert str(mark) in str(refusal.value)
    assert {"replace", "missing"} <= dict(refusal.value.options).keys()
    assert np.array_equal(read(mark, replace={mark: 2}).to_wide(), WIDE.mask(WIDE < 5, 2))
    if mark != "<5":
        assert read(mark, missing=mark).nobs == (~IS_SMALL).sum()


def test_missing_says_that_it_biases_small_series():
    with pytest.warns(DataWarning, match="biases the small series upwards"):
        READERS["long file"]("<5", missing="<5")
    assert "upwards" in " ".join(READERS["long file"](-99, missing=[-99]).source.remarks)


def test_a_column_that_opens_with_hundreds_of_marks_is_still_the_values():
    rows = pd.DataFrame({"day": range(700), "n": ["withheld"] * 450 + list(range(5, 255))})
    assert read_series(file_of(rows), replace={"withheld": 2}).values[[0, 449, 450]].tolist() == [2, 2, 5]
    assert read_series(io.BytesIO(b"n\n<5\n<5\n7\n8\n6\n"), replace={"<5": 3}).values.tolist() == [3, 3, 7, 8, 6]


@pytest.mark.parametrize("code", [-99, -9, -1, 9999])
def test_a_code_in_one_series_is_refused_unless_it_is_kept(code):
    values = np.random.default_rng(1).poisson(9, 80)
    values[::7] = code
    rows = pd.DataFrame({"day": range(80), "n": values})
    with pytest.raises(DataError, match=f"{code}, in 12 rows and first in line 2"):
        read_series(file_of(rows))
    assert read_series(file_of(rows), strays="keep").values[0] == code


def test_a_code_in_memory_is_not_taken_for_a_second_sign():
    values = marked(WIDE["north"], -99).astype(int)
    with pytest.raises(DataError, match="-99"):
        select_model(values)
    with pytest.warns(DataWarning, match="looks like a code"):
        TrawlModel(Skellam(3, 1), ExpTrawl(1)).fit(values.to_numpy(), fixed={"nu_plus": 9, "nu_minus": 9, "phi": 1})


@pytest.mark.parametrize("rates", [(3, 0.1), (1, 1), (0.05, 0.05), (20, 6)])
def test_a_series_of_both_signs_has_no_code(rates):
    for seed in range(10):
        series = TrawlModel(Skellam(*rates), ExpTrawl(0.5)).simulate(300, rng=seed).sample(1)
        assert np.array_equal(read_series(file_of(series.to_series().astype(int))).values, series.values)


def test_one_return_is_missing_and_many_are_no_counts():
    rows = LONG.copy()
    rows.loc[10, "n"] = -1
    with pytest.warns(DataWarning, match="taken as missing.*'north' at 2024-03-11"):
        panel = read_panel(file_of(rows), "site")
    assert (panel.nobs, panel.source.used) == (119, 119)
    totals = rows.assign(n=rows.groupby("site")["n"].cumsum())
    with pytest.warns(DataWarning, match="taken as missing"):
        assert read_panel(file_of(totals), "site", difference=True).nobs == 116
    with pytest.raises(DataError, match="not negative"):
        Panel.from_wide(WIDE - 6)


def order_lines():
    rng = np.random.default_rng(2)
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.sort(rng.integers(0, 20, 400)), unit="D")
    return pd.DataFrame({"date": days, "item": rng.choice(["a", "b"], 400), "qty": rng.integers(1, 4, 400)})


def test_order_lines_ask_for_a_sum_and_add_up():
    lines = order_lines()
    totals = lines.pivot_table("qty", "date", "item", "sum")
    for refused in (
        lambda: read_series(file_of(lines), split="item"),
        lambda: Panel.from_long(lines, "item", "date", "qty"),
    ):
        with pytest.raises(DataError) as refusal:
            refused()
        assert ("ties", "sum") in refusal.value.options
    shuffled = lines.sample(frac=1, random_state=0)
    for panel in (
        read_panel(file_of(shuffled), "item", ties="sum"),
        Panel.from_long(shuffled, "item", "date", "qty", ties="sum"),
    ):
        assert np.array_equal(panel.to_wide()[["a", "b"]], totals)
    assert read_series(file_of(lines[["date", "qty"]]), ties="sum").values.tolist() == totals.sum(axis=1).tolist()


def test_rows_that_add_up_need_one_value_of_each_covariate():
    lines = order_lines().assign(price=np.arange(400.0))
    with pytest.raises(DataError, match="covariate"):
        Panel.from_long(lines, "item", "date", "qty", covariates=["price"], ties="sum")
    with pytest.raises(DataError, match="covariate"):
        read_panel(file_of(lines), "item", value="qty", covariates=["price"], ties="sum")


def test_revisions_keep_the_latest():
    reports = pd.concat([LONG.assign(as_of=LONG["date"] + pd.Timedelta(weeks=k), n=LONG["n"] + k) for k in (1, 2, 3)])
    options = {"split": "site", "time": "date", "value": "n", "sort": True, "ties": "last"}
    with pytest.warns(DataWarning, match="left out"):
        parts = read_series(file_of(reports), **options)
    assert [part.values.tolist() for part in parts] == (WIDE + 3).T.to_numpy().tolist()
    with pytest.raises(DataError, match="later revision"):
        read_series(file_of(reports[::-1]), **options)


@pytest.mark.parametrize("order", [1, -1], ids=["months then days", "days then months"])
def test_a_change_of_step_is_named(order):
    months = pd.date_range("2022-01-01" if order == 1 else "2024-04-01", periods=24, freq="MS")
    days = pd.date_range("2024-01-01", "2024-03-31")
    rng = np.random.default_rng(3)
    totals = pd.concat([pd.Series(rng.poisson(150, 24), months), pd.Series(rng.poisson(5, len(days)), days)])
    totals = totals.sort_index().rename("n").rename_axis("date")
    date = "2024-01-01" if order == 1 else "2024-04-01"
    for read in (SampledSeries, lambda y: read_series(file_of(y)), lambda y: Panel.from_wide(y.to_frame())):
        with pytest.raises(DataError, match=f"step changes on {date}"):
            read(totals)
    with pytest.warns(DataWarning, match="step changes"):
        SampledSeries(totals % 5)
    assert len(SampledSeries(totals, absent="missing")) == len(totals)


@pytest.mark.parametrize(
    ("headings", "weeks", "first"),
    [
        ("MMWR Year,MMWR Week", None, "2025-01-05"),
        ("year,week", None, "2025-01-06"),
        ("year,week", "mmwr", "2025-01-05"),
        ("MMWR Year,MMWR Week", "iso", "2025-01-06"),
    ],
)
def test_weeks_follow_the_option_or_the_headings(headings, weeks, first):
    text = f"{headings},n\n" + "".join(f"2025,{week},{week % 4}\n" for week in range(2, 20))
    assert read_series(io.BytesIO(text.encode()), weeks=weeks).index[0] == pd.Timestamp(first)


def test_a_total_is_left_out_of_a_wide_file_and_named_elsewhere():
    with_total = WIDE.assign(Total=WIDE.sum(axis=1))
    for frame in (with_total, with_total.T.rename_axis("site")):
        with pytest.warns(DataWarning, match="'Total' is a total"):
            assert list(read_panel(file_of(frame))) == list(WIDE)
    with pytest.warns(DataWarning, match="'US' is the sum of the others"):
        Panel.from_wide(with_total.rename(columns={"Total": "US"}))


def test_a_year_and_a_week_beside_the_date_are_no_series():
    frame = WIDE.reset_index()
    frame.insert(0, "week", DATES.isocalendar()["week"].to_numpy(int))
    frame.insert(0, "year", 2024)
    for build in (Panel.from_wide, lambda table: read_panel(file_of(table))):
        with pytest.warns(DataWarning, match="'year', 'week'"):
            assert list(build(frame)) == list(WIDE)
    shifts = WIDE.set_axis(["day", "evening", "night"], axis=1)
    assert list(Panel.from_wide(shifts)) == list(shifts)


@pytest.mark.parametrize("other", ["NORTH", "north ", unicodedata.normalize("NFD", "nörth")])
def test_keys_that_are_spelt_almost_alike_are_both_named(other):
    usual = "north" if other.isascii() else "nörth"
    rows = LONG.replace({"site": {"north": usual}})
    rows.loc[39, "site"] = other
    with pytest.warns(DataWarning, match=f"'{usual}'.* and '{other}'"):
        Panel.from_long(rows, "site", "date", "n")
    if other == other.strip():  # a file's cells lose their outer spaces
        with pytest.warns(DataWarning, match=f"'{usual}'.* and '{other}'") as caught:
            read_panel(file_of(rows), "site")
        assert len(caught) == 1


def test_an_index_that_pandas_left_in_arrow_is_the_times():
    panel = Panel.from_wide(pyarrow.Table.from_pandas(WIDE.rename_axis(None)))
    assert (list(panel), list(panel.times)) == (list(WIDE), list(DATES))
    selected = WIDE.reset_index().iloc[[0, 1, 2, 4, 5, 6]]
    for table in (selected, pyarrow.Table.from_pandas(selected)):
        assert list(Panel.from_wide(table)) == list(WIDE)


def test_an_unused_nested_column_is_ignored_and_a_used_one_is_named():
    table = polars.from_pandas(LONG).with_columns(pair=polars.Series(np.ones((120, 2))), tags=polars.lit(["x"]))
    for frame in (table, table.to_arrow()):
        assert np.array_equal(Panel.from_long(frame, "site", "date", "n").to_wide(), WIDE)
        with pytest.raises(DataError, match="'pair'"):
            Panel.from_long(frame, "site", "date", "pair")


def test_options_that_are_no_truth_values_or_marks_are_refused():
    with pytest.raises(ModelError, match="True or False"):
        read_series(file_of(WIDE["north"]), difference="no")
    with pytest.raises(DataError, match="both"):
        read_series(file_of(WIDE["north"]), missing="*", replace={"*": 1})
    with pytest.raises(DataError, match="to a number"):
        read_series(file_of(WIDE["north"]), replace=["*"])


@pytest.mark.parametrize(
    ("name", "options", "means"),
    [("code_minus99", {"replace": {-99: 1}}, [3, 5, 8, 12]), ("under_five", {"replace": {"<5": 3}}, [3, 5, 8, 12])],
)
def test_the_shared_tables(name, options, means):
    panel = read_panel(shared(f"cases/panels/{name}.csv"), "site", **options)
    assert panel.to_wide().mean().tolist() == pytest.approx(means, abs=0.5)
