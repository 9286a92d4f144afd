"""Telling a file's format from its first bytes."""

from typing import Any

from trawlkit.common.errors import DataError
from trawlkit.common.messages import remedy
from trawlkit.data.files.contents import Contents
from trawlkit.data.files.parquet import read_parquet
from trawlkit.data.files.table import Table
from trawlkit.data.files.text import read_text
from trawlkit.data.files.unpack import PARQUET, ZIP
from trawlkit.data.files.workbook import read_workbook
from trawlkit.data.marks import Marks
from trawlkit.data.source import quoted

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
