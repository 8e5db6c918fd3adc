"""Opens an environment for each episode, holds what they share, and finds overlong prompts."""

import logging
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import Self

from copes.chat.template import ToolSchema
from copes.data.example import Example
from copes.data.fields import field_names
from copes.envs.agent import Agent, Prompter
from copes.envs.episode import ToolUse
from copes.envs.gym import Games, GymEnvironment
from copes.envs.openings import Redrawn
from copes.envs.protocol import Environment, Sampling
from copes.envs.settings import SHOWN_ERRORS
from copes.envs.spec import EnvironmentSpec
from copes.envs.stateful import StatefulEnvironment, UserClass
from copes.errors import UserError
from copes.rewards.custom import RewardTask
from copes.rewards.generators import GeneratedTask
from copes.rewards.math import MathTask
from copes.rewards.protocol import Task
from copes.rewards.qa import QATask
from copes.rewards.targets import TargetTask
from copes.tools.cache import CachedTool
from copes.tools.function import FunctionTool
from copes.tools.mcp import McpServer
from copes.tools.protocol import Tool
from copes.tools.python import PythonTool
from copes.tools.search import SearchTool
from copes.utils.concurrency import DaemonExecutor
from copes.utils.seeds import derive_seed
from copes.utils.user_code import Function

# They mostly wait: the sandbox and the math grader bound their own processes.
BACKGROUND_THREADS = 64
CLOSE_SECONDS = 10

FIX = "raise context_length if the model allows it, or shorten the prompts"

# Generous, since a tokenizer's normalisation and a template's escaping can lengthen a text.
_TOKENS_PER_BYTE = 4

log = logging.getLogger(__name__)


class EnvironmentFactory:
    def __init__(self, spec: EnvironmentSpec, starts_tools: bool = True) -> None:
        """Without `starts_tools`, episodes get their usual prompts, and can only be reset."""
        self.user_class: UserClass | None = None
        self._games: Games | None = None
        self.step = 0
        """The updates that the weights have had. The replica keeps it."""
        with ExitStack() as opened:
            self.threads = ThreadPoolExecutor(BACKGROUND_THREADS, "copes")
            opened.callback(self.threads.shutdown, wait=False, cancel_futures=True)
            self.task = _open_task(spec, lambda: self.step)
            if self.task:
                opened.callback(self.task.close)
            methods = self._open_class(spec, opened)
            tools: list[Tool] = []
            for name in spec.tools if starts_tools else ():
                tools.append(_open_tool(name, spec))
                opened.callback(tools[-1].close)
            self._caches = [CachedTool(tool) for tool in tools if spec.tool_cache]
            tools = [*(self._caches or tools), *_start_mcp_tools(spec, opened)]
            if not starts_tools:
                tools, methods = [], [*map(_schema, spec.tools), *tools, *methods]
            self.agent = Agent(spec.tokenizer, spec.agent, tools, spec.context_length, methods)
            self._open_rollout = _start_rollouts(spec, self.agent, opened)
            self._opened = opened.pop_all()

    def open(
        self, example: Example, sampling: Sampling, seed: int, reset_seed: int | None = None
    ) -> Environment:
        """Return the environment of one episode. None of the user's code runs yet.

        `reset_seed` is for the user's code, so that samples with their own `seed` share their game.
        """
        reset_seed = seed if reset_seed is None else reset_seed
        if not example.avoided:
            return self._open(example, sampling, seed, reset_seed)

        def open_draw(draw: int) -> Environment:
            def drawn(first: int) -> int:
                return derive_seed(first, "redraw", draw) % 2**32 if draw else first

            row = dict(example.row)
            if type(row.get("seed")) is int:
                row["seed"] = drawn(row["seed"])
            return self._open(replace(example, row=row), sampling, seed, drawn(reset_seed))

        return Redrawn(open_draw, example.avoided, self.threads)

    def _open(
        self, example: Example, sampling: Sampling, seed: int, reset_seed: int
    ) -> Environment:
        if self._open_rollout:
            return self._open_rollout(example, sampling, seed, reset_seed)
        parts = (self.agent, self.task, self.threads, example, sampling, seed)
        if self._games:
            return GymEnvironment(*parts, self._games, reset_seed)
        if self.user_class:
            return StatefulEnvironment(*parts, self.user_class, reset_seed)
        return ToolUse(*parts)

    def _open_class(self, spec: EnvironmentSpec, opened: ExitStack) -> list[ToolSchema]:
        """Get ready for instances of the user's class, if there is one, and return its tools."""
        if spec.user_class is None:
            return []
        if spec.has_gym_form:
            games = Games(spec.user_class, spec.function_timeout, spec.python)
            self._games = opened.enter_context(closing(games))
            return []
        errors = SHOWN_ERRORS if spec.agent.shown_errors is None else spec.agent.shown_errors
        user_class = opened.enter_context(
            closing(UserClass(spec.user_class, spec.function_timeout, errors))
        )
        if self.task is None and not user_class.has_reward:
            raise UserError(
                f"the environment {user_class.name} gives no reward: "
                "add a get_reward method, or set reward"
            )
        self.user_class = user_class
        return list(user_class.tools.values())

    @property
    def tool_cache_hits(self) -> int:
        return sum(cache.hits for cache in self._caches)

    def close(self) -> None:
        self._opened.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def close_all(environments: Sequence[Environment]) -> None:
    """Close unfinished episodes, without hiding the error that ended them or waiting for long."""
    threads = DaemonExecutor(BACKGROUND_THREADS)
    closed, stuck = wait([threads.submit(each.close) for each in environments], CLOSE_SECONDS)
    threads.shutdown()
    for problem in {str(future.exception()) for future in closed if future.exception()}:
        log.warning("%s", problem)
    if stuck:
        log.warning("%d environments did not close within %d s", len(stuck), CLOSE_SECONDS)


def open_prompter(spec: EnvironmentSpec) -> Prompter:
    """Return what renders the environment's prompts, with no sandbox, index or grader started."""
    tools = [_schema(tool) for tool in spec.tools]
    with ExitStack() as opened:  # Only a running MCP server can list its tools.
        tools += _start_mcp_tools(spec, opened)
    if spec.user_class and not spec.has_gym_form:
        tools += UserClass(spec.user_class, spec.function_timeout).tools.values()
    return Prompter(spec.tokenizer, spec.agent, tools, spec.context_length)


def _start_mcp_tools(spec: EnvironmentSpec, opened: ExitStack) -> list[Tool]:
    servers = (McpServer(*each, spec.function_timeout) for each in spec.mcp.items())
    return [tool for server in servers for tool in opened.enter_context(closing(server)).tools]


def _start_rollouts(
    spec: EnvironmentSpec, agent: Agent, opened: ExitStack
) -> Callable[[Example, Sampling, int, int], Environment] | None:
    if spec.rollout is None:
        return None
    # Here, since the client and the server take a second to import.
    from copes.envs.rollout.environment import RolloutEnvironment, Rollouts

    is_judged = spec.task != "custom"
    rollouts = Rollouts(spec.rollout, agent, spec.model, spec.function_timeout, is_judged)
    return partial(RolloutEnvironment, opened.enter_context(closing(rollouts)))


def _schema(tool: str | Function) -> ToolSchema:
    if callable(tool):
        return FunctionTool(tool)
    return PythonTool if tool == "python" else SearchTool


def _open_task(spec: EnvironmentSpec, step: Callable[[], int]) -> Task | None:
    if not isinstance(spec.task, str):
        return RewardTask(spec.task, spec.function_timeout, step)
    if spec.task == "target":
        return TargetTask()
    if spec.task != "custom":
        kind, penalty = MathTask if spec.task == "math" else QATask, spec.agent.format_penalty
        others = kind() if penalty is None else kind(format_penalty=penalty)
        return GeneratedTask(others, spec.python.allow_unisolated)
    # Without a generator, the episodes reward themselves.
    return GeneratedTask(spec.generator, spec.python.allow_unisolated) if spec.generator else None


def _open_tool(tool: str | Function, spec: EnvironmentSpec) -> Tool:
    if callable(tool):
        return FunctionTool(tool, spec.function_timeout, spec.agent.shown_errors or ())
    return PythonTool(spec.python) if tool == "python" else SearchTool(spec.search)


class PromptLengths:
    def __init__(self, spec: EnvironmentSpec) -> None:
        self.prompter = open_prompter(spec)
        self._is_own_prompt = spec.rollout is not None
        self._context = spec.context_length
        names = (f"{{{name}}}" for name in ("question", *field_names(spec.agent.prompt)))
        self._repeats = max(map(spec.agent.prompt.count, names))
        self._frames: dict[tuple[str, ...], int] = {}

    def too_long(self, examples: Sequence[Example]) -> frozenset[int]:
        """Return the places of the examples whose prompt fills the context."""
        if self._is_own_prompt:
            return frozenset()
        return frozenset(
            place
            for place, example in enumerate(examples)
            if self._at_most(example) >= self._context
            and len(self.prompter.prompt(example)) >= self._context
        )

    def describe(self, examples: Sequence[Example], places: frozenset[int], name: str) -> str:
        first = examples[min(places)]
        return (
            f"{len(places):,} of {len(examples):,} prompts of {name} leave no room to answer in "
            f"the context of {self._context:,} tokens (the first, {first.question[:40]!r}, has "
            f"at least {len(self.prompter.prompt(first)):,})"
        )

    def check_some_fit(
        self, examples: Sequence[Example], places: frozenset[int], name: str
    ) -> None:
        if places and len(places) == len(examples):
            raise UserError(f"{self.describe(examples, places, name)}: {FIX}")

    def _at_most(self, example: Example) -> int:
        """Bound a prompt's tokens, so that a large set of short problems is not tokenised."""
        if example.structure:
            return self._context
        roles = tuple(role for role, _ in example.history)
        if roles not in self._frames:
            frame = replace(example, question="?", history=tuple((role, "?") for role in roles))
            self._frames[roles] = len(self.prompter.prompt(frame))
        size = sum(len(text.encode()) for text in example.texts)
        return self._frames[roles] + _TOKENS_PER_BYTE * self._repeats * size
