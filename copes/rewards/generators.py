"""Grades reasoning-gym's problems by their generator's own scorer.

Several scorers pass the model's answer to `eval`, so each runs in a confined process.
"""

import functools
import inspect
import logging
import re
import resource
import signal
import tempfile
import threading
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from typing import Any

from copes.data.example import Example
from copes.data.generators import SOURCE_COLUMN, open_generator
from copes.errors import UserError
from copes.rewards.extraction import extract
from copes.rewards.protocol import EpisodeView, Grade, GraderError, Task
from copes.tools.sandbox.client import confine_this_process
from copes.utils.process import FunctionProcess, ProcessEnded, ProcessRaised

PROCESSOR_SECONDS = 10.0
_CLOCK_SECONDS = 300
_MAX_MEMORY = 2**32
_RUNS_TEXT = re.compile(r"\b(eval|exec|parse_expr|sympify)\(")

log = logging.getLogger(__name__)


class GeneratedTask:
    """A problem that no generator made goes to `others`: a task, or the source of a scorer."""

    def __init__(self, others: Task | str, allow_unisolated: bool = False) -> None:
        self._others = others
        self._allow_unisolated = allow_unisolated
        self._lock = threading.Lock()
        self._scorers: dict[str, FunctionProcess] = {}
        self._opened = ExitStack()

    def grade(
        self,
        example: Example,
        outputs: Sequence[str],
        used_tool: bool,
        episode: EpisodeView | None = None,
    ) -> Grade:
        entry: dict[str, Any] = {
            "question": example.question,
            "answer": next(iter(example.answers), None),
        }
        entry |= example.row
        grader: Task | str = entry.pop(SOURCE_COLUMN, self._others)
        if not isinstance(grader, str):
            return grader.grade(example, outputs, used_tool, episode)
        answer = extract(outputs).text
        reward = self.score(grader, answer, entry)
        # Part credit is often the gold's share of the text, which rises with brevity alone.
        return Grade(answer, float(reward >= 1), reward, {"credit": reward})

    def close(self) -> None:
        self._opened.close()
        if not isinstance(self._others, str):
            self._others.close()

    def score(self, source: str, answer: str | None, entry: dict[str, Any]) -> float:
        scorer = self._scorer(source)
        for _ in range(2):  # Its process may have been killed from outside.
            try:
                return float(scorer(answer, entry))
            except (ProcessEnded, ProcessRaised) as error:
                failure = error
            if not isinstance(failure, ProcessEnded) or failure.status == -signal.SIGPROF:
                break
        try:
            scorer(entry["answer"], entry)
        except (ProcessEnded, ProcessRaised) as error:
            raise GraderError(
                f"the scorer of {source} fails on {entry['question']!r:.200} ({error})"
            ) from error
        log.warning("%.80r counts as wrong: the scorer of %s failed (%s)", answer, source, failure)
        return 0.0

    def _scorer(self, source: str) -> FunctionProcess:
        with self._lock:
            if source not in self._scorers:
                scratch = self._opened.enter_context(tempfile.TemporaryDirectory())
                score = functools.partial(
                    _score, source, scratch, self._allow_unisolated, PROCESSOR_SECONDS
                )
                self._scorers[source] = self._opened.enter_context(closing(FunctionProcess(score)))
            return self._scorers[source]


def _score(
    source: str, scratch: str, allow_unisolated: bool, seconds: float, answer: str, entry: Any
) -> Any:
    generator = _confined_generator(source, scratch, allow_unisolated)
    # Processor time, so that a busy machine does not change a reward. Both signals are fatal.
    signal.setitimer(signal.ITIMER_PROF, seconds)
    signal.alarm(_CLOCK_SECONDS)
    try:
        return generator.score_answer(answer, entry)
    except SystemExit:  # The answer was `exit()`.
        return 0.0
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.alarm(0)


@functools.cache
def _confined_generator(source: str, scratch: str, allow_unisolated: bool) -> Any:
    generator = open_generator(source)
    runs_text = _RUNS_TEXT.search(inspect.getsource(inspect.getmodule(generator) or generator))
    with suppress(ValueError):  # The user's own hard limit is lower.
        resource.setrlimit(resource.RLIMIT_DATA, (_MAX_MEMORY, _MAX_MEMORY))
    try:
        confine_this_process(scratch)
    except OSError as error:
        if runs_text and not allow_unisolated:
            raise UserError(
                f"it runs the model's answer as code and cannot be confined without {error}: "
                "see copes doctor, or set python.allow_unisolated=true"
            ) from error
    return generator
