"""Worker processes that compare answers: started when needed, replaced when they die."""

import logging
import os
import signal
import threading

from copes.rewards.math.worker import compare
from copes.rewards.protocol import GraderError
from copes.utils.function_process import FunctionProcess, ProcessEnded, ProcessRaised

_PATIENCE = 120.0
"""Seconds on the clock. A worker limits its own processor time, so only a stuck one takes this."""

log = logging.getLogger(__name__)


class WorkerPool:
    def __init__(self, size: int | None, seconds: float) -> None:
        self._size = size or max(1, min(4, (os.cpu_count() or 1) // 2))
        self._seconds = seconds
        self._changed = threading.Condition()
        self._idle: list[FunctionProcess] = []
        self._busy = 0

    def compare(self, gold: str, answer: str) -> bool:
        with self._changed:
            self._changed.wait_for(lambda: self._busy < self._size)
            self._busy += 1
            worker = self._idle.pop() if self._idle else _new_worker()
        verdict = None
        try:
            verdict = self._ask(worker, gold, answer)
        finally:
            if not isinstance(verdict, bool):  # It may be out of memory, or half imported.
                worker.close()
            with self._changed:
                self._busy -= 1
                if isinstance(verdict, bool):
                    self._idle.append(worker)
                self._changed.notify_all()
        if isinstance(verdict, str):
            log.warning("%.80r counts as wrong: comparing it with %.80r %s", answer, gold, verdict)
        return verdict is True

    def close(self) -> None:
        """Wait for the comparisons under way, then end every worker."""
        with self._changed:
            self._changed.wait_for(lambda: not self._busy)
            while self._idle:
                self._idle.pop().close()

    def _ask(self, worker: FunctionProcess, gold: str, answer: str) -> bool | str:
        for _ in range(2):  # It may have been killed from outside.
            try:
                verdict: bool | str = worker(gold, answer, self._seconds)
                return verdict
            except (ProcessEnded, ProcessRaised, OSError) as error:
                if isinstance(error, ProcessEnded) and error.status == -signal.SIGPROF:
                    return "took too long"
                cause = str(error)
        raise GraderError(
            f"the math grader failed twice ({cause}) comparing {answer!r:.200} with {gold!r:.200}"
        )


def _new_worker() -> FunctionProcess:
    return FunctionProcess(compare, _PATIENCE, quiet=True)
