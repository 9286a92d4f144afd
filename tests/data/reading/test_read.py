"""The reader finds what a file means, or asks. Every remedy that it names is followed, in Python and in flags."""

import bz2
import datetime
import gzip
import io
import lzma
import shlex
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pyarrow.parquet
import pytest
from click.testing import CliRunner

from trawlkit import DataError, DataWarning, EventPath, ExpTrawl, Poisson, SampledSeries, TrawlModel, read_series
from trawlkit.cli import main
from trawlkit.common.errors import message_of, option

QUEUE = TrawlModel(Poisson(2), ExpTrawl(0.5))
COUNTS = QUEUE.simulate(59, rng=0).sample(1).values.astype(int)
DAYS, HOURS = (pd.date_range("2023-12-04", periods=60, freq=freq) for freq in ("D", "h"))
WEEKS, MONTHS = (pd.date_range("2020-06-01", periods=60, freq=freq) for freq in ("7D", "MS"))
FIVE = pd.date_range("2024-01-01 09:30", periods=60, freq="5min")
STARTS = pd.date_range("2024-05-01 08:00", periods=30, freq="7min")
ENDS = STARTS + pd.Timedelta("10min")


def csv(**columns):
    return pd.DataFrame({name: np.asarray(own) if np.ndim(own) else own for name, own in columns.items()}).to_csv(
        index=False
    )


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(rows, epoch=None):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
    book.save(buffer)
    return buffer.getvalue()


def parquet(table):
    buffer = io.BytesIO()
    pyarrow.parquet.write_table(table if isinstance(table, pyarrow.Table) else pyarrow.Table.from_pandas(table), buffer)
    return buffer.getvalue()


@pytest.fixture
def write(tmp_path):
    def write_file(content):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "data"

    return write_file


DAILY, ISO = csv(date=DAYS, count=COUNTS), WEEKS.isocalendar()
FRAME, ELAPSED = pd.DataFrame({"date": DAYS, "count": COUNTS}), HOURS - HOURS[0]
MMWR = pd.date_range("2014-06-01", periods=60, freq="7D")
SAMPLED = {
    "date and hour": (csv(date=HOURS.date, hour=HOURS.hour, temp=1.5, count=COUNTS), HOURS),
    "date and hours as HHMM": (csv(date=HOURS.date, hour=100 * HOURS.hour, calls=COUNTS), HOURS),
    "date, hour and minute": (csv(date=FIVE.date, hr=FIVE.hour, minute=FIVE.minute, calls=COUNTS), FIVE),
    "date and HHMM": (csv(date=FIVE.date, time=FIVE.strftime("%H%M"), count=COUNTS), FIVE),
    "date and HHMMSS": (csv(date=FIVE.strftime("%Y%m%d"), time=FIVE.strftime("%H%M%S"), count=COUNTS), FIVE),
    "HHMM alone": (csv(time=FIVE.strftime("%H%M"), count=COUNTS), FIVE - FIVE.normalize()),
    "four parts": (csv(Year=HOURS.year, Month=HOURS.month, Day=HOURS.day, Hour=HOURS.hour, n=COUNTS), HOURS),
    "numbered days and hours": (csv(day=ELAPSED.days, hour=HOURS.hour, n=COUNTS), ELAPSED),
    "year and week": (csv(year=ISO["year"], week=ISO["week"], cases=COUNTS), WEEKS),
    "week, then year": (csv(iso_week=WEEKS.strftime("W%V"), iso_year=ISO["year"], cases=COUNTS), WEEKS),
    "MMWR weeks": (csv(year=[2014] * 31 + [2015] * 29, week=[*range(23, 54), *range(1, 30)], n=COUNTS), MMWR),
    "year and week as one number": (csv(yearweek=WEEKS.strftime("%G%V"), cases=COUNTS), WEEKS),
    "year and week as one text": (csv(week=WEEKS.strftime("%G-%V"), cases=COUNTS), WEEKS),
    "year and named month": (csv(year=MONTHS.year, month=MONTHS.month_name(), cases=COUNTS), MONTHS),
    "year and day of year": (csv(year=DAYS.year, doy=DAYS.day_of_year, cases=COUNTS), DAYS),
    "a date beside its parts": (csv(date=DAYS, year=DAYS.year, day_of_week=DAYS.day_of_week, calls=COUNTS), DAYS),
    "a duration is no time of day": (csv(date=DAYS, wait_time=COUNTS[::-1], duration="00:10:00", count=COUNTS), DAYS),
    "a number that the dates do not need": (csv(date=DAYS, time=COUNTS[::-1], count=COUNTS), DAYS),
    "row names": (csv(rownames=range(1, 61), date=DAYS, calls=COUNTS), DAYS),
    "an identifier": (csv(site_id=7, date=DAYS, calls=COUNTS), DAYS),
    "update holds no date": (csv(update_time=34_200 + np.arange(60), value=COUNTS), 34_200 + np.arange(60)),
    "elapsed": (csv(time=list(map(str, ELAPSED)), count=COUNTS), ELAPSED),
    "elapsed, as Python prints it": (csv(time=list(map(str, ELAPSED.to_pytimedelta())), count=COUNTS), ELAPSED),
    "elapsed hours": (csv(time=[f"{3 * hour}:00:00" for hour in range(60)], count=COUNTS), 3 * ELAPSED),
    "elapsed in Excel": (workbook([("time", "n"), *zip(ELAPSED.to_pytimedelta(), COUNTS, strict=True)]), ELAPSED),
    "GMT+0100": (csv(time=FIVE.strftime("%d %b %Y %H:%M:%S GMT+0100"), n=COUNTS), FIVE.tz_localize("+01:00")),
    "JavaScript": (
        csv(time=FIVE.strftime("%a %b %d %Y %H:%M:%S GMT-0500 (EST)"), n=COUNTS),
        FIVE.tz_localize("-05:00"),
    ),
    "Excel's 1904": (
        workbook([("date", "n"), *zip(range(43_802, 43_862), COUNTS, strict=True)], datetime.datetime(1904, 1, 1)),
        DAYS,
    ),
    "an error in an unused cell": (
        workbook([("date", "n", "note"), *zip(DAYS, COUNTS, ["a", "#REF!"] * 30, strict=True)]),
        DAYS,
    ),
    "a wrapped header": (DAILY.replace("date", '"date\n(ISO)"'), DAYS),
    "wrapped cells": (csv(date=DAYS, count=COUNTS, note=["a", "two\nlines"] * 30), DAYS),
    "litter in an archive": (zipped({"d/a.csv": DAILY, "d/.DS_Store": "x", "__MACOSX/d/._a.csv": "x"}), DAYS),
    "gzip in zip": (zipped({"a.csv.gz": gzip.compress(DAILY.encode())}), DAYS),
    "two members of bzip2": (bz2.compress(DAILY[:300].encode()) + bz2.compress(DAILY[300:].encode()), DAYS),
    "padded xz": (lzma.compress(DAILY[:300].encode()) + bytes(4) + lzma.compress(DAILY[300:].encode()), DAYS),
    "Arrow types": (parquet(FRAME.convert_dtypes(dtype_backend="pyarrow")), DAYS),
    "an index that is also a column": (parquet(FRAME.set_index("date", drop=False)), DAYS),
    "periods": (parquet(pd.DataFrame({"count": COUNTS}, MONTHS.to_period("M"))), MONTHS),
}


@pytest.mark.parametrize("form", SAMPLED)
def test_what_the_columns_mean(write, form):
    content, index = SAMPLED[form]
    series = read_series(write(content))
    assert (series.index.tolist(), series.values.tolist()) == (list(index), COUNTS.tolist())
    assert (series.source.rows, series.source.used) == (60, 60)


NANOSECONDS = STARTS.as_unit("ns").asi8 + 1


@pytest.mark.parametrize(
    "content",
    [
        csv(start_time=STARTS, end_time=ENDS, start_dock=100, end_dock=700),
        csv(started_at=STARTS, ended_at=ENDS, start_lat=50.1, start_lng=8.6, end_lat=50.2, end_lng=8.7),
        csv(starttime=STARTS, stoptime=ENDS),
        csv(start_date=STARTS.date, start_time=STARTS.time, end_date=ENDS.date, end_time=ENDS.time),
        parquet(
            pyarrow.table(
                {"start": [*NANOSECONDS, NANOSECONDS[-1] + 10**12], "end": [*(NANOSECONDS + 600 * 10**9), None]}
            )
        ),
    ],
    ids=["docks", "coordinates", "run together", "dates and times", "nanoseconds and a null"],
)
def test_what_the_columns_of_intervals_mean(write, content):
    path, expected = read_series(write(content)), EventPath.from_intervals(STARTS, ENDS)
    assert (path.times[:60].tolist(), path.values[:60].tolist()) == (expected.times.tolist(), expected.values.tolist())


def changed(values, row, value):
    return [value if number == row else own for number, own in enumerate(values)]


PANEL = csv(date=DAYS.repeat(2), region=["north", "NA"] * 60, count=np.ravel([COUNTS + 40, COUNTS], "F"))
GAPS = np.cumsum(np.random.default_rng(0).integers(1, 8, 300))
SNAPSHOTS = QUEUE.simulate(2500, rng=0).sample(1).values[GAPS].astype(int)
PRICES, SECONDS = 20 + 0.01 * np.cumsum(np.resize([1, 1, -1, 1, -1, -1, 1], 60)), np.arange(60) ** 1.2
NIGHTS = STARTS.append(STARTS + pd.Timedelta("1D"))
STAYS = np.sort(np.random.default_rng(0).uniform(0, 60, 40))
AUTUMN = "start,end\n2024-11-02 22:00,2024-11-03 01:40\n2024-11-02 23:00,2024-11-03 01:10\n"
AUTUMN += "2024-11-02 23:30,2024-11-03 05:00\n"
SPRING = pd.date_range("2024-03-09", periods=60, freq="h", tz="America/New_York").tz_localize(None)
DOUBTS = {
    "a panel": (PANEL, {}, "column 'region' tells the rows apart"),
    "a stacked panel": (csv(t=[*range(60)] * 2, site=[1] * 60 + [2] * 60, count=[*COUNTS] * 2), {}, "'site'"),
    "two keys": (csv(date=DAYS.repeat(4), a=[*"xxyy"] * 60, b=[*"uv"] * 120, n=COUNTS.repeat(4)), {}, "'a' and 'b'"),
    "irregular snapshots": (csv(time=GAPS, count=SNAPSHOTS), {}, "as snapshots would"),
    "a repeated date": (csv(date=DAYS.insert(9, DAYS[8]), n=np.insert(COUNTS, 9, 15)), {}, "line 11 repeats"),
    "off the grid": (csv(time=SECONDS, price=changed(PRICES, 7, 20.065)), {"tick": 0.01}, "1 of 60 prices.*line 9"),
    "a year first or last": (csv(date=DAYS[9:25].strftime("%y-%m-%d"), n=COUNTS[:16]), {}, "year first or last"),
    "the same with times": (csv(date=HOURS.strftime("%y-%m-%d %H:%M"), n=COUNTS), {}, "year first or last"),
    "day or month": (csv(date=HOURS.strftime("%d/%m/%Y %H:%M"), n=COUNTS), {}, "04 December or 12 April"),
    "minutes or seconds": (csv(date="2024-01-01", time=15 * np.arange(60), count=COUNTS), {}, "time of day"),
    "a repeated hour": (AUTUMN, {"timezone": "America/New_York"}, "line 2 occurs twice"),
    "a skipped hour": (csv(time=SPRING, n=COUNTS), {}, "skip an hour"),
    "ditto marks": (csv(date=DAYS, n=COUNTS, note=["a", "^", "b"] * 20).replace("^", '"'), {}, "line 3 runs on"),
    "late ditto marks": (
        csv(t=range(600), n=[*COUNTS] * 10, note=["a"] * 596 + [*"^b^c"]).replace("^", '"'),
        {},
        "line 598",
    ),
    "an open quote": (csv(date=DAYS, n=COUNTS, note=["a"] * 59 + ["^"]).replace("^", '"'), {}, "line 61"),
    "a stray value": (csv(date=DAYS, n=changed(COUNTS, 20, 10**12)), {}, r"Line 22 has the value 1e\+12"),
    "a stray date": (DAILY.replace("2024-02-01", "2204-02-01"), {}, "Line 61 has the time 2204"),
    "sizes": (csv(start=STARTS, end=ENDS, bike=range(1, 31)), {}, "sizes may be in 'bike'"),
    "a blank line": ("n\n" + "\n".join(map(str, changed(COUNTS, 5, ""))), {}, "Line 7 is blank"),
    "a large file": (gzip.compress(DAILY.encode()), {"max_bytes": 500}, "limit is"),
    "nights": (csv(start=NIGHTS, end=NIGHTS + pd.Timedelta("10min")), {}, "Nothing happens"),
    "one long stay": (csv(start=STAYS, end=changed(STAYS + 3, 9, 6000)), {}, "line 11 stretches the window"),
    "one early start": (csv(start=changed(STAYS, 9, -900), end=STAYS + 3), {}, "line 11 stretches the window"),
}


def doubt_about(file, options):
    """Return the message of the error or the warning that reading gives."""
    with warnings.catch_warnings(), pytest.raises((DataError, DataWarning)) as caught:  # noqa: PT012
        warnings.simplefilter("error")
        read_series(file, **options)
    return message_of(caught.value)


@pytest.mark.parametrize("kind", DOUBTS)
def test_a_doubt_is_named_and_every_remedy_settles_it(write, kind):
    content, options, cause = DOUBTS[kind]
    file = write(content)
    message = doubt_about(file, options)
    assert pd.Series([message]).str.contains(cause).item(), message
    remedies = [(name, value) for name, value in message.options if value is not None]
    assert remedies
    for name, value in remedies:
        followed = options | {name: value}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore" if name in ("kind", "ties") else "error")  # those say what they leave out
            assert len(read_series(file, **followed))
        flags = shlex.split(" ".join(option(*item).in_flags for item in followed.items()))
        assert option(name, value).in_flags in message.in_flags
        if value != "keep":  # a kept stray can be read, but need not be fitted
            result = CliRunner().invoke(main, ["fit", str(file), "--json", "--basis", "poisson", *flags])
            assert (result.exit_code < 2, f"Error: {file}" in result.stderr) == (True, False)


def test_the_remedies_give_the_right_reading(write):
    def following(doubt, **remedy):
        return read_series(write(DOUBTS[doubt][0]), **DOUBTS[doubt][1], **remedy)

    panel = following("a panel", split="region")
    assert [(own.label, own.values.mean()) for own in panel] == [("north", COUNTS.mean() + 40), ("NA", COUNTS.mean())]
    assert [own.label for own in following("two keys", split=["a", "b"])] == ["x, u", "x, v", "y, u", "y, v"]
    results = QUEUE.fit(following("irregular snapshots", kind="sampled"))
    assert abs(results.params["phi"] - 0.5) < 3 * results.bse["phi"]
    assert following("ditto marks", quote="none").values.tolist() == COUNTS.tolist()
    assert following("the same with times", time_format="%y-%m-%d").index.equals(HOURS)
    assert following("a stray date", strays="drop").index.equals(DAYS[:-1])
    assert following("a repeated hour", repeated_hour="second").times[-3:].tolist() == [15_000, 16_800, 28_800]
    days = following("nights", split="day")
    assert [day.label for day in days] == ["2024-05-01", "2024-05-02"]
    assert days[0] == EventPath.from_intervals(STARTS, ENDS)
    dropped = following("off the grid", off_grid="drop")
    assert "1 row(s) had a price off the grid (1.67%), left out." in dropped.source.remarks


def test_a_stay_across_a_night_is_in_both_days(write):
    days = read_series(
        write(csv(start=[*NIGHTS, NIGHTS[3]], end=[*NIGHTS + pd.Timedelta("1min"), NIGHTS[33]])), split="day"
    )
    assert (days[0].values[-1], days[1].values[0], days[1].values[-1]) == (1, 2, 0)


def test_one_exact_copy_of_a_row_does_not_change_the_kind(write):
    dates = pd.bdate_range("2024-01-01", periods=60)
    with pytest.warns(DataWarning, match="line 11 repeats.*1 of 61 rows"):
        series = read_series(write(csv(date=dates.insert(9, dates[8]), n=np.insert(COUNTS, 9, COUNTS[8]))))
    assert series == SampledSeries.from_times(dates, COUNTS)
    assert series.describe_row(20).startswith("line 23 ")


def test_keys_stay_text(write):
    content = csv(time=[0, 1, 2] * 3, value=COUNTS[:9], id=np.repeat(["1.1", "1.10", "007"], 3))
    assert [series.label for series in read_series(write(content), split="id")] == ["1.1", "1.10", "007"]


def test_days_are_local_under_a_pattern_with_an_offset(write):
    stamps = pd.date_range("2024-03-14 18:30", periods=60, freq="min", tz="-05:00")
    file = write(csv(time=stamps.strftime("%Y-%m-%d %H:%M:%S%z"), n=COUNTS))
    assert [day.label for day in read_series(file, time_format="%Y-%m-%d %H:%M:%S%z", split="day")] == ["2024-03-14"]


SECOND_MEMBER = bytearray(bz2.compress(DAILY[300:].encode()))
SECOND_MEMBER[12] ^= 0xFF
ENCRYPTED = bytearray(zipped({"a.csv": DAILY}))
ENCRYPTED[6] = ENCRYPTED[ENCRYPTED.rindex(b"PK\x01\x02") + 8] = 1
REFUSALS = {
    "now": (DAILY + "now,4\n", "Line 62 has 'now'"),
    "a weekday for a date": (csv(date=DAYS.strftime("%d %B %Y"), n=COUNTS) + "Friday,4\n", "Line 62 has 'Friday'"),
    "week 54": ("year,week,n\n2023,52,1\n2023,54,2\n", "Line 3 has year 2023, week 54"),
    "a damaged member": (bz2.compress(DAILY[:300].encode()) + SECOND_MEMBER, "damaged"),
    "rubbish after xz": (lzma.compress(DAILY.encode()) + b"more rows, perhaps", "damaged"),
    "encrypted": (bytes(ENCRYPTED), "'a.csv' is encrypted"),
    "two tables": (zipped({"a.csv": DAILY, "b.csv": DAILY}), "'a.csv', 'b.csv'.*member="),
    "zero bytes": (csv(t=range(20_000), n=12).replace("19000,12", "19000,1\x002"), "Line 19002 holds zero bytes"),
    "an error": (workbook([("t", "n"), (0, 1), (1, "#DIV/0!"), (2, 2)]), "Cell B3 holds the error #DIV/0!"),
    "no result": (workbook([("start", "end"), (0, 2), (1, "=A3+4"), (2, 3)]), "Cell B3.*never calculated"),
    "no results": (workbook([("t", "n"), (0, "=A2"), (1, "=A3")]), "Cell B2.*never calculated"),
    "a late line": (csv(t=range(4), n=[1, 2, 1, "x"], note=["two\nlines", *"abc"]), "Line 6 has 'x'"),
    "only epochs": (csv(timestamp=1_700_000_000 + GAPS), "bin="),
    "only epochs, unnamed": ("\n".join(map(str, 1_700_000_000 + GAPS)), "seems to hold times.*bin="),
    "a list of cases": (csv(onset=DAYS, case_id=range(60), sex="f"), "bin="),
    "a long line": ("t,n\n0," + "1" * 1_100_000, "Line 2 is longer.*max_line="),
    "a long line, packed": (gzip.compress(b"1," * 3_000_000), "Line 1 is longer"),
    "many columns": (csv(date=DAYS[:3], **{f"column {k}": 1 for k in range(2000)}), "and 1,988 more"),
    "a long cell": (DAILY + "x" * 200_000 + ",1\n", "Line 62 has 'xxx"),
}


@pytest.mark.parametrize("kind", REFUSALS)
def test_refusals_name_the_place_and_fit_on_a_screen(write, kind):
    with pytest.raises(DataError, match=REFUSALS[kind][1]) as refusal:
        read_series(write(REFUSALS[kind][0]))
    assert len(str(refusal.value)) < 700


def test_options_lift_the_limits(write):
    assert len(read_series(write(REFUSALS["two tables"][0]), member="b.csv")) == 60
    wide = csv(date=DAYS, n=COUNTS, note=changed(["a"] * 60, 50, "x" * 1_100_000))
    assert len(read_series(write(wide), max_line=2e6)) == 60


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lambda rows: lzma.compress(rows, preset=0)])
def test_a_file_on_course_to_pass_the_limit_is_refused_early(write, pack, monkeypatch):
    monkeypatch.setattr("trawlkit.data.files.contents._STRETCH", 1 << 22)
    with pytest.raises(DataError, match=r"expands to about [45][.\d]* GB.*max_bytes="):
        read_series(write(pack(b"1,2\n" * 25_000) * 50_000))


@pytest.mark.parametrize(("step", "rule"), [("5min", "5min"), ("1D", "D"), ("1 week", "W-MON"), ("1month", "MS")])
def test_times_alone_are_counted_per_step(write, step, rule):
    seconds = np.random.default_rng(0).integers(0, 70 * 86_400, 500)
    stamps = pd.Timestamp("2024-02-07 03:02", tz="Europe/Berlin") + pd.to_timedelta(seconds, unit="s")
    series = read_series(write(csv(time=stamps.tz_convert("UTC"), sex="f")), bin=step, timezone="Europe/Berlin")
    expected = pd.Series(1, stamps).resample(rule, closed="left", label="left").sum()
    assert series.to_series().to_dict() == expected.to_dict()
    assert (series.n_absent, series.source.used) == (0, 500)


def test_counting_numbers_in_a_window(write):
    file = write("time\n0.3\n0.05\n0.31\n0.7\n")
    assert read_series(file, bin=0.1).values.tolist() == [1, 0, 0, 2, 0, 0, 0, 1]
    series = read_series(file, bin=0.2, window=(0.1, 0.7))
    assert (series.to_series().to_dict(), series.source.used) == ({0.1: 0, 0.3: 2, 0.5: 0}, 2)


def test_the_summary_and_the_report_say_what_was_read(write, tmp_path):
    file = write("Calls\n" + csv(date=DAYS, calls=changed(COUNTS, 3, np.nan)))
    results = TrawlModel(Poisson(), ExpTrawl()).fit(read_series(file))
    expected = {
        "File": str(file),
        "Columns": "time from 'date', value from 'calls'",
        "Rows used": "59 of 60",
        "Span": "2023-12-04 to 2024-02-01",
        "Data": "sampled series, every 1 day",
    }
    assert expected.items() <= results.summary().facts.items()
    results.report(tmp_path / "page.html")
    assert all(words in (tmp_path / "page.html").read_text() for words in (str(file), "59 of 60", "above the table"))
    first_line = CliRunner().invoke(main, ["fit", str(file)]).stdout.splitlines()[0]
    assert first_line == results.describe_data()
    assert all(words in first_line for words in (str(file), "'calls'", "sampled", "1 day", "2024-02-01", "59 of 60"))
