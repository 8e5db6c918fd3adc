"""Durable writes, hash-chained JSON Lines, and the lock that gives a folder one writer."""

import hashlib
import json
import os
import socket
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from copes.errors import UserError, first_line
from copes.utils.files import replacing, sync

Record = dict[str, Any]

LOCK = ".lock"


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
        """The chain starts from `anchor`, so lines written under another one are invalid."""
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
    """Be the folder's only writer. A folder that this creates is removed again if it stays empty.

    The lock ends with this process, however that ends. Forked children do not inherit it.
    """
    if folder.exists() and not folder.is_dir():
        raise UserError(f"{folder} is a file: give a folder for the output")
    path, is_new = folder.resolve() / LOCK, not folder.exists()
    lock = FileLock(path, blocking=False, fallback_to_soft=False, on_acquired=_record_holder)
    with writing(folder):
        try:
            lock.acquire()
        except Timeout:
            holder = b"".join(read_lines(path)).decode(errors="replace") or "another process"
            raise UserError(
                f"{folder} is in use by {holder}: wait for it, or give another folder"
            ) from None
    try:
        yield
    finally:
        with suppress(OSError):
            path.unlink()  # Before the release, or this could remove the next holder's file.
        lock.release()
        if is_new:
            with suppress(OSError):
                folder.rmdir()


def _record_holder(descriptor: int) -> None:
    with suppress(OSError):  # This only improves a message, so a full disk should not stop it.
        os.ftruncate(descriptor, 0)
        os.write(descriptor, f"process {os.getpid()} on {socket.gethostname()}".encode())
