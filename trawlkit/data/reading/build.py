"""From a file's rows of times and values to series of each kind.

Each builder takes groups of rows, indexed by their lines, and returns the series with what became of the rows.
"""

from collections import Counter
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd

from trawlkit.common.arrays import first_true
from trawlkit.common.errors import DataError, DataWarning, remedy, warn
from trawlkit.data.events import EventPath
from trawlkit.data.kinds import Kind, are_dates, infer_kind, refuse_separate_counts
from trawlkit.data.reading import order
from trawlkit.data.reading.order import refuse_codes, without_strays
from trawlkit.data.sampled import Absent, SampledSeries, check_one_step, describe_absent_zeros, every_step, with_zeros
from trawlkit.data.series import Observed, OffGrid, Ties, onto_grid, read_levels
from trawlkit.data.source import naming_lines
from trawlkit.data.time.spacing import days_of, named_spacing
from trawlkit.data.time.timebase import UNIT_SECONDS, unit_name


class Group(NamedTuple):
    """The rows of one series, with its label in parts."""

    label: tuple[str, ...]
    rows: pd.DataFrame


class Built(NamedTuple):
    """A series, the lines behind its rows if it has one for each, and the numbers of rows present and used."""

    label: tuple[str, ...]
    series: Observed
    lines: pd.Index | None
    rows: int
    used: int
    #: The rows that it was built from, if each has a time and a value.
    rows_read: pd.DataFrame | None = None


@attrs.define
class Builder:
    """The options of `read_series` that shape the series, and a tally of the rows that did not go in as they were."""

    kind: Kind | None
    by_day: bool
    window: tuple[Any, Any] | None
    tick: float | None
    ties: Ties
    off_grid: OffGrid | None
    strays: str | None
    time_unit: str | None
    timezone: str | None
    repeated_hour: str | None
    newest_first: bool | None
    sort: bool
    absent: Absent | None
    calendar: str | None
    tally: Counter[str] = attrs.Factory(Counter)

    def refuse(self, what: str, *options: str) -> None:
        """Raise `DataError` if any of these options was given."""
        for name in options:
            if getattr(self, name) not in (None, "keep"):
                raise DataError(remedy(f"{{{name}}} does not apply to {what}. Leave it out."))

    # Rows with a value

    def with_values(self, groups: list[Group]) -> list[Built]:
        """Build event paths or sampled series."""
        self._require_usable_options(has_times="time" in groups[0].rows)
        groups = [day for label, rows in groups for day in self._days(Group(label, self._in_order(rows)))]
        cleaned = [self._cleaned(rows) for _, rows in groups]
        kind = self._kind_of(max(cleaned, key=len))
        if kind != "events" and self.tick is None and self.strays != "keep":
            refuse_codes([rows["value"] for rows in cleaned])
        built = [self._one_series(group, rows, kind) for group, rows in zip(groups, cleaned, strict=True)]
        if self.absent == "zero":
            return self._with_zeros(built)
        if self.absent is None and self.ties == "sum":
            absent = sum(one.series.n_absent for one in built if isinstance(one.series, SampledSeries))
            self.tally["are absent, and count as missing and not as zeros"] += absent
        if self.absent is None:
            _check_absent_rows([one.series for one in built])
        return built

    def _require_usable_options(self, has_times: bool) -> None:
        if self.absent != "zero" or self.by_day:
            self.refuse("rows of times and values", "window")
        if self.kind == "events":
            self.refuse("an event path", "absent", "calendar")
        if self.tick is not None and self.ties == "sum":
            raise DataError(remedy("Prices do not add up. For the last price at each time, say {ties}.", ties="last"))
        orders_rows = self.by_day or self.sort or self.ties == "sum"
        needs_times = self.kind == "events" or orders_rows or self.absent == "zero" or self.calendar
        if needs_times and not has_times:
            raise DataError(remedy("The file has no column of times. Choose one with {time}."))

    def _kind_of(self, rows: pd.DataFrame) -> Kind | None:
        if self.absent or self.calendar:
            return "sampled"
        if self.kind is not None or "time" not in rows:
            return self.kind
        if self.ties == "last" and self.tick is None and are_dates(pd.Index(rows["time"])):
            rows = rows[~rows["time"].duplicated(keep="last")]  # the others are revisions, and say nothing of the kind
        with naming_lines(rows.index):
            if self.tick is None and self.ties == "keep":
                refuse_separate_counts(rows["time"], rows["value"])
            return infer_kind(rows["time"], rows["value"], self.tick)

    def _with_zeros(self, built: list[Built]) -> list[Built]:
        """Add a zero at each step that has no row. The whole file shows the step, which one sparse series may not."""
        first = built[0].series
        opening, closing = (
            None if end is None else first.timebase.labels(first.timebase.times(end))[0]
            for end in self.window or (None, None)
        )
        given = first.index.append([one.series.index for one in built[1:]])
        if (opening is not None and opening > given.min()) or (closing is not None and closing < given.max()):
            raise DataError(
                f"The rows run from {given.min()} to {given.max()}. " + remedy("Widen {window} to hold them.")
            )
        for end in (opening, closing):
            given = given if end is None else given.insert(0, end)
        steps = every_step(given.unique().sort_values(), self.calendar)[0]
        filled = []
        for one in built:
            places = steps.get_indexer(one.series.index)
            span = slice(places[0] if opening is None else 0, places[-1] + 1 if self.by_day else len(steps))
            values = with_zeros(one.series.values, places, len(steps))[span]
            series = SampledSeries.from_times(steps[span], values, time_unit=self.time_unit, calendar=self.calendar)
            self.tally["were absent, and count as zeros"] += len(series) - len(places)
            filled.append(one._replace(series=series.replace(tick=self.tick), lines=None))
        return filled

    def differences(self, built: list[Built]) -> list[Built]:
        """Replace running totals by their changes over one step."""
        if self.absent == "zero":
            raise DataError(remedy("A running total is not zero where it has no row. Leave out {absent}."))
        changed = []
        for one in built:
            series = one.series
            if not isinstance(series, SampledSeries) or not len(series.pairs(1)[0]):
                raise DataError(remedy("{difference} needs snapshots of a running total, one step apart."))
            earlier, later = series.pairs(1)
            changes = np.full(len(series), np.nan)
            changes[later] = series.values[later] - series.values[earlier]
            self.tally["became changes from the step before"] += len(later)
            self.tally["had no value one step before, and so no change"] += one.used - len(later)
            changed.append(one._replace(series=series.replace(values=changes), used=len(later)))
        return changed

    def on_grid(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Round or mark the prices that are off the grid. This sees the whole file, so that its share is the file's."""
        with naming_lines(rows.index):
            if self.off_grid is None:
                if self.tick is not None:
                    read_levels(rows["value"], self.tick, allow_missing=True)
                return rows
            prices, is_off = onto_grid(rows["value"], self.tick, self.off_grid)
        verb = "rounded" if self.off_grid == "round" else "left out"
        self.tally[f"had a price off the grid ({100 * is_off.mean():.3g}%), {verb}"] += int(is_off.sum())
        return rows.assign(value=prices, is_dropped=is_off & (self.off_grid == "drop"))

    def _in_order(self, rows: pd.DataFrame) -> pd.DataFrame:
        if "time" not in rows:
            return rows.iloc[::-1] if self.newest_first else rows
        require_times(rows)
        if self.sort or (self.ties == "sum" and not self.newest_first):  # a sum is the same in any order
            self.refuse("rows that are sorted", "newest_first")
            rows = self._zoned(rows, "time")
            if not rows["time"].is_monotonic_increasing:
                self.tally["were sorted by time"] += len(rows)
            rows = rows.sort_values("time", kind="stable")
        elif order.is_newest_first(rows["time"], rows["value"]) if self.newest_first is None else self.newest_first:
            self.tally["ran newest first, and were reversed"] += len(rows)
            rows = rows.iloc[::-1]
        if self.timezone:
            return rows.assign(time=order.in_zone(rows["time"], self.timezone, self.repeated_hour, is_ordered=True))
        order.refuse_clock_change(rows["time"])
        return rows

    def _cleaned(self, rows: pd.DataFrame) -> pd.DataFrame:
        kept = without_strays(rows, self.strays)
        self.tally["lay far from the rest, and were left out"] += len(rows) - len(kept)
        return kept

    def _one_series(self, group: Group, rows: pd.DataFrame, kind: Kind | None) -> Built:
        if kind == "events" and "is_dropped" in rows:
            rows = rows[~rows["is_dropped"]]
        options: dict[str, Any] = {"tick": self.tick, "time_unit": self.time_unit}
        series: Any
        with naming_lines(rows.index):
            values = pd.Index(rows["value"], copy=False)  # an index needs no copy
            if "time" not in rows:
                # A row that was dropped still takes up its step.
                values = rows["value"].reindex(group.rows.index).to_numpy(float, na_value=np.nan)
                series = SampledSeries(values, **options)
                rows = group.rows
            else:
                build = EventPath if kind == "events" else SampledSeries.from_times
                if kind != "events":  # what absent rows mean is settled for the whole file
                    options |= {"absent": "missing", "calendar": self.calendar}
                series = build(pd.Index(rows["time"], copy=False), values, ties=self.ties, **options)
        merges_ties = len(series) < len(rows) and (kind != "events" or self.ties == "last")
        tied = int(rows["time"].duplicated().sum()) if merges_ties else 0
        missing = 0 if kind == "events" else series.n_missing
        summed = tied if self.ties == "sum" else 0
        self.tally["shared their time with a later row, and were left out"] += tied - summed
        self.tally["shared their time with a later row, and were added to it"] += summed
        self.tally["repeated the level before, and made no jump"] += len(rows) - len(series) - tied
        self.tally["had no value"] += missing
        return Built(group.label, series, rows.index, len(group.rows), len(series) - missing + summed, rows)

    # Days

    def _day_of(self, rows: pd.DataFrame, role: str) -> pd.Series:
        """Return the local date of each row, or the number of its day."""
        stamps = rows[role] if self.timezone else rows.get(f"local {role}", rows[role])
        if stamps.dtype.kind == "M":
            return stamps.dt.tz_localize(None).dt.normalize()
        if stamps.dtype.kind == "m":
            return stamps.dt.days
        if self.time_unit:
            return stamps * UNIT_SECONDS[unit_name(self.time_unit)] // UNIT_SECONDS["days"]
        raise DataError(
            remedy("{split} needs dates, or numbers with {time_unit}. Otherwise split by a key.", split="day")
        )

    def _days(self, group: Group) -> list[Group]:
        if not self.by_day:
            return [group]
        by_day = group.rows.groupby(self._day_of(group.rows, "time"), sort=False)
        return [Group((*group.label, _day_label(day)), rows) for day, rows in by_day]

    # Rows that are single events

    def _zoned(self, rows: pd.DataFrame, *roles: str) -> pd.DataFrame:
        """Give a zone to times whose order says nothing."""
        if not self.timezone:
            return rows
        for role in roles:
            if rows[role].notna().any():
                after = rows["time"] if role == "end" else None
                zone = str(self.timezone)
                stamps = order.in_zone(rows[role], zone, self.repeated_hour, is_ordered=False, after=after)
                rows = rows.assign(**{role: stamps})
        return rows

    def counts(self, groups: list[Group], step: Any) -> list[Built]:
        """Count the rows in each step."""
        self.refuse("counts of rows", "tick", "ties", "off_grid", "absent")
        if self.kind == "events" or "time" not in groups[0].rows:
            raise DataError(remedy("{bin} makes a sampled series from a column of times. Choose that with {time}."))
        for _, rows in groups:
            require_times(rows)
        groups = [Group(label, self._zoned(rows, "time").sort_values("time")) for label, rows in groups]
        built = []
        for label, rows in (day for group in groups for day in self._days(group)):
            kept = self._cleaned(rows) if self.window is None else rows
            with naming_lines(kept.index):
                window = self.window or (None, None)
                series = SampledSeries.from_arrivals(kept["time"], step, window=window, time_unit=self.time_unit)
            if self.calendar is not None:
                series = self._on_calendar(series, self.calendar)
            self.tally["lay outside the window"] += len(kept) - int(series.values.sum())
            built.append(Built(label, series, None, len(rows), int(series.values.sum())))
        return built

    def _on_calendar(self, counts: SampledSeries, calendar: str) -> SampledSeries:
        """Leave out the empty days that a calendar does not count."""
        kept = counts.to_series()
        if counts.timebase.has_dates:
            is_counted = named_spacing(calendar).holds(days_of(kept.index))
            if (row := first_true(~is_counted & (counts.values > 0))) is not None:
                raise DataError(
                    f"There are rows on {kept.index[row]:%A %Y-%m-%d}, which does not count under "
                    + remedy("{calendar}. Drop them, or give a calendar that has that day.", calendar=calendar)
                )
            kept = kept[is_counted]
        return SampledSeries.from_times(kept.index, kept, time_unit=self.time_unit, calendar=calendar)

    def intervals(self, groups: list[Group]) -> list[Built]:
        """Build the paths of the total size alive."""
        self.refuse("interval rows", "tick", "ties", "off_grid", "absent", "calendar")
        if self.kind == "sampled":
            raise DataError(remedy("Interval rows make an event path. For snapshots of it, use {sample}, not {kind}."))
        if self.by_day:
            self.refuse("intervals that are split by day", "window")
        built = []
        for label, given in groups:
            if given["time"].hasnans:
                line = given["time"].isna().idxmax()
                count = given["time"].isna().sum()
                warn(
                    f"{count:,} row(s) have no start, first in line {line}. They count as alive from the outset.",
                    DataWarning,
                )
            rows = self._zoned(given, "time", "end")
            rows = rows.loc[self._cleaned(rows.drop(columns="time")).index] if "value" in rows else rows
            self.tally["had no end, and count as outlasting the window"] += int(rows["end"].isna().sum())
            if self.by_day:
                built += self._daily_paths(label, rows)
                continue
            path = self._path(rows, self.window or (None, None))
            opening = path.label_at(path.times[0])
            closing = path.label_at(path.end)
            outside = int(_is_outside(rows, opening, closing).sum()) if self.window else 0
            self.tally["lay outside the window"] += outside
            built.append(Built(label, path, None, len(given), len(rows) - outside))
        return built

    def _path(self, rows: pd.DataFrame, window: tuple[Any, Any]) -> EventPath:
        with naming_lines(rows.index):
            sizes = rows.get("value")
            return EventPath.from_intervals(rows["time"], rows["end"], sizes, window=window, time_unit=self.time_unit)

    def _daily_paths(self, label: tuple[str, ...], rows: pd.DataFrame) -> list[Built]:
        """Observe each day from its first start or end to its last. An event that spans a night is in both days."""
        roles = [role for role in ("time", "end") if rows[role].notna().any()]
        stamps, days = (
            pd.concat(times, ignore_index=True)
            for times in zip(*((rows[role], self._day_of(rows, role)) for role in roles), strict=True)
        )
        first_day = self._day_of(rows, roles[0]).fillna(days.min())
        built = []
        for day, times in stamps.groupby(days):
            path = self._path(rows[~_is_outside(rows, times.min(), times.max())], (times.min(), times.max()))
            count = int((first_day == day).sum())
            built.append(Built((*label, _day_label(day)), path, None, count, count))
        return built


def _is_outside(rows: pd.DataFrame, opening: Any, closing: Any) -> pd.Series:
    """Mark the intervals that start after a window, or end before it."""
    is_late = rows["time"].notna().any() and (rows["time"] > closing).fillna(False)
    is_early = rows["end"].notna().any() and (rows["end"] < opening).fillna(False)
    return pd.Series(False, rows.index) | is_late | is_early


def require_times(rows: pd.DataFrame) -> None:
    """Raise `DataError` at the first row that has no time."""
    if rows["time"].hasnans:
        raise DataError(
            f"Line {rows['time'].isna().idxmax()} has no time. Fill it in, or remove the line if it is a total."
        )


def _day_label(day: Any) -> str:
    return str(day.date()) if isinstance(day, pd.Timestamp) else f"day {day:g}"


def _check_absent_rows(parts: list[Observed]) -> None:
    """Speak up if steps have no row because the step changes, or seemingly because their count was zero."""
    counts = [series for series in parts if isinstance(series, SampledSeries) and series.tick is None]
    for series in counts:
        check_one_step(series.index, series.steps, series.values, series.timebase, series.dt)
    if count := sum(series.n_absent for series in counts if series.hides_zeros):
        warn(describe_absent_zeros(count), DataWarning)
