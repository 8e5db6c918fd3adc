"""How many threads the machine can run, and threads for code that may never return."""

import math
import os
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

_Work = tuple[Future[Any], Callable[[], Any]]


def usable_cpus(root: Path = Path("/")) -> int:
    """Return how many CPUs the affinity mask and the cgroups' quotas leave this process.

    `root` holds `proc` and `sys`. A part of a CPU counts as a whole one.
    """
    has_mask = hasattr(os, "sched_getaffinity")
    cpus = len(os.sched_getaffinity(0)) if has_mask else os.cpu_count() or 1
    for line in _read(root / "proc/self/cgroup").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers and "cpu" not in controllers.split(","):
            continue
        # Version 2 names no controller. A container may see its own group as the top one.
        names = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
        own = Path(group.lstrip("/"))
        for level in (own, *own.parents):
            folder = root / "sys/fs/cgroup" / controllers / level
            words = " ".join(_read(folder / name) for name in names).split()
            if len(words) == 2 and all(word.isdecimal() and int(word) for word in words):
                cpus = min(cpus, math.ceil(int(words[0]) / int(words[1])))
    return cpus


def _read(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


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
