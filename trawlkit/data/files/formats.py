"""Telling a file's format from its first bytes."""

from typing import Any

import pandas as pd

from trawlkit.common.errors import DataError, remedy
from trawlkit.data.files.contents import PARQUET, ZIP, Contents, require_size
from trawlkit.data.files.table import Table, require_package
from trawlkit.data.files.text import read_text
from trawlkit.data.files.workbook import read_workbook
from trawlkit.data.marks import Marks
from trawlkit.data.source import quoted
from trawlkit.data.time.timebase import from_arrow

# Parquet files.


def read_parquet(contents: Contents, max_bytes: float) -> Table:
    """Read the columns by their Arrow types, whatever pandas types they were saved from."""
    require_package("pyarrow", "parquet")
    import pyarrow
    import pyarrow.parquet

    try:
        with contents.open() as stream:
            file = pyarrow.parquet.ParquetFile(stream)
            about = file.metadata
            declared = sum(about.row_group(number).total_byte_size for number in range(about.num_row_groups))
            require_size(max(declared, 8 * about.num_rows * about.num_columns), max_bytes)
            arrow = file.read()
    except (pyarrow.ArrowException, OSError) as error:
        raise DataError(f"The Parquet file is damaged ({error}). Get a whole copy.") from None
    columns = list(zip(arrow.column_names, map(_as_pandas, arrow.columns), strict=True))
    # pandas stores its index last, or only as a description if it is a range.
    indexes = (arrow.schema.pandas_metadata or {}).get("index_columns", [])
    columns.sort(key=lambda column: column[0] not in indexes)
    for index in indexes:
        span = range(index["start"], index["stop"], index["step"]) if isinstance(index, dict) else ()
        if span and index["name"] and len(span) == len(arrow):
            columns.insert(0, (index["name"], pd.RangeIndex(span)))
    names = ["" if name.startswith("__index_level_") else name.strip() for name, _ in columns]
    frame = pd.DataFrame({number: column for number, (_, column) in enumerate(columns)})
    return Table(names, frame.set_axis(range(1, len(frame) + 1)))


def _as_pandas(column: Any) -> Any:
    if getattr(column.type, "extension_name", "") == "pandas.period" or hasattr(column.type, "freq"):
        return pd.PeriodIndex(column.to_pandas()).to_timestamp()
    return from_arrow(column)


# Telling a file's format from its first bytes.

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def read_table(file: Any, **options: Any) -> Table:
    """Read a file in any of the formats, with the `options` of `read_series` that describe it."""
    if options["decimal"] not in (None, ".", ","):
        raise DataError(remedy('{decimal} must be "." or ",", not ') + f"{options['decimal']!r}.")
    if options["weeks"] not in (None, "iso", "mmwr"):
        raise DataError(remedy('{weeks} must be "iso" or "mmwr", not ') + f"{options['weeks']!r}.")
    marks = Marks.of(options["missing"], options["replace"])
    contents = Contents(file, options["member"], options["max_bytes"], options["max_line"])
    with contents.open() as stream:
        magic = stream.read(4)
    if magic == _OLD_EXCEL:
        raise DataError("This is an old Excel workbook (.xls), or an encrypted one. Save it as .xlsx or CSV.")
    if magic == PARQUET:
        table = read_parquet(contents, options["max_bytes"])
    elif magic == ZIP:
        table = read_workbook(contents, options)
    else:
        table = read_text(contents, options)
    table.decimal = options["decimal"] or table.decimal
    table.marks = marks
    table.weeks = options["weeks"]
    if contents.member:
        table.remarks.append(f"The table is {quoted(contents.member)} in the archive.")
    table.drop_blank_rows(options["blank_rows"])
    return table
