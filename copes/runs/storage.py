"""Durable writes, hash-chained JSON Lines, and the lock that gives a folder one writer."""

import errno
import fcntl
import hashlib
import json
import os
import socket
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from copes.errors import UserError, first_line
from copes.utils.files import replacing, sync

Record = dict[str, Any]

LOCK = ".lock"

# A record lock is not inherited by children, who may outlive us; but it does not stop ourselves.
_held: set[Path] = set()


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(
            f"cannot write {path} ({error.strerror or first_line(error)}): nothing is lost; "
            "make room or make it writable, then run the same command"
        ) from error


def replace_file(path: Path, text: str) -> None:
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as file:
            file.write(text.encode())


def write_at(path: Path, size: int, text: str, durable: bool = True) -> int:
    """Cut the file to `size` bytes and append to it; return its new size."""
    data = text.encode()
    with writing(path), path.open("ab", buffering=0) as file:
        try:
            if os.fstat(file.fileno()).st_size > size:
                file.truncate(size)
            written = 0
            while written < len(data):
                written += file.write(data[written:])
            if durable:
                os.fsync(file.fileno())
        except BaseException:
            with suppress(OSError):
                file.truncate(size)
            raise
        if size == 0:
            sync(path.parent)
    return size + len(data)


def read_lines(path: Path) -> list[bytes]:
    """Return the file's lines with their endings, or no lines if it is missing."""
    try:
        with path.open("rb") as file:
            return file.readlines()
    except FileNotFoundError:
        return []
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from error


def parse(line: bytes) -> Record | None:
    """Return the line's JSON object, or None unless it is exactly one whole object."""
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) and line.endswith(b"\n") else None


def _hash(previous: str, record: Mapping[str, Any]) -> str:
    # Of the values, not the bytes: a copy with other line endings is still the same file.
    text = json.dumps(record, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256((previous + text).encode()).hexdigest()[:32]


class Chain:
    def __init__(self, path: Path, anchor: str = "") -> None:
        """Start the hash chain from `anchor`, so that lines written under another anchor are
        invalid.
        """
        self.path = path
        self.head = anchor
        self._size = 0

    def read(self) -> tuple[list[Record], list[bytes]]:
        """Return the records whose hashes hold, and the remaining lines. Call this only once."""
        lines, records = read_lines(self.path), []
        for line in lines:
            record = parse(line)
            if record is None:
                break
            content = {key: value for key, value in record.items() if key != "hash"}
            if record.get("hash") != _hash(self.head, content):
                break
            records.append(record)
            self.head = record["hash"]
            self._size += len(line)
        return records, lines[len(records) :]

    def trim(self) -> None:
        """Cut off what follows the last line that holds."""
        write_at(self.path, self._size, "")

    def append(self, record: Mapping[str, Any], durable: bool = True) -> None:
        """Write a line in place of anything that follows the last line that holds.

        One that is not `durable` outlasts the process, but perhaps not a loss of power.
        """
        head = _hash(self.head, record)
        line = json.dumps({**record, "hash": head}, separators=(",", ":"), allow_nan=False) + "\n"
        if self._size == 0:
            replace_file(self.path, line)
            self._size = len(line)
        else:
            self._size = write_at(self.path, self._size, line, durable)
        self.head = head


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
