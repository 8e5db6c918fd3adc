"""An episode in Gymnasium's form: each turn of the model is an action, and the rewards add up."""

import copy
import math
import time
from collections.abc import Callable, Hashable
from concurrent.futures import Executor, Future
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from copes.chat.messages import Message
from copes.data.example import Example
from copes.engines.protocol import Completion, Finish, Request
from copes.envs.agent import Agent
from copes.envs.episode import Conversation
from copes.envs.game_forms import (
    IF_STEP_IS_A_TOOL,
    STEP_RETURNS,
    bound_reset,
    has_final_reward,
    read_reset,
    read_step,
)
from copes.envs.gem import GemGraders
from copes.envs.global_random import EpisodeRandom
from copes.envs.instances import InstanceEnvironment, Instances, add_grades, with_observation
from copes.envs.libraries import as_gymnasium
from copes.envs.protocol import (
    Busy,
    EnvironmentFailure,
    Observation,
    Role,
    Sampling,
    Stop,
    Turn,
)
from copes.envs.settings import DEFAULT_MAX_TURNS
from copes.envs.user_class import class_of
from copes.errors import UserError
from copes.rewards.protocol import Grade
from copes.tools.protocol import ToolError
from copes.tools.settings import PythonSettings
from copes.utils.concurrency import DaemonExecutor
from copes.utils.progress import warn_once
from copes.utils.user_code import Function

# How long the first episode in the queue waits before it asks a full server again.
BUSY_SECONDS = 0.02
# The turns that are remembered to tell whether an environment follows its seed.
REMEMBERED_TURNS = 20_000


class GymEpisode(Conversation):
    """A game's record. `tokens` has every turn, although a request may hold only the latest."""

    def __init__(
        self, agent: Agent, example: Example, shown: str, sampling: Sampling, seed: int
    ) -> None:
        self._written = 0
        self._action_starts: list[int] = []
        super().__init__(agent, with_observation(example, shown, agent), sampling, seed)
        self.turns.append(Turn(None, None, shown))

    def request(self) -> Request:
        request, most = super().request(), self._agent.settings.max_turn_tokens
        context = (*self.tokens[: self.prompt_length], *self.tokens[self._first_kept() :])
        max_tokens = min(request.max_tokens, most or request.max_tokens)
        return replace(request, tokens=context, max_tokens=max_tokens)

    def take_action(self, completion: Completion) -> str:
        """Add the model's turn, and return it without its reasoning. A turn that was cut counts."""
        agent = self._agent
        prompt_end = agent.prompt_end(self.tokens)
        self._action_starts.append(len(self.tokens))
        self.append_completion(completion)
        self._written += len(completion.tokens)
        self._turn, self._closing = agent.split_turn(completion)
        self.outputs.append(self._turn)
        if completion.finish is Finish.LOOP:
            self.stop = Stop.LOOP
        marks = agent.reasoning_marks
        return (marks.split(self._turn, prompt_end)[1] if marks else self._turn).strip()

    def observe(self, turn: Turn, is_over: bool) -> Observation:
        """Add what the environment made of the action."""
        self.turns.append(turn)
        if is_over:
            self.stop = Stop.FINISHED
        elif self.stop is None:
            template, text = self._agent.template, self._agent.codec.quote(turn.observation)
            if template:
                self.append_reply(template.reply("user", [text]))
            else:  # As plain text, each observation starts a line.
                is_on_new_line = self._agent.prompt_end(self.tokens).endswith("\n")
                self.append_reply(text if is_on_new_line else f"\n{text}")
            self._check_room()
        return self.observation()

    def completion_messages(self) -> list[Message]:
        messages: list[Message] = []
        # An action on which the game failed has no turn of its own.
        for output, before in zip(self.outputs, self.turns, strict=False):
            messages.append({"role": "user", "content": before.observation})
            messages.append({"role": "assistant", "content": output})
        return messages[1:]

    def contexts(self) -> list[tuple[Role, list[int]]]:
        kept, runs = self._agent.settings.keep_turns or math.inf, self.token_ids()
        seen, actions = runs[:1], 0
        for role, tokens in runs[1:]:
            if role == "model" and actions > kept:
                dropped = self._action_starts[actions - int(kept)]
                latest = self.tokens[dropped : self._action_starts[actions]]
                seen[-1] = "prompt", self.tokens[: self.prompt_length] + latest
            seen.append((role, tokens))
            actions += role == "model"
        return seen

    def _first_kept(self) -> int:
        """Return where the context goes on after the prompt."""
        kept = self._agent.settings.keep_turns
        is_cut = kept and len(self._action_starts) > kept
        return self._action_starts[-kept] if kept and is_cut else self.prompt_length

    def _context_left(self) -> int:
        return super()._context_left() + self._first_kept() - self.prompt_length

    def _budget_left(self) -> int:
        budget = self._agent.settings.max_tokens
        return budget - self._written if budget else self._agent.context_length


class Games(Instances):
    """What all episodes of one game share."""

    def __init__(self, factory: Function, timeout: float | None, python: PythonSettings) -> None:
        name = getattr(factory, "__name__", None) or class_of(factory, timeout).__name__
        super().__init__(factory, name, timeout)
        self.queue = DaemonExecutor(1)
        """Episodes that a full server turned away try again here, one at a time."""
        self.last_answer = time.monotonic()
        self.graders = GemGraders(python)
        self._outcomes: dict[int, int] = {}

    def check_deterministic(self, history: Hashable, outcome: Hashable) -> int:
        """Warn if the same seed and actions once had another outcome. Return a hash of both."""
        if len(self._outcomes) >= REMEMBERED_TURNS:
            self._outcomes = {}
        whole = hash((history, outcome))
        if self._outcomes.setdefault(hash(history), whole) != whole:
            warn_once(
                f"{self.name} gave different observations or rewards for the same seed and "
                "actions, so episodes that are compared play different games, and learning is "
                "slower: have its reset take a parameter seed, and draw from random.Random(seed)"
            )
        return whole

    def close(self) -> None:
        self.graders.close()
        super().close()
        self.queue.shutdown()


@dataclass(eq=False)
class GymEnvironment(InstanceEnvironment):
    instances: Games
    log: GymEpisode = field(init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self.example.row.get("seed")
        self.reset_seed = given if type(given) is int else self.reset_seed % 2**32  # NumPy's limit.
        self._random = EpisodeRandom(self.instances.draws, self.reset_seed % 2**32)
        self._where = f"with the seed {self.reset_seed}"
        self._is_truncated = False
        self._history = 0

    def reset(self) -> Future[Observation]:
        started: Future[Observation] = Future()

        def attempt(is_queued: bool) -> None:
            try:
                started.set_result(self._start_when_free() if is_queued else self._start())
            except Busy:
                # Waiting here would take the threads that the open episodes need to finish.
                self.instances.queue.submit(attempt, True)
            except BaseException as error:
                started.set_exception(error)

        self.threads.submit(attempt, False)
        return started

    def step(self, completion: Completion) -> Future[Observation]:
        return self.threads.submit(self._act, self.log.take_action(completion))

    def grade(self) -> Grade:
        turns = self.log.turns[1:]
        total = math.fsum(turn.reward or 0 for turn in turns)
        metrics = {"turns": float(len(turns)), "truncated": float(self._is_truncated)}
        grade = Grade((turns[-1].action or "") if turns else "", total, total, metrics)
        if has_final_reward(self._instance):
            grade = add_grades(grade, self._own_grade(), "get_reward")
        if self.task:
            grade = add_grades(super().grade(), grade, self.instances.name)
        self._is_graded = True
        return grade

    def _close_on(self, thread: Executor | None) -> None:
        self._call_on(thread, "close", lambda: getattr(self._instance, "close", lambda: None)())

    def _start_when_free(self) -> Observation:
        games, joined, timeout = self.instances, time.monotonic(), self.instances.caller.timeout
        while True:
            try:
                return self._start()
            except Busy as error:
                if time.monotonic() - max(joined, games.last_answer) > timeout:
                    raise EnvironmentFailure(
                        f"{games.name} has had no free session for {timeout:g} s ({error}): "
                        "stop its other clients, or raise its max_concurrent_envs"
                    ) from error
                time.sleep(BUSY_SECONDS)

    def _start(self) -> Observation:
        if self._instance is None:
            self._call("__init__", self._construct)
        row, name = copy.deepcopy(dict(self.example.row)), self.instances.name
        result = self._call("reset", bound_reset(self._instance, name, row, self.reset_seed))
        if (shown := read_reset(result)) is None:
            raise UserError(
                f"the environment {name}.reset returned {result!r:.80}: return (text, info), or "
                f"{IF_STEP_IS_A_TOOL} and give the class a reward"
            )
        problem = self.reset_seed, repr(self.example.row)
        self._history = self.instances.check_deterministic(problem, shown)
        log = GymEpisode(self.agent, self.example, shown, self.sampling, self.seed)
        log.reset_seed = self.reset_seed
        return self._begin(log)

    def _construct(self) -> None:
        self._instance = as_gymnasium(self.instances.factory(), self.instances.graders)

    def _act(self, action: str) -> Observation:
        result = self._call("step", partial(self._instance.step, action))
        if (step := read_step(result)) is None:
            raise EnvironmentFailure(
                f"the environment {self.instances.name}.step returned {result!r:.120} "
                f"{self._where}: return {STEP_RETURNS}, or {IF_STEP_IS_A_TOOL}"
            )
        self._history = self.instances.check_deterministic((self._history, action), step)
        is_last = len(self.log.outputs) >= (self.agent.settings.max_turns or DEFAULT_MAX_TURNS)
        self._is_truncated = not step.terminated and (step.truncated or is_last)
        turn = Turn(action, step.reward, step.observation)
        return self.log.observe(turn, step.terminated or self._is_truncated)

    def _call(self, method: str, function: Callable[[], Any], **options: Any) -> Any:
        with self._random.active():
            # The last two come from the sandbox that runs a GEM game's programs.
            expected = (Busy, UserError, ToolError)
            result = super()._call(method, function, expected=expected, **options)
        self.instances.last_answer = time.monotonic()
        return result
