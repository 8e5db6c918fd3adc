"""Tells an outage from a bad answer, by playing again an episode that has scored.

Such a control is replayed from the model's recorded turns, so it needs no engine. If the user's
code still works on it, then that code is not down.
"""

import threading
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field

from copes.data.example import Example
from copes.engines.protocol import Completion
from copes.envs.factory import EnvironmentFactory, close_all
from copes.envs.protocol import Environment, Sampling
from copes.errors import CodeRecord, CopesError
from copes.utils.concurrency import DaemonExecutor
from copes.utils.memo import without_memos


@dataclass(frozen=True)
class Recording:
    """What is needed to play an episode again."""

    example: Example
    sampling: Sampling
    seed: int
    reset_seed: int | None
    turns: list[Completion] = field(default_factory=list)

    def open(self, environments: EnvironmentFactory) -> Environment:
        return environments.open(self.example, self.sampling, self.seed, self.reset_seed)


class Controls:
    """Keeps the best episode of all, and the best that called each tool. Any thread may use it.

    The best, since a reward often returns early for a poor answer, without asking its service.
    """

    def __init__(self, environments: EnvironmentFactory) -> None:
        self._environments = environments
        self._lock = threading.Lock()
        self._best: dict[str | None, tuple[float, Recording]] = {}
        self._queued: dict[CodeRecord, Future[bool]] = {}
        self._thread = DaemonExecutor(1)
        self._open: set[Environment] = set()

    def add(self, recording: Recording, reward: float, tools: list[str]) -> None:
        with self._lock:
            for key in (None, *tools):
                if key not in self._best or reward >= self._best[key][0]:
                    self._best[key] = reward, recording

    def can_check(self, code: CodeRecord) -> bool:
        return code.has_worked and bool(self._best)

    def check(self, code: CodeRecord) -> Future[bool]:
        """Find out whether `code` works on a control that starts from now on."""
        with self._lock:
            if code not in self._queued:  # Episodes that fail together share one replay.
                self._queued[code] = self._thread.submit(self._works, code)
            return self._queued[code]

    def close(self) -> None:
        with self._lock:
            self._best.clear()
        self._thread.shutdown()
        close_all(list(self._open))

    def _works(self, code: CodeRecord) -> bool:
        with self._lock:
            del self._queued[code]
            controls = {id(each): each for _, each in self._best.values()}
        for control in controls.values():
            before = code.successes
            try:
                with without_memos():
                    self._replay(control)
            except CopesError as error:
                if error.fault is None or error.fault.code is code:
                    return False
            if code.successes > before:
                return True
        return False

    def _replay(self, control: Recording) -> None:
        environment = control.open(self._environments)
        self._open.add(environment)
        try:
            request = environment.reset().result()
            for turn in control.turns:
                request = request and environment.step(turn).result()
            if request is None:  # Code that does not repeat itself may want further turns.
                environment.grade()
        finally:
            self._open.discard(environment)
            with suppress(CopesError):
                environment.close()
