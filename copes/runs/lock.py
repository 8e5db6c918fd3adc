"""One writer to a folder. The kernel lets go of the lock however its holder dies."""

import errno
import fcntl
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from copes.errors import UserError
from copes.runs.files import writing

LOCK = ".lock"

# A record lock is not inherited by children, who may outlive us; but it does not stop ourselves.
_held: set[Path] = set()


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Makes the folder if need be, and takes it away again if nothing was put in it."""
    path = folder.resolve() / LOCK
    if folder.exists() and not folder.is_dir():
        raise UserError(f"{folder} is a file: give a folder for the output")
    if path in _held:
        raise _in_use(folder, "this process")
    is_new = not folder.exists()
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = _acquire(path, folder)
    _held.add(path)
    try:
        with suppress(OSError):  # A courtesy, which a full disk should not stop.
            os.ftruncate(descriptor, 0)
            os.write(descriptor, f"process {os.getpid()} on {socket.gethostname()}".encode())
        yield
    finally:
        _held.remove(path)
        with suppress(OSError):
            path.unlink()
        os.close(descriptor)
        if is_new:
            with suppress(OSError):
                folder.rmdir()


def _acquire(path: Path, folder: Path) -> int:
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            holder = os.read(descriptor, 200).decode(errors="replace")
            os.close(descriptor)
            if error.errno in (errno.EACCES, errno.EAGAIN):
                raise _in_use(folder, holder or "another process") from None
            raise
        # The holder before us may have removed the file between our opening and locking it.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)


def _in_use(folder: Path, holder: str) -> UserError:
    return UserError(f"{folder} is in use by {holder}: wait for it, or give another folder")
