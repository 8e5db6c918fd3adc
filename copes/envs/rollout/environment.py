"""An episode that a user's `async def rollout(client, row)` conducts."""

import asyncio
import copy
import functools
import inspect
import json
import logging
import site
import threading
import time
import traceback
from collections import deque
from concurrent.futures import Future
from typing import Any

import openai

from copes.chat.messages import Message
from copes.data.example import Example
from copes.engines.protocol import Completion, Request
from copes.envs.agent import Agent
from copes.envs.global_random import AgentRandom
from copes.envs.protocol import EnvironmentFailure, Observation, Sampling, Stop, grade_of
from copes.envs.rollout.constraints import grammar_of
from copes.envs.rollout.endpoint import Endpoint
from copes.envs.rollout.openai_api import ApiError, ChatRequest, FunctionSchema, Reply
from copes.envs.rollout.turns import CALLS_EXCEEDED, LIMIT_CODES, RenderedCall, Turns
from copes.errors import Fault, UserError
from copes.rewards.protocol import Grade
from copes.utils.caller import Caller
from copes.utils.user_code import Function, function_name

WATCH_SECONDS = 0.5
# An agent that catches this many refusals for a limit, and calls again, is ended from outside.
MAX_REFUSALS = 16
# Outside a library, these are mistakes in the agent's code even after a reply was cut short.
_PROGRAMMING_ERRORS = (
    NameError,
    AttributeError,
    ImportError,
    TypeError,
    LookupError,
    ArithmeticError,
    AssertionError,
)
_LIBRARIES = (*site.getsitepackages(), site.getusersitepackages())
_ENDED = "the episode has ended"

log = logging.getLogger(__name__)


class Rollouts:
    """What the episodes of a rollout function share: the endpoint, and a watch on their time."""

    def __init__(
        self, function: Function, agent: Agent, model: str, timeout: float | None, is_judged: bool
    ) -> None:
        self.name = f"the rollout {function_name(function)}"
        signature = inspect.signature(function)
        self.takes_seed = "seed" in list(signature.parameters)[2:]
        try:
            signature.bind(None, None, **({"seed": 0} if self.takes_seed else {}))
        except TypeError:
            raise UserError(f"{self.name} takes {signature}: make it take (client, row)") from None
        self.function = function
        self.is_judged = is_judged
        """Whether a judge gives the reward, so that the function need not return one."""
        self.agent = agent
        self.random = AgentRandom(self.name)
        self.reported: set[str] = set()
        self.open: set[RolloutEnvironment] = set()
        self.caller = Caller(timeout)
        self._agent_with = functools.lru_cache(maxsize=256)(self._build_agent)
        self.endpoint = Endpoint(model)
        self.endpoint.portal.start_task_soon(self._watch)

    def render(self, chat: ChatRequest) -> RenderedCall:
        try:
            functions = [dict(each) for each in chat.functions]
            agent = self._agent_with(json.dumps([functions, chat.template_variables]))
            messages = chat.conversation()
            tokens = agent.conversation(messages)
            while chat.truncation == "auto" and len(tokens) >= agent.context_length:
                if (shorter := _without_oldest_turn(messages)) is None:
                    break
                messages, tokens = shorter, agent.conversation(shorter)
            return RenderedCall(
                chat, agent, messages, tokens, grammar_of(chat, agent, agent.prompt_end(tokens))
            )
        except UserError as error:
            raise ApiError(str(error), "invalid_value", "messages") from error

    def close(self) -> None:
        self.caller.close()
        self.endpoint.close()

    def may_be_from_cut(self, error: BaseException) -> bool:
        """Return whether an error that follows a cut reply may be due to it, and say so once."""
        cause = error.__cause__
        if cause is None or _is_from_a_request(cause):
            return False
        *_, (frame, _) = traceback.walk_tb(cause.__traceback__)
        if isinstance(cause, _PROGRAMMING_ERRORS) and not frame.f_code.co_filename.startswith(
            _LIBRARIES
        ):
            return False
        if (kind := type(cause).__name__) not in self.reported:
            self.reported.add(kind)
            log.warning(
                "%s raised %s after a reply ran out of tokens: such an episode counts as the worst",
                self.name,
                kind,
            )
        return True

    def _build_agent(self, settings: str) -> Agent:
        functions, variables = json.loads(settings)
        return self.agent.with_tools([FunctionSchema(**each) for each in functions], variables)

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(WATCH_SECONDS)
            for environment in list(self.open):
                environment.check_time()


class RolloutEnvironment:
    """The agent's calls are the observations. Those that it makes together take turns."""

    def __init__(
        self, rollouts: Rollouts, example: Example, sampling: Sampling, seed: int, reset_seed: int
    ) -> None:
        self.log = Turns(rollouts.agent, sampling, seed)
        self._rollouts = rollouts
        self._row = example.row
        self._seed = reset_seed
        self._where = f"on the row {dict(example.row)!r:.200}"
        self._lock = threading.RLock()
        self._calls: deque[tuple[RenderedCall, Future[Reply]]] = deque()
        self._pending: Future[Observation] | None = None
        self._pending_since = 0.0
        self._refusals = 0
        self._secret = rollouts.endpoint.add(self._call)
        self._run: Future[Any] = Future()

    def reset(self) -> Future[Observation]:
        self._rollouts.open.add(self)
        self._run = self._rollouts.caller.submit(
            self._run_seeded,
            self._rollouts.name,
            self._where,
            error=EnvironmentFailure,
            fix="fix it, or catch that and return a reward where the mistake is the model's",
        )
        self._run.add_done_callback(lambda _: self._advance())
        return self._next()

    def step(self, completion: Completion) -> Future[Observation]:
        with self._lock:
            turn, reply = self._calls.popleft()
            reply.set_result(self.log.finish(turn, completion))
            return self._next()

    def grade(self) -> Grade:
        if not self._run.done():
            raise UserError(f"{self._rollouts.name} asks for another turn: give one more")
        if self._run.cancelled() or self._run.exception():
            return Grade.forfeited(f"{self._rollouts.name} gave no reward within its limits")
        if self._rollouts.is_judged and self._run.result() is None:
            return Grade("", 0, 0, applies=False)
        return grade_of(self._run.result(), self._rollouts.name, self._where, self.log.outputs)

    def close(self) -> None:
        self._rollouts.open.discard(self)
        self._rollouts.endpoint.remove(self._secret)
        with self._lock:
            self._pending = None
            self._run.cancel()
            while self._calls:
                self._calls.popleft()[1].set_exception(ApiError(_ENDED, "episode_ended"))

    def check_time(self) -> None:
        """Apply the time limit to the agent's own time, which excludes waiting for the model."""
        timeout = self._rollouts.caller.timeout
        with self._lock:
            if self._pending and time.monotonic() - self._pending_since > timeout:
                problem = (
                    f"neither called the model nor returned within {timeout:g} s {self._where}"
                )
                fix = "fix it, or raise function_timeout"
                failure = EnvironmentFailure(f"{self._rollouts.name} {problem}: {fix}")
                failure.fault = Fault(self._rollouts.caller.records[self._rollouts.name])
                self._observe(failure)

    async def _run_seeded(self) -> Any:
        return await self._rollouts.random.run(self._run_agent(), self._seed % 2**32)

    async def _run_agent(self) -> Any:
        more = {"seed": self._seed % 2**32} if self._rollouts.takes_seed else {}
        async with self._rollouts.endpoint.client(self._secret) as client:
            value = self._rollouts.function(client, copy.deepcopy(dict(self._row)), **more)
            return await value if inspect.isawaitable(value) else value

    def _call(self, chat: ChatRequest) -> Future[Reply]:
        turn, reply = self._rollouts.render(chat), Future[Reply]()
        reply.set_running_or_notify_cancel()  # The engine will answer, whoever still listens.
        with self._lock:
            if self._run.done():
                raise ApiError(_ENDED, "episode_ended")
            self._calls.append((turn, reply))
            self._advance()
        return reply

    def _next(self) -> Future[Observation]:
        wanted: Future[Observation] = Future()
        with self._lock:
            self._pending, self._pending_since = wanted, time.monotonic()
            self._advance()
        return wanted

    def _advance(self) -> None:
        """Give the scheduler what it waits for, if the agent has returned or has called."""
        with self._lock:
            if self._pending and self._run.done():
                error = None if self._run.cancelled() else self._run.exception()
                self.log.stop = self.log.limit or Stop.FINISHED
                self._observe(None if error is None or self._ran_out_of_room(error) else error)
            while self._pending and self._calls:
                try:
                    started = self.log.start(self._calls[0][0])
                except ApiError as refusal:
                    self._refuse(refusal)
                    continue
                if isinstance(started, Request):
                    self._observe(started)
                else:
                    self._calls.popleft()[1].set_result(started)

    def _ran_out_of_room(self, error: BaseException) -> bool:
        """Return whether the model caused the agent's error, by using up its tokens or context."""
        return bool(self.log.outputs) and (
            _is_from_a_limit(error) or (self.log.was_cut and self._rollouts.may_be_from_cut(error))
        )

    def _refuse(self, refusal: ApiError) -> None:
        self._calls.popleft()[1].set_exception(refusal)
        if refusal.code == CALLS_EXCEEDED and refusal.message not in self._rollouts.reported:
            self._rollouts.reported.add(refusal.message)
            log.warning("an episode was ended because %s", refusal.message)
        self._refusals += 1
        if self._refusals >= MAX_REFUSALS and self.log.outputs:
            self._run.cancel()

    def _observe(self, outcome: Observation | BaseException) -> None:
        wanted, self._pending = self._pending, None
        assert wanted is not None
        if isinstance(outcome, BaseException):
            wanted.set_exception(outcome)
        else:
            wanted.set_result(outcome)


def _without_oldest_turn(messages: list[Message]) -> list[Message] | None:
    """Drop the user's first turn with its replies, or else the first call with its results.

    The system prompt and the latest turn stay, and templates still find the order they insist on.
    """
    for role in ("user", "assistant"):
        starts = [place for place, each in enumerate(messages) if each["role"] == role]
        if len(starts) > 1:
            return [*messages[: starts[0]], *messages[starts[1] :]]
    return None


def _is_from_a_request(error: BaseException | None) -> bool:
    """Return whether a call was refused or lost, which no cut reply explains."""
    if error is None:
        return False
    return isinstance(error, OSError | openai.APIError) or _is_from_a_request(error.__cause__)


def _is_from_a_limit(error: BaseException | None) -> bool:
    if isinstance(error, BaseExceptionGroup):
        return all(map(_is_from_a_limit, error.exceptions))
    if error is None:
        return False
    return getattr(error, "code", None) in LIMIT_CODES or _is_from_a_limit(error.__cause__)
