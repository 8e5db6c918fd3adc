"""How many threads the machine can run, and threads for code that may never return."""

import math
import os
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

from copes.utils.cgroups import cgroup_limits

_Work = tuple[Future[Any], Callable[[], Any]]


def usable_cpus(root: Path = Path("/")) -> int:
    """Return how many CPUs the affinity mask and the cgroups' quotas leave this process.

    `root` holds `proc` and `sys`. A part of a CPU counts as a whole one.
    """
    has_mask = hasattr(os, "sched_getaffinity")
    cpus = len(os.sched_getaffinity(0)) if has_mask else os.cpu_count() or 1
    quotas = cgroup_limits(root, "cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"], ["cpu.max"])
    return min([cpus, *(math.ceil(quota[0] / quota[-1]) for quota in quotas)])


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
