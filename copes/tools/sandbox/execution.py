"""A running program as the server sees it: the limits that the kernel cannot hold by itself."""

import json
import os
import signal
import time
from contextlib import suppress

from copes.tools.sandbox import scratch
from copes.tools.sandbox.child import ProgramFiles
from copes.tools.sandbox.messages import Ending, Limits

MAX_THREADS = 64


class Execution:
    def __init__(self, pid: int, request: ProgramFiles, folder: str, limits: Limits) -> None:
        self._pid = pid
        self._request = request
        self._folder = folder
        self._limits = limits
        self._started = time.monotonic()
        self._breach: str | None = None

    def enforce_limits(self) -> None:
        self._breach = self._breach or self._over_time() or self._over_threads()
        # The count of bytes written also catches files that are open but have no name.
        self._breach = self._breach or self._over_disk(self._count("io", b"wchar:"))
        if self._breach:
            self.kill()

    def kill(self) -> None:
        # The group matters only without seccomp, where a program can fork.
        for send in (os.kill, os.killpg):
            with suppress(ProcessLookupError, PermissionError):
                send(self._pid, signal.SIGKILL)

    def finish(self) -> None:
        """Reap, clean up, and only then reply."""
        self.kill()  # Before the wait, while the number cannot yet be another process's.
        status = os.waitstatus_to_exitcode(os.waitpid(self._pid, 0)[1])
        ending = Ending(status, self._breach or self._over_disk())
        scratch.remove(self._folder)
        with suppress(OSError):  # The caller was interrupted and no longer listens.
            os.write(self._request.reply, json.dumps(ending).encode())
        self._close_descriptors()

    def abandon(self) -> None:
        """Kill the program without a reply, so that the client does not blame it for the kill."""
        self.kill()
        os.waitpid(self._pid, 0)
        self._close_descriptors()

    def _close_descriptors(self) -> None:
        for descriptor in self._request:
            os.close(descriptor)

    def _over_time(self) -> str | None:
        limit, elapsed = self._limits.seconds, time.monotonic() - self._started
        if elapsed < limit:
            return None
        # Time spent queueing for a core is the machine's doing, so it is given back, up to a point.
        queued = int((self._read("schedstat").split() or [b"0", b"0"])[1]) / 1e9
        if elapsed - min(queued, limit) < limit:
            return None
        return f"TimeoutError: the program timed out after {limit:g} seconds"

    def _over_threads(self) -> str | None:
        if self._count("status", b"\nThreads:") > MAX_THREADS:
            return f"RuntimeError: the program went past the limit of {MAX_THREADS} threads"
        return None

    def _over_disk(self, written: int = 0) -> str | None:
        limit = self._limits.disk
        printed = os.fstat(self._request.output).st_size
        if written > limit or scratch.exceeds(self._folder, limit - printed - 1):
            return (
                f"OSError: the program's output and files went past the limit of {limit >> 20} MiB "
                f"or {scratch.MAX_FILES} files"
            )
        return None

    def _count(self, file: str, label: bytes) -> int:
        return int((self._read(file).partition(label)[2].split() or [b"0"])[0])

    def _read(self, file: str) -> bytes:
        try:
            with open(f"/proc/{self._pid}/{file}", "rb", buffering=0) as stream:
                return stream.read()
        except OSError:
            return b""
