"""The math task. Plain cases are settled here, and SymPy runs only in worker processes."""

import functools
import logging
import os
import re
import signal
import threading
from collections.abc import Sequence

from copes.data.example import Example
from copes.rewards.extraction import (
    FORMAT_PENALTY,
    extract,
    is_letter,
    read_choice,
    stated_answer,
    training_reward,
)
from copes.rewards.math.worker import compare
from copes.rewards.protocol import EpisodeView, Grade, GraderError
from copes.utils.latex import without_latex
from copes.utils.process import FunctionProcess, ProcessEnded, ProcessRaised

_WORKER_TIMEOUT = 120.0
"""Wall-clock seconds. A worker limits its own processor time, so only a stuck one reaches this."""

MAX_ANSWER = 2000
"""The most characters in an answer. Of a longer text, only a closing "Answer:" is compared."""

_INTEGER = re.compile(r"-?[0-9]{1,100}")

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
    return FunctionProcess(compare, _WORKER_TIMEOUT, quiet=True)


class MathTask:
    """`seconds` is the processor time that one comparison may take before it counts as wrong."""

    def __init__(
        self,
        workers: int | None = None,
        seconds: float = 5.0,
        format_penalty: float = FORMAT_PENALTY,
    ) -> None:
        self._format_penalty = format_penalty
        self._pool = WorkerPool(workers, seconds)
        # A step's members give mostly the same answers to the same problems.
        self._compare = functools.lru_cache(maxsize=2**14)(self._pool.compare)

    def grade(
        self,
        example: Example,
        outputs: Sequence[str],
        used_tool: bool,
        episode: EpisodeView | None = None,
    ) -> Grade:
        extraction = extract(outputs)
        score = float(self._matches(example.answers, extraction.text))
        reward = training_reward(score, extraction, used_tool, self._format_penalty)
        return Grade(extraction.text, score, reward)

    def is_correct(self, gold: str, answer: str) -> bool:
        gold = gold.strip()
        if gold != answer.strip():
            answer = stated_answer(answer)
        answer = answer.strip()
        if gold == answer:
            return bool(gold)
        if _INTEGER.fullmatch(gold) and _INTEGER.fullmatch(answer):
            return int(gold) == int(answer)
        return 0 < len(answer) <= MAX_ANSWER and self._compare(gold, answer)

    def close(self) -> None:
        self._pool.close()

    def _matches(self, golds: Sequence[str], answer: str) -> bool:
        letters = list(filter(is_letter, golds))
        values = [gold for gold in golds if gold not in letters]
        groups = [golds]
        if letters and values:
            choice = read_choice(without_latex(stated_answer(answer)[:MAX_ANSWER]))
            # An answer that gives both a label and a value must have both right.
            groups = [letters, values] if choice and choice.text else groups
        return all(any(self.is_correct(gold, answer) for gold in group) for group in groups)
