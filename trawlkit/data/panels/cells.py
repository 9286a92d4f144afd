"""Taking long and wide tables apart into cells, each with its series, its time and its count."""

from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from trawlkit.common.arrays import Array, Floats, as_list, first_true
from trawlkit.common.errors import DataError, DataWarning, warn
from trawlkit.data.frames import is_frame, to_pandas
from trawlkit.data.marks import Marks, ask_what_mark_means, looks_like_mark
from trawlkit.data.names import calendar_part, is_row_number
from trawlkit.data.panels.keys import as_keys, matched, require_distinct, say_keys
from trawlkit.data.sampled import SampledSeries, dates_in, only_numbers_rows
from trawlkit.data.source import listed, quoted
from trawlkit.data.time.timebase import as_index, from_arrow

#: A column of a wide table with one of these names holds its times.
_TIME_NAMES = ("time", "timestamp", "date", "datetime", "ds", "t", "hour", "day", "week", "month", "quarter", "year")
#: A weekly table's day of the month rises about three times for each fall, and a week or a month far more often.
_RISES_PER_FALL = 2.5
#: A heading such as "d_12" or "week 12".
_NUMBERED = r"^(?P<prefix>\D*)(?P<number>\d+)$"


class Headings(NamedTuple):
    """The columns that a panel came from, by which a table of its future is read."""

    keys: tuple[str, ...] = ("series",)
    time: str = "time"
    exposure: str = "exposure"


class Cells(NamedTuple):
    """The distinct keys and increasing times, and for each cell its place among those and its numbers."""

    keys: pd.Index
    times: pd.Index
    of_key: Array
    of_time: Array
    counts: Floats
    exposure: Floats | None
    covariates: dict[str, Floats]
    headings: Headings = Headings()


def as_pandas(table: Any) -> pd.DataFrame:
    """Return a table of pandas, Polars or Arrow as one of pandas."""
    if isinstance(table, np.ndarray) and table.ndim == 2:
        return pd.DataFrame(table, copy=False)
    if not is_frame(table):
        raise DataError(
            f"A panel is made from a table of pandas, Polars or Arrow, not a {type(table).__name__}. For a file use "
            "read_panel, and for separate series Panel.from_series."
        )
    return to_pandas(table)


def column_of(frame: pd.DataFrame, name: Any, role: str) -> pd.Series:
    """Return a column, or a level of the index."""
    if name in frame.columns:
        return frame[name]
    if name is not None and name in frame.index.names:
        return frame.index.get_level_values(name).to_series(index=frame.index)
    raise DataError(
        f"{role}={name!r} is no column of the table. Its columns are {listed([quoted(one) for one in frame.columns])}."
    )


def keys_of(frame: pd.DataFrame, names: list[Any]) -> tuple[Array, pd.Index]:
    """Return the place of each row's key among the distinct keys, and those in the order of their first rows."""
    columns = [column_of(frame, name, "key") for name in names]
    for name, column in zip(names, columns, strict=True):
        if column.hasnans:
            raise DataError(f"Row {first_true(column.isna().to_numpy())} has no key in {quoted(name)}. Fill it in.")
    places, keys = (columns[0] if len(columns) == 1 else pd.MultiIndex.from_arrays(columns)).factorize()
    return places, as_keys(keys.tolist())


def times_of(labels: Any) -> tuple[Array, pd.Index]:
    """Return the place of each label among the distinct times, and those in order. Text must be ISO dates."""
    places, distinct = pd.factorize(pd.Index(from_arrow(labels)))
    if (row := first_true(places < 0)) is not None:
        raise DataError(f"Row {row} has no time. Fill it in or drop the row.")
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = pd.Index(distinct.tolist())
    if pd.api.types.infer_dtype(distinct) == "string" and (dates := dates_in(distinct)) is not None:
        distinct = dates
    ranks, times = pd.factorize(as_index(distinct), sort=True)
    return ranks[places], times


def numbers_of(cells: pd.Series | pd.DataFrame, what: str) -> Floats:
    """Return a column or a table as floats, with NaN for what is missing."""
    columns = cells.to_frame() if isinstance(cells, pd.Series) else cells
    for number, dtype in enumerate(columns.dtypes):
        if dtype.kind in "biuf":
            continue
        column = columns.iloc[:, number]
        is_wrong = column.notna() & (pd.to_numeric(column, errors="coerce").isna() | (dtype.kind in "mM"))
        if is_wrong.any():
            raise DataError(
                f"The {what} must be numbers, but the column {quoted(column.name)} holds "
                f"{quoted(column[is_wrong].iloc[0])}. Correct it, or leave that column out."
            )
    return cells.to_numpy(float, na_value=np.nan)


def counts_of(cells: pd.Series | pd.DataFrame, marks: Marks) -> Floats:
    """Return a column or a table of counts as floats, with each of the `marks` replaced by what it means."""
    columns = cells.to_frame() if isinstance(cells, pd.Series) else cells
    if not marks and all(dtype.kind in "biuf" for dtype in columns.dtypes):
        return numbers_of(cells, "counts")
    counts = np.empty(columns.shape, order="F")
    marked = Counter[str]()
    for number, (name, column) in enumerate(columns.items()):
        text = None if column.dtype.kind in "biuf" else column.astype(str).str.strip()
        if text is not None:
            column = column.astype(object).mask(text.isin(marks.meanings)) if marks else column
            unexplained = [cell for cell in text[column.notna()].unique() if looks_like_mark(cell)]
            if unexplained:
                cause = f"The column {quoted(name)} holds {quoted(unexplained[0])}, which is not a number. "
                raise DataError(cause + ask_what_mark_means(unexplained[0]))
        numbers = numbers_of(column, "counts")
        places = marks.places(numbers, text)
        marked.update({mark: int(is_marked.sum()) for mark, is_marked in places.items()})
        counts[:, number] = marks.applied(numbers, places)
    marks.account(marked)
    return counts.reshape(cells.shape)


def _exposure_by_key(exposure: Any, keys: pd.Index) -> Floats:
    """Read one exposure for each series: by key, or else in the order of the keys."""
    if isinstance(exposure, Mapping):
        exposure = pd.Series(list(exposure.values()), as_keys(exposure))
    if isinstance(exposure, pd.DataFrame) and exposure.shape[1] == 1:
        exposure = exposure.iloc[:, 0]
    if isinstance(exposure, pd.Series):
        return numbers_of(exposure, "exposures")[matched(as_keys(exposure.index), keys, "the exposures")]
    if np.shape(exposure) != keys.shape:
        raise DataError(f"exposure must give a number for each of the {len(keys):,} keys, as a Series or a dict does.")
    return numbers_of(pd.Series(list(exposure), name="exposure"), "exposures")


def long_cells(table: Any, key: Any, time: Any, value: Any, exposure: Any, covariates: Any, marks: Marks) -> Cells:
    """Read a table with a row for each series and time."""
    frame = as_pandas(table)
    of_key, keys = keys_of(frame, as_list(key))
    of_time, times = times_of(column_of(frame, time, "time"))
    headings = Headings(tuple(map(str, as_list(key))), str(time))
    if isinstance(exposure, str):
        headings = headings._replace(exposure=exposure)
        exposure = numbers_of(column_of(frame, exposure, "exposure"), "exposures")
    elif exposure is not None:
        exposure = _exposure_by_key(exposure, keys)[of_key]
    named = {str(name): numbers_of(column_of(frame, name, "covariates"), "covariates") for name in as_list(covariates)}
    counts = counts_of(column_of(frame, value, "value"), marks)
    return Cells(keys, times, of_key, of_time, counts, exposure, named, headings)


def by_time(frame: pd.DataFrame, time: Any, series: Collection[str] = ()) -> pd.DataFrame:
    """Put a wide table's times in its index, if they are in a column that is not one of some named series."""
    # Selecting rows leaves an index of their old numbers, which are no more times than the default ones.
    if time is None and frame.index.dtype.kind in "iu" and frame.index.name is None:
        dated = [name for name, dtype in frame.dtypes.items() if dtype.kind in "mM"]
        named = [name for name in frame.columns if str(name).lower() in _TIME_NAMES and name not in series]
        if not only_numbers_rows(frame.index):
            named = [name for name in named if frame[name].is_monotonic_increasing and frame[name].is_unique]
        # A date tells more than the year or the week beside it.
        named.sort(key=lambda name: (frame[name].dtype.kind in "iuf", not frame[name].is_unique))
        time = next(iter(dated + named), None)
    if time is None:
        return frame
    return frame.set_axis(pd.Index(column_of(frame, time, "time"))).drop(columns=time, errors="ignore")


def times_in_headings(headings: pd.Index) -> pd.Index:
    """Read headings that share a prefix, as "d_1" and "d_2" do, as their numbers. Leave any others."""
    parts = headings.astype(str).str.extract(_NUMBERED)
    if parts["number"].hasnans or parts["prefix"].nunique() > 1:
        return headings
    return pd.Index(parts["number"].astype(np.int64).to_numpy())


def _counts_the_calendar(column: pd.Series) -> bool:
    """Tell whether a column mostly rises with time, as a year or a week does and a count does not."""
    if column.dtype.kind not in "iuf":
        return False
    changes = np.diff(column.sort_index().to_numpy(float, na_value=np.nan))
    rises = np.sum(changes > 0)
    falls = np.sum(changes < 0)
    return bool(column.max() > 0 and falls * _RISES_PER_FALL <= rises)


def without_calendar(frame: pd.DataFrame) -> pd.DataFrame:
    """Leave out the columns of a wide table that only repeat its times, such as a year and a week beside the date."""
    headings = [name for name in frame.columns if isinstance(name, str) and name and frame.columns.is_unique]
    named = [name for name in headings if not name[-1].isdigit() and calendar_part(name)]
    named += [name for name in headings if is_row_number(name) and frame[name].is_unique]
    repeats = [name for name in named if _counts_the_calendar(frame[name])]
    if not repeats or len(repeats) == frame.shape[1]:
        return frame
    warn(
        f"The column(s) {say_keys(repeats)} count the calendar or the rows, so they are left out. If one is a series, "
        "give it another name.",
        DataWarning,
    )
    return frame.drop(columns=repeats)


def _series_as_columns(table: Any, key: Any, time: Any, marks: Marks) -> pd.DataFrame:
    frame = as_pandas(table)
    if key is None:
        frame = without_calendar(by_time(frame, time))
        return pd.DataFrame(counts_of(frame, marks), frame.index, frame.columns, copy=False)
    if time is not None:
        raise DataError("Give key= if each row is a series, or time= if each column is one, but not both.")
    of_key, keys = keys_of(frame, as_list(key))
    counts = frame.drop(columns=as_list(key), errors="ignore")
    return pd.DataFrame(counts_of(counts, marks).T, times_in_headings(counts.columns), keys[of_key], copy=False)


def wide_cells(table: Any, key: Any, time: Any, exposure: Any, marks: Marks) -> Cells:
    """Read a table with a column for each series or, given the column of their `key`, with a row for each."""
    frame = _series_as_columns(table, key, time, marks)
    keys = as_keys(frame.columns)
    require_distinct(keys, "the table")
    of_row, times = times_of(frame.index)
    of_key = np.repeat(np.arange(len(keys), dtype=np.int32), len(frame))
    if is_frame(exposure) and as_pandas(exposure).shape[1] > 1:
        exposure = _exposure_by_time(_series_as_columns(exposure, key, time, Marks()), keys, times[of_row]).T.ravel()
    elif exposure is not None:
        exposure = _exposure_by_key(exposure, keys)[of_key]
    counts = frame.to_numpy().T.ravel()
    headings = Headings(time=str(frame.index.name or "time"))
    return Cells(keys, times, of_key, np.tile(of_row.astype(np.int32), len(keys)), counts, exposure, {}, headings)


def _exposure_by_time(frame: pd.DataFrame, keys: pd.Index, times: pd.Index) -> Floats:
    of_row, own_times = times_of(frame.index)
    if len(own_times) < len(frame):
        raise DataError("The table of exposures repeats a time. Give it one row for each.")
    by_key = frame.iloc[:, matched(as_keys(frame.columns), keys, "the exposures")]
    return numbers_of(by_key.set_axis(own_times[of_row]).reindex(times), "exposures")


def series_cells(
    series: Mapping[Any, Any], exposure: Any, covariates: Mapping[Any, pd.DataFrame] | None, marks: Marks
) -> Cells:
    """Read separate series, with a table of covariates by time for each. `exposure` may name one of its columns."""
    if not isinstance(series, Mapping) or not series:
        raise DataError("Panel.from_series takes a dict with a series for each key.")
    columns = {key: _as_column(key, one) for key, one in series.items()}
    keys = as_keys(columns)
    indexes = [column.index for column in columns.values()]
    counts = counts_of(pd.concat(columns.values(), ignore_index=True).rename("value"), marks)
    of_key = np.repeat(np.arange(len(keys)), list(map(len, indexes)))
    of_time, times = times_of(indexes[0].append(indexes[1:]))
    named = {}
    if covariates:
        tables = [covariates[key].reindex(column.index) for key, column in columns.items()]
        named = {str(name): numbers_of(column, "covariates") for name, column in pd.concat(tables).items()}
    headings = Headings()
    if isinstance(exposure, str):
        headings = Headings(exposure=exposure)
        exposure = named.pop(exposure)
    elif exposure is not None:
        exposure = _exposure_by_key(exposure, keys)[of_key]
    return Cells(keys, times, of_key, of_time, counts, exposure, named, headings)


def _as_column(key: Any, series: Any) -> pd.Series:
    if isinstance(series, SampledSeries):
        return series.to_series()
    if np.ndim(series) != 1:
        raise DataError(
            f"The series {quoted(key)} must be snapshots of counts. For an event path, use path.sample(dt)."
        )
    return pd.Series(series)
