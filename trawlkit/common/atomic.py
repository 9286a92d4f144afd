"""Writing a file so that a failure leaves the old one whole."""

import io
import os
import re
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

FilePath = str | os.PathLike[str]


def check_target(file: FilePath) -> Path:
    """Return the full path of a file to be written, or raise `OSError` if it cannot be one."""
    target = Path(file).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {file}: the folder {target.parent} does not exist. Create it first.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {file}: it is not a regular file. Give the name of a file.")
    return target


def is_stream(file: FilePath) -> bool:
    """Tell whether a name stands for a pipe, a device or an open descriptor, which is written to but never replaced."""
    path = Path(file).expanduser().absolute()
    for _ in range(8):  # /dev/stdout links to a descriptor, and that to whatever the shell opened
        if re.fullmatch(r"/dev/(stdout|stderr|fd/\d+)|/proc/\w+/fd/\d+", os.path.normpath(path)):
            return True
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return path.is_fifo() or path.is_char_device()


@contextmanager
def replacing(file: FilePath) -> Iterator[BinaryIO]:
    """Give a stream whose content takes the place of `file` once all of it is on disk, or is added to a stream."""
    if is_stream(file):
        whole = io.BytesIO()
        yield whole
        sys.stdout.flush()
        descriptor = {"/dev/stdout": 1, "/dev/stderr": 2}.get(os.fspath(file))
        with open(descriptor or Path(file).expanduser(), "ab", closefd=not descriptor) as stream:
            stream.write(whole.getbuffer())
        return
    target = check_target(file)
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
