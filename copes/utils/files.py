"""Files that survive a power cut or lie in memory, and the checks on a stored file's format."""

import ctypes
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from copes import __version__
from copes.errors import UserError

_CLOSE_ON_EXEC = 1

_libc = ctypes.CDLL(None, use_errno=True)


def sync(path: Path) -> None:
    """Put a file, or a folder's list of names, on disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that replaces `path` whole or not at all. Only one writer may use a path."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    sync(path.parent)


def memory_file(name: str) -> int:
    """Do what `os.memfd_create` does, which conda's Python lacks because its libc is old."""
    descriptor: int = _libc.memfd_create(name.encode(), _CLOSE_ON_EXEC)
    if descriptor < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return descriptor


def check_format(what: object, found: object, known: int, kind: str = "format") -> None:
    """Refuse what a later release wrote. A version that is no number is damage, found later."""
    if isinstance(found, int) and found > known:
        raise UserError(
            f"{what} has {kind} {found}, newer than the {known} that CoPES {__version__} reads: "
            "upgrade CoPES"
        )


def check_unchanged(what: object, began: Mapping[str, Any], settings: Mapping[str, Any]) -> None:
    """Refuse to resume under other settings. A key that only one release has is no change."""
    for key, before in began.items():
        if key in settings and settings[key] != before:
            raise UserError(
                f"{what} began with {key} = {json.dumps(before):.60}, not "
                f"{json.dumps(settings[key]):.60}: set it back, or give a new --out"
            )
