"""An agent's calls as requests to the engine, and the engine's completions as replies."""

import operator
import zlib
from collections import Counter
from dataclasses import dataclass
from itertools import takewhile

from copes.chat.messages import Message, assistant_message
from copes.chat.parsers.base import Call
from copes.chat.parsers.chat import CALL_END
from copes.engines.protocol import Completion, Finish, Request
from copes.envs.agent import Agent, before_first
from copes.envs.protocol import EpisodeLog, Sampling, Stop
from copes.envs.rollout.openai_api import ApiError, ChatRequest, Reply
from copes.utils.seeds import derive_seed

EMPTY_REPLIES = 100
"""An agent that is out of tokens may finish its loop on this many, and is refused after that."""
MAX_EQUAL_CALLS = 64
"""A greedy call gets the same reply each time, so an agent that repeats one this often is stuck."""
MAX_CALLS = 1000
"""For an episode that `agent.max_tokens` does not bound."""
LIMIT_CODES = ("context_length_exceeded", "token_limit_exceeded", "call_limit_exceeded")


@dataclass(frozen=True)
class Turn:
    """One call, rendered."""

    chat: ChatRequest
    agent: Agent
    """It has the call's tools."""
    messages: list[Message]
    tokens: list[int]


class Turns(EpisodeLog):
    """The log of an episode whose every call brings a whole conversation."""

    def __init__(self, agent: Agent, sampling: Sampling, seed: int) -> None:
        super().__init__(agent.codec)
        self._context = agent.context_length
        self._budget = agent.settings.max_tokens
        self._sampling = sampling
        self._seed = seed
        self._seen: list[int] = []
        self._openings: list[Turn] = []
        self._repeats: Counter[int] = Counter()
        self._empty_replies = 0
        self._last_call: list[int] = []
        self._equal_calls = 0
        self.limit: Stop | None = None
        """The limit that the episode has run into, if any."""

    def start(self, turn: Turn) -> Request | Reply:
        """Return what the engine is to write, or an empty reply if the budget is spent."""
        chat, room = turn.chat, self._context - len(turn.tokens)
        if room <= 0:
            self.limit = Stop.CONTEXT_LIMIT
            problem = (
                f"the messages have {len(turn.tokens)} tokens, and the context {self._context}"
            )
            raise ApiError(f"{problem}: shorten them", LIMIT_CODES[0], "messages")
        if self._budget and self.count("model") >= self._budget:
            return self._empty_reply(turn)
        temperature = self._sampling.temperature if chat.temperature is None else chat.temperature
        self._check_calls(turn, temperature)
        self._note_prompt(turn)
        left = self._budget and self._budget - self.count("model")
        limits = (room, left, chat.max_tokens, chat.max_completion_tokens)
        stop = turn.agent.stop if chat.functions else turn.agent.turn_end.stop + turn.agent.own_stop
        if chat.functions and not chat.parallel_tool_calls:
            stop += (CALL_END,)
        return Request(
            tokens=tuple(turn.tokens),
            max_tokens=min(filter(None, limits)),
            stop=(*stop, *chat.stop),
            end_tokens=turn.agent.end_tokens,
            temperature=temperature,
            top_p=chat.top_p or self._sampling.top_p,
            seed=self._seed_of(turn) >> 1,  # vLLM's is signed.
        )

    def finish(self, turn: Turn, completion: Completion) -> Reply:
        self.append_completion(completion)
        self._seen = [*turn.tokens, *completion.tokens]
        text, _ = turn.agent.split_turn(completion)
        text = before_first(text, turn.chat.stop)
        self.outputs.append(turn.agent.dialect.own_text(text))
        message: Message = {"role": "assistant", "content": self.outputs[-1]}
        is_cut = completion.finish in (Finish.LENGTH, Finish.LOOP)
        if is_cut:
            self._note_cut(completion)
        elif self._are_valid(turn, self.outputs[-1]):
            message = assistant_message(turn.agent.dialect, self.outputs[-1])
        return Reply(len(self.outputs), message, is_cut, len(turn.tokens), len(completion.tokens))

    def _check_calls(self, turn: Turn, temperature: float) -> None:
        is_repeat = turn.tokens == self._last_call and (
            not temperature or turn.chat.seed is not None
        )
        self._last_call, self._equal_calls = turn.tokens, self._equal_calls + 1 if is_repeat else 1
        if self._equal_calls > MAX_EQUAL_CALLS:
            cause = (
                f"the agent made the same call {MAX_EQUAL_CALLS} times, and got the same reply, "
                "since training is greedy: bound its retries, or show the model its mistake"
            )
        elif not self._budget and len(self.outputs) >= MAX_CALLS:
            cause = (
                f"the agent made {MAX_CALLS:,} calls in one episode: bound its loop, or set "
                "agent.max_tokens to allow more"
            )
        else:
            return
        self.limit = Stop.LOOP
        raise ApiError(cause, LIMIT_CODES[2])

    def _are_valid(self, turn: Turn, text: str) -> bool:
        """Count the calls. Agents rely on getting only those to their own tools."""
        offered = {function.name for function in turn.chat.functions}
        found = turn.agent.dialect.calls(text)
        names = [call.tool for call in found if isinstance(call, Call) and call.tool in offered]
        self.invalid_calls += len(found) - len(names)
        if len(names) == len(found):
            self.calls.update(names)
        return len(names) == len(found)

    def _note_cut(self, completion: Completion) -> None:
        if completion.finish is Finish.LOOP:
            self.limit = Stop.LOOP
        elif len(self._seen) >= self._context:
            self.limit = Stop.CONTEXT_LIMIT
        elif self._budget and self.count("model") >= self._budget:
            self.limit = Stop.TOKEN_LIMIT

    def _note_prompt(self, turn: Turn) -> None:
        if self._seen and turn.tokens[: len(self._seen)] == self._seen:
            self.append("tool", turn.tokens[len(self._seen) :])
        else:
            self.append("prompt", turn.tokens)
        # A call that goes on from an earlier one has that one's prompt. Any other is all prompt.
        earlier = (e for e in self._openings if turn.messages[: len(e.messages)] == e.messages)
        if (opening := next(earlier, None)) is None:
            self._openings.append(opening := turn)
        same = takewhile(bool, map(operator.eq, opening.tokens, turn.tokens))
        self.prompt_length = max(sum(same), 1)

    def _seed_of(self, turn: Turn) -> int:
        if turn.chat.seed is not None:
            return derive_seed(turn.chat.seed, "call")
        # By its text, since calls that are made together arrive in any order.
        digest = zlib.crc32(repr(turn.tokens).encode())
        self._repeats[digest] += 1
        return derive_seed(self._seed, "call", digest, self._repeats[digest])

    def _empty_reply(self, turn: Turn) -> Reply:
        self.limit = Stop.TOKEN_LIMIT
        self._empty_replies += 1
        if self._empty_replies > EMPTY_REPLIES:
            raise ApiError("the episode has spent agent.max_tokens", LIMIT_CODES[1])
        message = {"role": "assistant", "content": ""}
        return Reply(len(self.outputs) + self._empty_replies, message, True, len(turn.tokens), 0)
