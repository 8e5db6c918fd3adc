"""Hidden folders for large work in progress, which the next writer removes after a kill."""

import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

_NAME = re.compile(r"\..+\.[0-9a-f]{8}\.partial")
_LOCK = ".lock"


@contextmanager
def partial_folder(target: Path) -> Iterator[Path]:
    """Yield a new folder beside `target`, which is removed unless it is renamed to `target`.

    Its writer holds a lock inside it, so that what a killed one left can be told from what another
    process is still writing. All that was left beside `target` is removed first, to make room.
    """
    _remove_abandoned(target.parent)
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    partial.mkdir(parents=True)
    lock = FileLock(partial / _LOCK, fallback_to_soft=False)
    try:
        with suppress(OSError):  # On a file system without locks, nothing counts as abandoned.
            lock.acquire()
        yield partial
    finally:
        lock.release()
        if target.is_dir() and not partial.exists():
            (target / _LOCK).unlink(missing_ok=True)
        shutil.rmtree(partial, ignore_errors=True)


def _remove_abandoned(parent: Path) -> None:
    for folder in parent.glob(".*.partial"):
        with suppress(OSError):
            if not _NAME.fullmatch(folder.name) or folder.is_symlink():
                continue
            if set(os.listdir(folder)) <= {_LOCK}:
                continue  # Its writer may be about to take the lock.
            # While the writer lives, this raises filelock's Timeout, which is an OSError.
            with FileLock(folder / _LOCK, blocking=False, fallback_to_soft=False):
                pass
            shutil.rmtree(folder)
