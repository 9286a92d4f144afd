import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st

from tests.support import real
from trawlkit import DataError, EventPath, SampledSeries


def test_repeats_are_dropped_but_the_window_stays():
    path = EventPath([0, 1, 1, 2, 5], [3, 4, 3, 3.0, 3])
    assert (path.times.tolist(), path.values.tolist(), path.end) == ([0, 1, 1], [3, 4, 3], 5)
    assert repr(path) == "EventPath(2 jumps in 5, levels 3 to 4)"
    assert path.counts is None


def test_the_users_arrays_are_neither_shared_nor_locked():
    times, values = np.array([0.0, 1.5]), np.array([1, 2])
    path = EventPath(times, values)
    times[1], values[1] = 9, 9
    assert path == EventPath([0, 1.5], [1, 2])
    with pytest.raises(ValueError, match="read-only"):
        path.values[0] = 5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [0, 1, 2], "values": [0, np.nan, 1]}, "row 1 is missing"),
        ({"times": [0, 1, 2], "values": pd.array([0, 1, None], "Int64")}, "row 2 is missing"),
        ({"times": [0, 1, 2], "values": np.ma.array([0, 1, 2], mask=[0, 1, 0])}, "row 1 is missing"),
        ({"times": [0, 1, 2], "values": [0, 1, 1.5]}, r"row 2, 1\.5, is not an integer.*tick="),
        ({"times": [0, 1, 2], "values": [0, np.inf, 1]}, "row 1 is inf"),
        ({"times": [0, 1, 2], "values": [0, 1e300, 1]}, "row 1.*too large"),
        ({"times": [0, 1, 2], "values": [0, "x", 1]}, "row 1, 'x', is not a number"),
        ({"times": [0, np.nan, 2], "values": [0, 1, 2]}, "time in row 1 is nan"),
        ({"times": pd.to_datetime(["2020-01-01", None]), "values": [0, 1]}, "time in row 1 is NaT"),
        ({"times": ["a", "b"], "values": [0, 1]}, "row 0 holds 'a'"),
        ({"times": [0, 2, 1], "values": [0, 1, 2]}, "backwards at row 2.*Sort"),
        ({"times": [], "values": []}, "empty"),
        ({"times": [0, 1, 2], "values": [0, 1]}, "3 times but 2 values"),
        ({"times": [0, 1], "values": [[0, 1], [1, 2]]}, "one-dimensional"),
        ({"times": [0, 1], "values": [0, 1], "end": 0.5}, "before the last time"),
        ({"times": [0, 1], "values": [0, 1], "end": pd.Timestamp(0)}, "same kind"),
        ({"times": [0, 1], "values": [10, 10.1], "tick": 0.25}, r"row 1, 10\.1, is not a multiple"),
        ({"times": [0, 1], "values": [0, 1], "tick": 0}, "tick must be"),
        ({"times": [0, 1], "values": [0, 1], "ties": "first"}, "ties must be"),
        ({"times": [0, 1], "values": [0, 1], "time_unit": "fortnights"}, "Unknown time_unit"),
        ({"times": [0, 1], "values": [0, 1], "counts": {1: [1, 1], -1: [1, 1]}}, "counts in row 1"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(DataError, match=message):
        EventPath(**arguments)


def test_prices_become_ticks_despite_floating_point_noise():
    for prices in ([0.1 + 0.2, 0.7, 1234.57], np.array([0.3, 0.7, 1234.57], dtype=np.float32)):
        path = EventPath([0, 1, 3], prices, tick=0.01)
        assert path.values.tolist() == [30, 70, 123_457]
        assert path.to_series().tolist() == [0.3, 0.7, 1234.57]


def test_prices_off_the_grid():
    times, prices = [0, 1, 2.5, 3, 4.5], [20.004, 20.01, 20.025, 20.035, 20.02]
    with pytest.raises(DataError, match=r'3 of 5 prices \(60%\).*off_grid="round" or off_grid="drop"'):
        EventPath(times, prices, tick=0.01)
    assert EventPath(times, prices, tick=0.01, off_grid="round").values.tolist() == [2000, 2001, 2002, 2004, 2002]
    dropped = EventPath(times, prices, tick=0.01, off_grid="drop")
    assert (dropped.times.tolist(), dropped.describe_row(1)) == ([1, 4.5], "row 4 (time 4.5)")
    assert SampledSeries(prices, tick=0.01, off_grid="drop") == SampledSeries(
        [None, 20.01, None, None, 20.02], tick=0.01
    )


def test_nanosecond_intervals_beside_a_missing_end():
    starts = 1_700_000_000_000_000_001 + np.array([0, 2])
    for ends in ([int(starts[0]) + 3, None], pd.array([starts[0] + 3, None], "Int64")):
        assert EventPath.from_intervals(starts, ends).times.tolist() == [0, 2, 3]


def test_ties_last_keeps_the_last_price_at_each_timestamp():
    path = EventPath([0, 0, 1, 1, 2, 2], [5, 6, 7, 6, 8, 9], ties="last")
    assert (path.times.tolist(), path.values.tolist()) == ([0, 2], [6, 9])


def test_nanoseconds_survive():
    stamps = 1_700_000_000_000_000_000 + np.array([0, 1, 4])
    assert EventPath(stamps, [0, 1, 0]).times.tolist() == [0, 1, 4]
    assert EventPath(stamps, [0, 1, 0]).index.tolist() == stamps.tolist()
    index = pd.to_datetime(stamps, utc=True).tz_convert("Asia/Tokyo")
    path = EventPath(index, [0, 1, 0], end=index[0] + pd.Timedelta("2ms"), time_unit="ms")
    assert [*path.times, path.end] == pytest.approx([0, 1e-6, 4e-6, 2], rel=1e-12)
    assert path.to_series().index.equals(index)


@pytest.mark.parametrize(
    "times",
    [
        [datetime.date(2024, 1, 1), datetime.date(2024, 1, 3)],
        np.array(["2024-01-01", "2024-01-03"], "datetime64[D]"),
        pd.PeriodIndex(["2024-01-01", "2024-01-03"], freq="D"),
        pd.to_timedelta([1, 3], unit="D"),
    ],
)
def test_kinds_of_datetime(times):
    assert EventPath(times, [0, 1], time_unit="days").times.tolist() == [0, 2]


def test_sampling():
    assert EventPath([0, 0.3, 0.65], [1, 2, 3], end=0.7).sample(0.1).values.tolist() == [1, 1, 1, 2, 2, 2, 2, 3]
    dated = EventPath(pd.to_datetime(["2024-01-01 10:00", "2024-01-01 10:02"]), [1, 2]).sample("1min")
    assert (dated.dt, dated.index[1]) == (60, pd.Timestamp("2024-01-01 10:01"))
    with pytest.raises(DataError, match="dt"):
        EventPath([0, 1], [0, 1]).sample(0)


ends = st.none() | st.integers(0, 12)


@given(st.lists(st.tuples(ends, ends, st.sampled_from([-2, 1, 3])), min_size=1, max_size=12))
def test_intervals_add_up_to_the_path(rows):
    starts, lengths, sizes = np.array(rows, dtype=float).T
    stops = np.nan_to_num(starts) + lengths
    path = EventPath.from_intervals(starts, stops, sizes, window=(2, 14))
    assert (path.times[0], path.end) == (2, 14)
    assert (path.counts >= 0).all(axis=None)
    assert (path.counts.to_numpy() @ path.counts.columns.to_numpy() == path.values).all()
    alive = [sizes[~(starts > time) & ~(stops <= time)].sum() for time in range(2, 15)]
    assert path.sample(1).values.tolist() == alive


def test_dated_intervals():
    starts, stops = pd.to_datetime(["2024-01-02", "2024-01-01"]), pd.to_datetime([None, "2024-01-04"])
    path = EventPath.from_intervals(starts, stops, time_unit="days")
    assert (path.times.tolist(), path.values.tolist()) == ([0, 1, 3], [1, 2, 1])
    later = EventPath.from_intervals(starts, stops, window=("2024-01-03", "2024-01-09"), time_unit="days")
    assert (later.index[0], later.values.tolist(), later.end) == (pd.Timestamp("2024-01-03"), [2, 1], 6)


@pytest.mark.parametrize(
    ("arguments", "window", "message"),
    [
        (([0, 3], [1, 2]), (None, None), "Row 1 ends at 2, before"),
        (([0, 1], [1]), (None, None), "2 starts, 1 ends"),
        (([0], [1], [0]), (None, None), "size in row 0 is 0"),
        (([0], [1], [1.5]), (None, None), "not an integer"),
        (([], []), (None, None), "no times"),
        (([0], [1]), (5, 2), "window"),
    ],
)
def test_bad_intervals(arguments, window, message):
    with pytest.raises(DataError, match=message):
        EventPath.from_intervals(*arguments, window=window)


def test_real_counts_can_be_attached():
    levels, truth = real("amzn_order_imbalance.csv"), real("amzn_order_truth.csv")
    path = EventPath(levels["time"], levels["imbalance"], counts={1: truth["buys"], -1: truth["sells"]})
    assert path.counts[1].tolist() == truth["buys"].tolist()
