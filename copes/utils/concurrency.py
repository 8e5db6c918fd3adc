"""Threads for code that may hang, the event loop of users' async code, and SIGTERM."""

import asyncio
import functools
import math
import os
import queue
import resource
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType
from typing import Any

from copes.utils.alarms import emulate_alarms
from copes.utils.hardware import cgroup_limits

_Work = tuple[Future[Any], Callable[[], Any]]

_EXECUTOR_THREADS = 64
OPEN_FILES = 2**16

_starting_loop = threading.Lock()


def usable_cpus(root: Path = Path("/")) -> int:
    """Return how many CPUs the affinity mask and the cgroups' quotas leave this process.

    `root` holds `proc` and `sys`. A part of a CPU counts as a whole one.
    """
    has_mask = hasattr(os, "sched_getaffinity")
    cpus = len(os.sched_getaffinity(0)) if has_mask else os.cpu_count() or 1
    quotas = cgroup_limits(root, "cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"], ["cpu.max"])
    return min([cpus, *(math.ceil(quota[0] / quota[-1]) for quota in quotas)])


@functools.cache
def allow_open_files() -> None:
    """Raise the usual limit of 1,024 files, since episodes hold connections and event loops."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < OPEN_FILES:
        with suppress(ValueError, OSError):
            most = OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, OPEN_FILES)
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, hard))


class DaemonExecutor(ThreadPoolExecutor):
    """An executor whose threads do not keep the process alive, as the standard one's do.

    It is a subclass only because asyncio takes nothing else as a loop's default executor.
    """

    def __init__(self, max_workers: int) -> None:
        super().__init__(max_workers)
        self._limit = max_workers
        self._started = 0
        self._is_open = True
        self._lock = threading.Lock()
        self._idle = threading.Semaphore(0)
        self._queue: queue.SimpleQueue[_Work | None] = queue.SimpleQueue()

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        with self._lock:
            if not self._is_open:
                raise RuntimeError("the executor has been shut down")
            self._queue.put((future, lambda: function(*args, **kwargs)))
            if not self._idle.acquire(blocking=False) and self._started < self._limit:
                self._started += 1
                threading.Thread(target=self._serve, name="copes-user-code", daemon=True).start()
        return future

    def shutdown(self, wait: bool = False, *, cancel_futures: bool = False) -> None:
        """Let each thread end after the work that is queued. It never waits for them."""
        with self._lock:
            self._is_open = False
            for _ in range(self._started):
                self._queue.put(None)

    def _serve(self) -> None:
        emulate_alarms()
        while work := self._queue.get():
            self._run(*work)
            del work  # An idle thread must not hold on to the last call's arguments.

    def _run(self, future: Future[Any], function: Callable[[], Any]) -> None:
        if not future.set_running_or_notify_cancel():
            self._idle.release()
            return
        try:
            result = function()
        except BaseException as error:
            self._idle.release()
            future.set_exception(error)
        else:
            self._idle.release()
            future.set_result(result)


def shared_loop() -> asyncio.AbstractEventLoop:
    """Return the loop of users' async code, which starts on first use and never ends.

    A client or a semaphore is bound to the loop that first used it, so it works in every tool and
    reward, and in the next run too. This is not anyio's portal, whose callers would wait without a
    time limit while a user's function blocks the loop.
    """
    with _starting_loop:
        return _start_loop()


@functools.cache
def _start_loop() -> asyncio.AbstractEventLoop:
    def serve() -> None:
        asyncio.set_event_loop(loop)
        while True:
            # A user's own task may call exit(). Whoever awaits that task gets the exception.
            with suppress(SystemExit, KeyboardInterrupt):
                loop.run_forever()

    loop = asyncio.new_event_loop()
    loop.set_default_executor(DaemonExecutor(_EXECUTOR_THREADS))
    DaemonExecutor(1).submit(serve)
    return loop


class Terminated(KeyboardInterrupt, SystemExit):
    """SIGTERM. Code that catches Ctrl-C catches it, and if none does, Python exits quietly."""

    code = 128 + signal.SIGTERM


@contextmanager
def sigterm_as_interrupt() -> Iterator[bool]:
    """Have SIGTERM raise `Terminated`, and yield whether it does. A program's own handler stays."""

    def interrupt(number: int, frame: FrameType | None) -> None:
        # Schedulers and wrappers often send it twice, and the second must not stop the clean-up.
        signal.signal(signal.SIGTERM, lambda *_: None)
        raise Terminated

    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL:
        yield False
        return
    signal.signal(signal.SIGTERM, interrupt)
    try:
        yield True
    except KeyboardInterrupt as error:
        # Ray's waits swap whatever a handler raised for a plain KeyboardInterrupt.
        if type(error) is KeyboardInterrupt and signal.getsignal(signal.SIGTERM) is not interrupt:
            raise Terminated from None
        raise
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
