"""Finding the times and the values in tables from pandas, Polars and Arrow."""

from collections import Counter
from typing import Any

import pandas as pd

from trawlkit.common.errors import DataError
from trawlkit.data.source import listed, quoted
from trawlkit.data.time.timebase import as_index, from_arrow

#: The column in which Arrow keeps an index of pandas that has no name.
_UNNAMED_INDEX = "__index_level_0__"
_TIME_NAMES = ("time", "times", "timestamp", "date", "datetime")


def is_frame(data: Any) -> bool:
    """Tell whether this is a table. A lazy one is asked nothing that would make it run."""
    return not isinstance(data, pd.Series) and (hasattr(type(data), "collect") or hasattr(data, "columns"))


def to_pandas(frame: Any) -> pd.DataFrame:
    """Return a table of pandas, Polars or Arrow as one of pandas, with any index that pandas left in it."""
    if isinstance(frame, pd.DataFrame):
        return frame
    frame = frame.collect() if hasattr(type(frame), "collect") else frame
    names = list(frame.column_names if hasattr(type(frame), "column_names") else frame.columns)
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(f"The column {quoted(repeated[0])} is repeated in the table. Give each name once.")
    converted = pd.DataFrame({name: from_arrow(frame[name]) for name in names})
    if _UNNAMED_INDEX in names and "__index_level_1__" not in names:
        return converted.set_index(_UNNAMED_INDEX).rename_axis(None)
    return converted


def frame_columns(frame: Any) -> tuple[Any, Any]:
    """Return the times and the values of a table of one column or two."""
    frame = to_pandas(frame)
    names = list(frame.columns)
    index = frame.index
    columns = [column for _, column in frame.items()]
    if len(columns) == 1:
        return index, columns[0]
    is_time = [_is_dated(column) for column in columns]
    is_time = is_time if any(is_time) else [str(name).lower() in _TIME_NAMES for name in names]
    shown = listed([quoted(name) for name in names])
    if columns and not any(is_time) and (_is_dated(index) or str(index.name).lower() in _TIME_NAMES):
        raise DataError(
            f"The table has its times in the index, and any of the columns {shown} may be the values. "
            f"Select one, as in frame[{quoted(names[0])}]."
        )
    if len(columns) != 2:
        raise DataError(f"The table has the columns {shown}. Select two: the times, then the values.")
    return (columns[1], columns[0]) if is_time == [False, True] else (columns[0], columns[1])


def _is_dated(column: Any) -> bool:
    try:
        return as_index(column.iloc[:1] if isinstance(column, pd.Series) else column[:1]).dtype.kind in "mM"
    except DataError:
        return False
