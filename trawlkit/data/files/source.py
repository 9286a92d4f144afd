"""Opening a file or a stream, and telling its format from its first bytes."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from trawlkit.errors import DataError

_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_HEAD = 1 << 16


class Source:
    """A path or a stream that can be read from its start more than once. It is never taken for a URL."""

    def __init__(self, file: Any) -> None:
        self._content: Path | bytes
        if isinstance(file, str | os.PathLike):
            self.name, self._content = os.fspath(file), Path(file).expanduser()
            if self._content.exists() and not self._content.is_file():  # a pipe can be read only once
                self._content = self._content.read_bytes()
        elif hasattr(file, "read"):
            self.name, content = str(getattr(file, "name", "the stream")), file.read()
            self._content = content.encode() if isinstance(content, str) else content
        else:
            raise DataError(f"read_series takes a path or an open file, not a {type(file).__name__}.")

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Give the bytes, decompressed."""
        with ExitStack() as stack:
            content = self._content
            stream: Any = stack.enter_context(io.BytesIO(content) if isinstance(content, bytes) else content.open("rb"))
            magic = stream.read(6)
            stream.seek(0)
            try:
                if magic.startswith(b"PK\x03\x04"):
                    stream = self._unzip(stack.enter_context(zipfile.ZipFile(stream)), stream)
                for signature, decompress in _DECOMPRESSORS.items():
                    if magic.startswith(signature):
                        stream = stack.enter_context(decompress(stream))
                yield stream
            except (EOFError, OSError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
                raise DataError(f"The file is damaged or cut short ({error}). Get a whole copy.") from None

    @staticmethod
    def _unzip(archive: zipfile.ZipFile, stream: IO[bytes]) -> IO[bytes]:
        names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if "xl/workbook.xml" in names:
            stream.seek(0)
            return stream
        if len(names) != 1:
            raise DataError(f"The archive holds {len(names)} files, not one. Extract the table and read that.")
        return archive.open(names[0])

    @contextmanager
    def for_pandas(self) -> Iterator[IO[bytes] | Path]:
        """Give the path of a plain file, which pandas reads fastest, and otherwise the bytes."""
        with self.open() as stream:
            plain = isinstance(self._content, Path) and isinstance(stream, io.BufferedReader)
            yield self._content.resolve() if plain else stream  # type: ignore[union-attr]

    def head(self) -> tuple[bytes, bool]:
        """Return the first bytes, and whether they are all there is."""
        with self.open() as stream:
            head = stream.read(_HEAD)
        return head, len(head) < _HEAD


def detect_encoding(head: bytes) -> str:
    """Name the encoding of text. Digits are the same in all single-byte code pages, so one stands for all."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.4 * len(head):
            return encoding
    if 0 in head:
        raise DataError("The file is not text, Excel (.xlsx) or Parquet. Save it as one of those, such as CSV.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"
