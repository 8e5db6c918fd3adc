"""What the two forms of a user's environment class share. Each episode has a new instance."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Executor, wait
from dataclasses import dataclass, replace
from typing import Any

from copes.data.example import Example
from copes.envs.agent import Agent
from copes.envs.episode import Conversation, ToolUse
from copes.envs.global_random import DrawWatch
from copes.envs.protocol import EnvironmentFailure, Observation, grade_of
from copes.envs.settings import QUESTION
from copes.errors import UserError
from copes.rewards.protocol import Grade
from copes.utils.caller import Caller
from copes.utils.concurrency import DaemonExecutor
from copes.utils.user_code import Function

INSTANCE_THREADS = 64
STUCK_SECONDS = 2


class Instances:
    """The threads of a class's instances. Each instance keeps to one, as sqlite requires."""

    def __init__(self, factory: Function, name: str, timeout: float | None) -> None:
        self.factory, self.name = factory, name
        self.caller = Caller(timeout)
        self.draws = DrawWatch(name, is_local=getattr(factory, "is_local", True))
        self._lock = threading.Lock()
        self._loads: dict[Executor, int] = {DaemonExecutor(1): 0 for _ in range(INSTANCE_THREADS)}
        self._usable = list(self._loads)

    def take_thread(self) -> Executor:
        with self._lock:
            thread = min(self._usable, key=self._loads.__getitem__)
            self._loads[thread] += 1
        return thread

    def release_thread(self, thread: Executor, is_idle: bool) -> Executor | None:
        """Give a thread back. Return it for the instance's `close`, or None if it is stuck.

        Unless it `is_idle`, a method may still be running there. A stuck thread is replaced.
        """
        is_stuck = not (is_idle or wait([thread.submit(int)], STUCK_SECONDS).done)
        with self._lock:
            self._loads[thread] -= 1
            if is_stuck and thread in self._usable:
                self._usable.remove(thread)
                self._usable.append(fresh := DaemonExecutor(1))
                self._loads[fresh] = 0
        return None if is_stuck else thread

    def close(self) -> None:
        self.caller.close()
        for thread in list(self._loads):
            thread.shutdown()


@dataclass(eq=False)
class InstanceEnvironment(ToolUse, ABC):
    """An episode in an instance of a user's class, which is closed once."""

    instances: Instances
    reset_seed: int

    def __post_init__(self) -> None:
        self._thread = self.instances.take_thread()
        self._instance: Any = None
        self._where = f"on the row {dict(self.example.row)!r:.200}"
        self._is_graded = False
        self._is_closed = False
        self._closing = threading.Lock()

    def close(self) -> None:
        with self._closing:  # A second caller waits until the first is done.
            if not self._is_closed:
                self._is_closed = True
                self._close_on(self.instances.release_thread(self._thread, self._is_graded))

    @abstractmethod
    def _close_on(self, thread: Executor | None) -> None:
        """Call the instance's `close`, if it has one."""

    def _begin(self, log: Conversation) -> Observation:
        if not log.tokens:
            raise UserError(f"the prompt is empty {self._where}: return text from reset")
        self.log, log.instance = log, self._instance
        return log.observation()

    def _own_grade(self) -> Grade:
        value = self._call("get_reward", self._instance.get_reward)
        return grade_of(value, f"{self.instances.name}.get_reward", self._where, self.log.outputs)

    def _call(self, method: str, function: Callable[[], Any], **options: Any) -> Any:
        def unless_closed() -> Any:
            # Checked on the instance's own thread, so that nothing can run after `close`.
            return None if self._is_closed else function()

        result = self._call_on(self._thread, method, unless_closed, **options)
        self._check_open()
        return result

    def _call_on(
        self, thread: Executor | None, method: str, function: Callable[[], Any], **options: Any
    ) -> Any:
        name = f"the environment {self.instances.name}.{method}"
        return self.instances.caller.call(
            function, name, self._where, error=EnvironmentFailure, thread=thread, **options
        )

    def _check_open(self) -> None:
        if self._is_closed:
            raise EnvironmentFailure("the episode was abandoned")


def with_observation(example: Example, shown: str, agent: Agent) -> Example:
    """Put the observation straight after the question, as TRL does, or after the last column."""
    prompt = agent.settings.prompt
    if QUESTION in prompt or not example.fields:
        return replace(example, question=example.question + shown)
    last = max(example.fields, key=lambda name: prompt.rfind(f"{{{name}}}"))
    return replace(example, fields={**example.fields, last: example.fields[last] + shown})


def add_grades(grade: Grade, own: Grade, name: str) -> Grade:
    """Add the environment's own reward to the reward functions', with TRL's weight of 1."""
    return replace(
        grade,
        score=grade.score + own.score,
        reward=grade.reward + own.reward,
        metrics={**grade.metrics, **own.metrics, name: own.reward},
        applies=True,
    )
