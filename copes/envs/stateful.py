"""An episode in a user's class in the form of TRL's `environment_factory`."""

import copy
import inspect
from collections.abc import Mapping
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from functools import partial
from types import MethodType
from typing import Any

from copes.envs.episode import Conversation
from copes.envs.global_random import EpisodeRandom
from copes.envs.instances import InstanceEnvironment, Instances, add_grades, with_observation
from copes.envs.protocol import EnvironmentFailure, Observation
from copes.envs.user_class import class_of, needs_no_arguments, reset_arguments
from copes.errors import UserError
from copes.rewards.protocol import Grade
from copes.tools.function import FunctionTool
from copes.tools.protocol import ToolResult
from copes.utils.user_code import Function


class UserClass(Instances):
    """What the class offers: `reset`, public methods as tools, `get_reward` and `close`."""

    def __init__(
        self, factory: Function, timeout: float | None, shown_errors: tuple[str, ...] = ()
    ) -> None:
        kind = class_of(factory, timeout)
        super().__init__(factory, kind.__name__, timeout)
        methods = {
            name: _as_bound(kind, name, function)
            for name, function in inspect.getmembers(kind, inspect.isfunction)
            if not name.startswith("_")
        }
        if "reset" not in methods:
            raise UserError(
                f"the environment {self.name} has no reset method: add def reset(self, **row)"
            )
        self.reset_parameters = inspect.signature(methods.pop("reset")).parameters
        self.has_reward = methods.pop("get_reward", None) is not None
        # One that needs an argument, as in close(door), is a tool.
        self.has_close = "close" in methods and needs_no_arguments(methods["close"])
        if self.has_close:
            del methods["close"]
        self.tools = {
            name: FunctionTool(method, timeout, shown_errors) for name, method in methods.items()
        }
        for name, tool in self.tools.items():
            tool.name = name  # An alias has its function's name.

    def close(self) -> None:
        super().close()
        for tool in self.tools.values():
            tool.close()


@dataclass(eq=False)
class StatefulEnvironment(InstanceEnvironment):
    instances: UserClass

    def reset(self) -> Future[Observation]:
        return self.threads.submit(self._start)

    def grade(self) -> Grade:
        grade = super().grade() if self.task else self._own_grade()
        if self.task and self.instances.has_reward:
            grade = add_grades(grade, self._own_grade(), self.instances.name)
        self._is_graded = True
        return grade

    def _close_on(self, thread: Executor | None) -> None:
        if self._instance is not None and self.instances.has_close:
            self._call_on(thread, "close", self._instance.close)

    def _start(self) -> Observation:
        kind, seed = self.instances, self.reset_seed % 2**32  # NumPy takes no more.
        row = copy.deepcopy(dict(self.example.row))
        arguments = reset_arguments(kind.name, kind.reset_parameters, row, seed)
        self._call("__init__", self._construct)
        with EpisodeRandom(kind.draws, seed).active():
            shown = self._call("reset", partial(self._instance.reset, **arguments))
        example = with_observation(self.example, self._text(shown), self.agent)
        tools = {name: partial(self._use, tool) for name, tool in kind.tools.items()}
        return self._begin(Conversation(self.agent, example, self.sampling, self.seed, tools))

    def _construct(self) -> None:
        self._instance = self.instances.factory()

    def _use(self, tool: FunctionTool, arguments: Mapping[str, Any]) -> ToolResult:
        self._check_open()
        return tool.call_as(getattr(self._instance, tool.name), arguments, self._thread)

    def _text(self, shown: Any) -> str:
        """Return what `reset` gave as text. TRL also takes a list of content parts."""
        if shown is None or isinstance(shown, str):
            return shown or ""
        if isinstance(shown, list) and all(isinstance(p, Mapping) and "text" in p for p in shown):
            return "".join(str(part["text"]) for part in shown)
        raise EnvironmentFailure(
            f"the environment {self.instances.name}.reset returned {shown!r:.80} {self._where}: "
            "return the text that the model is to see, or None. If it is a game, give it a method "
            "step(self, action) -> tuple"
        )


def _as_bound(kind: type, name: str, function: Function) -> Function:
    """Return a method with the signature that it has on an instance."""
    is_static = isinstance(inspect.getattr_static(kind, name), staticmethod)
    return function if is_static else MethodType(function, kind)
