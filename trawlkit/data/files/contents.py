"""The bytes of a file or a stream, decompressed in pieces and within limits."""

import bz2
import io
import lzma
import math
import os
import posixpath
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from trawlkit.common.errors import DataError, Message, remedy
from trawlkit.data.source import listed, quoted

#: The most bytes that a packed file may expand to: about 80 million rows.
MAX_BYTES = 2_000_000_000
#: The most bytes in a line of text.
MAX_LINE = 1_000_000


def too_large(size: float, max_bytes: float) -> Message:
    """Word the refusal of a file that expands to `size` bytes, or is on course to."""
    enough = 10 ** math.ceil(math.log10(1.5 * size))
    cause = f"The file expands to about {size / 1e9:.3g} GB, and the limit is {max_bytes / 1e9:.3g} GB. "
    return cause + remedy("If you expect that and have the memory, say {max_bytes}.", max_bytes=enough)


def require_size(size: float, max_bytes: float) -> None:
    """Raise `DataError` if a file expands to too much."""
    if size > max_bytes:
        raise DataError(too_large(size, max_bytes))


def require_short_lines(stream: IO[bytes], max_line: int, start: int = 0) -> int:
    """Raise `DataError` at a line that is too long. This hops from one line end to another, and reads little.

    Returns the start of the line at which checking can resume when more has been written.
    """
    size = stream.seek(0, io.SEEK_END)
    while size - start > max_line:
        for first in (max(start, start + max_line - 4096), start):
            stream.seek(first)
            window = stream.read(start + max_line + 1 - first)
            if (end := max(window.rfind(b"\n"), window.rfind(b"\r"))) >= 0:
                start = first + end + 1
                break
        else:
            raise DataError(
                f"Line {line_at(stream, start)} is longer than the limit of {max_line:,} bytes, so this may not be "
                + remedy("a table. If it is, raise the limit with {max_line}.")
            )
    stream.seek(size)
    return start


def line_at(stream: IO[bytes], position: int) -> int:
    """Return the number of the line that holds a byte."""
    stream.seek(0)
    blocks = range(0, position, 1 << 24)
    return 1 + sum(stream.read(min(blocks.step, position - start)).count(b"\n") for start in blocks)


# Decompressing files in pieces, so that one that is damaged or would fill the memory is refused early.

ZIP = b"PK\x03\x04"
PARQUET = b"PAR1"
_PIECE = 1 << 20
# The rate of expansion over this many bytes is taken to hold for the rest of the file.
_STRETCH = 1 << 25
# What file managers leave in the archives that they make.
_LITTER = (".ds_store", "thumbs.db", "desktop.ini")

#: Pieces of content, each with the number of packed bytes that have been used up.
Pieces = Iterator[tuple[bytes, int]]


class _GzipDecompressor:
    """One member of a gzip file, with the interface that `bz2` and `lzma` share."""

    def __init__(self) -> None:
        self._inner = zlib.decompressobj(wbits=31)
        self.eof = False
        self.needs_input = True
        self.unused_data = b""

    def decompress(self, packed: bytes, most: int) -> bytes:
        piece = self._inner.decompress(self._inner.unconsumed_tail + packed, most)
        self.eof = self._inner.eof
        self.needs_input = len(piece) < most
        self.unused_data = self._inner.unused_data
        return piece


_DECOMPRESSORS: dict[bytes, Callable[[], Any]] = {
    b"\x1f\x8b": _GzipDecompressor,
    b"\xfd7zXZ": lzma.LZMADecompressor,
    **{b"BZh%d" % level: bz2.BZ2Decompressor for level in range(1, 10)},
}


def collect(pieces: Pieces, packed_size: int, max_bytes: float, max_line: int) -> bytes:
    """Join pieces of content, and refuse as soon as they are on course to pass a limit."""
    content = io.BytesIO()
    magic = b""
    line_start = 0
    mark = (0, 0)
    for piece, used in pieces:
        content.write(piece)
        size = content.tell()
        magic = (magic + piece[:6])[:6]
        require_size(size, max_bytes)
        if not magic.startswith((ZIP, PARQUET, *_DECOMPRESSORS)):
            line_start = require_short_lines(content, max_line, line_start)
        if size - mark[0] >= _STRETCH:
            rate = (size - mark[0]) / max(used - mark[1], 16)
            require_size(size + rate * (packed_size - used), max_bytes)
            mark = size, used
    return content.getvalue()


def as_read(stream: IO[Any]) -> Pieces:
    """Yield what a stream gives, as bytes."""
    while piece := stream.read(_PIECE):
        yield (piece.encode() if isinstance(piece, str) else piece), 0


def unpack(stream: IO[bytes], member: str | None, max_bytes: float, max_line: int) -> tuple[bytes, str | None] | None:
    """Take off one layer of compression. Return the content and its name in an archive; None if there is no layer."""
    magic = stream.read(6)
    size = stream.seek(0, io.SEEK_END)
    stream.seek(0)
    try:
        if magic.startswith(ZIP):
            return _unzip(stream, member, max_bytes, max_line)
        for signature, decompressor in _DECOMPRESSORS.items():
            if magic.startswith(signature):
                return collect(_members(stream, size, decompressor), size, max_bytes, max_line), None
        return None
    except (EOFError, OSError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
        raise DataError(f"The file is damaged or cut short ({error}). Get a whole copy.") from None


def _members(stream: IO[bytes], size: int, new_decompressor: Callable[[], Any]) -> Pieces:
    """Decompress one member after another. The standard library would take a damaged one for the end of the file."""
    decompressor = new_decompressor()
    feed = min(max(size // 4096, 16), 1 << 16)
    while packed := stream.read(feed):
        while packed or not (decompressor.eof or decompressor.needs_input):
            if decompressor.eof:
                if not (packed := packed.lstrip(b"\0")):  # padding
                    break
                decompressor = new_decompressor()
            yield decompressor.decompress(packed, _PIECE), stream.tell()
            packed = decompressor.unused_data if decompressor.eof else b""
    if not decompressor.eof:
        raise EOFError("it ends inside a member")


def _unzip(stream: IO[bytes], member: str | None, max_bytes: float, max_line: int) -> tuple[bytes, str] | None:
    with zipfile.ZipFile(stream) as archive:
        if "xl/workbook.xml" in archive.namelist():
            require_size(sum(entry.file_size for entry in archive.infolist()), max_bytes)
            return None
        entries = [entry for entry in archive.infolist() if not _is_litter(entry)]
        chosen = [entry for entry in entries if member in (None, entry.filename, posixpath.basename(entry.filename))]
        if len(chosen) != 1:
            names = listed([quoted(entry.filename) for entry in entries]) or "none"
            raise DataError(f"The archive holds {len(entries)} files ({names}). " + remedy("Name one with {member}."))
        if chosen[0].flag_bits & 1:
            raise DataError(f"{quoted(chosen[0].filename)} is encrypted. Extract it with its password, and read that.")
        require_size(chosen[0].file_size, max_bytes)
        try:
            with archive.open(chosen[0]) as content:
                return collect(as_read(content), 0, max_bytes, max_line), chosen[0].filename
        except NotImplementedError as error:
            raise DataError(
                f"The archive cannot be unpacked here ({error}). Extract the table and read that."
            ) from None


def _is_litter(entry: zipfile.ZipInfo) -> bool:
    name = posixpath.basename(entry.filename).lower()
    return entry.is_dir() or entry.filename.startswith("__MACOSX/") or name.startswith("._") or name in _LITTER


# The bytes of a file or a stream.

_LAYERS = 3  # of compression, one inside another


def file_name(file: Any) -> str:
    """Name a path or an open file for a message."""
    if isinstance(file, str | os.PathLike):
        return os.fspath(file)
    if not hasattr(file, "read"):
        raise DataError(f"read_series takes a path or an open file, not a {type(file).__name__}.")
    return {"<stdin>": "standard input"}.get(name := str(getattr(file, "name", "the stream")), name)


class Contents:
    """A path or a stream, unpacked, that can be read from its start more than once. It is never taken for a URL."""

    def __init__(self, file: Any, member: str | None, max_bytes: float, max_line: int) -> None:
        self._content: Path | bytes
        if not isinstance(file, str | os.PathLike):
            self._content = collect(as_read(file), 0, max_bytes, max_line)
        elif (path := Path(file).expanduser()).is_file():
            self._content = path.resolve()
        else:  # a pipe can be read only once
            with path.open("rb") as pipe:
                self._content = collect(as_read(pipe), 0, max_bytes, max_line)
        #: The name of the file in its archive.
        self.member: str | None = None
        for _ in range(_LAYERS):
            with self.open() as stream:
                if (inner := unpack(stream, member, max_bytes, max_line)) is None:
                    break
            self._content = inner[0]
            self.member = inner[1] or self.member
        if member is not None and self.member is None:
            raise DataError(remedy("{member} is for a ZIP archive, which this is not. Leave it out."))

    def open(self) -> IO[bytes]:
        """Return a stream of the bytes."""
        return io.BytesIO(self._content) if isinstance(self._content, bytes) else self._content.open("rb")

    def for_pandas(self) -> IO[bytes] | Path:
        """Return the path of a plain file, which pandas reads fastest, and otherwise a stream."""
        return io.BytesIO(self._content) if isinstance(self._content, bytes) else self._content
