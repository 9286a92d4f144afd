"""Writing a file so that a failure leaves the old one whole."""

import os
import secrets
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


@contextmanager
def replacing(file: FilePath) -> Iterator[BinaryIO]:
    """Give a stream whose content takes the place of `file`, once all of it is on disk."""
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
