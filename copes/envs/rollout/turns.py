"""An agent's calls as requests to the engine, and the engine's completions as replies."""

import copy
import json
import operator
import zlib
from collections import Counter
from dataclasses import dataclass
from itertools import starmap, takewhile
from typing import Any

from copes.chat.grammar import as_constrained
from copes.chat.messages import Message, assistant_message
from copes.chat.parsers.base import Call
from copes.chat.parsers.chat import CALL_END
from copes.engines.protocol import Completion, Finish, Request
from copes.envs.agent import Agent, before_first
from copes.envs.protocol import EpisodeLog, Sampling, Stop
from copes.envs.rollout.openai_api import ApiError, ChatRequest, Reply
from copes.utils.seeds import derive_seed

MAX_EMPTY_REPLIES = 100
"""An agent that is out of tokens may finish its loop on this many, and is refused after that."""
MAX_EQUAL_CALLS = 64
"""A greedy call gets the same reply each time, so an agent that repeats one this often is stuck."""
MAX_CALLS = 1000
"""The most calls in an episode that `agent.max_tokens` does not bound."""
CONTEXT_EXCEEDED = "context_length_exceeded"
TOKENS_EXCEEDED = "token_limit_exceeded"
CALLS_EXCEEDED = "call_limit_exceeded"
LIMIT_CODES = (CONTEXT_EXCEEDED, TOKENS_EXCEEDED, CALLS_EXCEEDED)


@dataclass(frozen=True)
class RenderedCall:
    """One call, rendered."""

    chat: ChatRequest
    agent: Agent
    """The agent, with the tools that this call offers."""
    messages: list[Message]
    tokens: list[int]
    grammar: str | None = None

    @property
    def is_bound(self) -> bool:
        """Whether its grammar, and no stop string of ours, says where the reply ends."""
        return self.chat.must_call or self.chat.reply_schema is not None


class Turns(EpisodeLog):
    """The log of an episode whose every call brings a whole conversation."""

    def __init__(self, agent: Agent, sampling: Sampling, seed: int) -> None:
        super().__init__(agent.codec)
        self._context = agent.context_length
        self._budget = agent.settings.max_tokens
        self._sampling = sampling
        self._seed = seed
        self._seen: list[int] = []
        self._openings: list[RenderedCall] = []
        self._conversations: list[list[Message]] = []
        """The latest state of each conversation that the agent has held."""
        self._repeats: Counter[int] = Counter()
        self._empty_replies = 0
        self._last_call: list[int] = []
        self._equal_calls = 0
        self.was_cut = False
        """Whether the latest reply was cut short, or refused, for lack of tokens."""
        self.limit: Stop | None = None
        """The limit that the episode has run into, if any."""

    def start(self, turn: RenderedCall) -> Request | Reply:
        """Return what the engine is to write, or an empty reply if the budget is spent."""
        chat, room = turn.chat, self._context - len(turn.tokens)
        if room <= 0:
            self.limit, self.was_cut = Stop.CONTEXT_LIMIT, True
            problem = f"the messages leave no room in the context of {self._context} tokens"
            raise ApiError(f"{problem}: shorten them", CONTEXT_EXCEEDED, "messages")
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
        stop = () if turn.is_bound else stop
        return Request(
            tokens=tuple(turn.tokens),
            max_tokens=min(filter(None, limits)),
            stop=(*stop, *chat.stop),
            end_tokens=turn.agent.end_tokens,
            temperature=temperature,
            top_p=chat.top_p or self._sampling.top_p,
            seed=self._seed_of(turn) >> 1,  # vLLM's is signed.
            top_k=max(chat.top_k, 0),
            grammar=turn.grammar,
            top_logprobs=chat.top_logprobs if chat.logprobs else None,
        )

    def finish(self, turn: RenderedCall, completion: Completion) -> Reply:
        self.append_completion(completion)
        self._seen = [*turn.tokens, *completion.tokens]
        text, _ = turn.agent.split_turn(completion)
        text = before_first(text, turn.chat.stop)
        self.outputs.append(turn.agent.dialect.own_text(text))
        agent, reasoning, text = turn.agent, None, self.outputs[-1]
        if agent.reasoning_marks:
            reasoning, text = agent.reasoning_marks.split(text, agent.prompt_end(turn.tokens))
            if not text.strip() and agent.dialect.calls(self.outputs[-1]):
                # A call in the reasoning counts if nothing follows the reasoning.
                reasoning, text = None, self.outputs[-1]
        message: Message = {"role": "assistant", "content": text}
        self.was_cut = completion.finish in (Finish.LENGTH, Finish.LOOP)
        if self.was_cut:
            self._note_cut(completion)
        elif self._are_calls(turn, text):
            message = self._with_calls(turn, text)
        if reasoning:  # vLLM's server has used both names.
            message |= {"reasoning": reasoning, "reasoning_content": reasoning}
        logprobs = _api_logprobs(completion, agent) if turn.chat.logprobs else None
        sizes = len(turn.tokens), len(completion.tokens)
        self._note_conversation(turn.messages, message)
        return Reply(len(self.outputs), message, self.was_cut, *sizes, logprobs)

    def prompt_messages(self) -> list[Message]:
        return self._openings[0].messages if self._openings else []

    def completion_messages(self) -> list[Message]:
        """Return the rest of the first conversation, and then each further one whole."""
        messages = [message for each in self._conversations for message in each]
        return messages[len(self.prompt_messages()) :]

    def _note_conversation(self, asked: list[Message], reply: Message) -> None:
        for earlier in self._conversations:
            # An agent may send an earlier reply back in a form of its own.
            if len(earlier) <= len(asked) and earlier[:-1] == asked[: len(earlier) - 1]:
                earlier[:] = [*asked, copy.deepcopy(reply)]
                return
        self._conversations.append([*asked, copy.deepcopy(reply)])

    def _check_calls(self, turn: RenderedCall, temperature: float) -> None:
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
        self.limit, self.was_cut = Stop.LOOP, True
        raise ApiError(cause, CALLS_EXCEEDED)

    def _are_calls(self, turn: RenderedCall, text: str) -> bool:
        """Count the calls, and return whether the agent gets them as such."""
        if turn.chat.reply_schema is not None and not turn.chat.must_call and _is_json(text):
            return False
        offered = {function.name for function in turn.chat.functions}
        found = turn.agent.dialect.calls(text)
        names = [call.tool for call in found if isinstance(call, Call) and call.tool in offered]
        self.invalid_calls += len(found) - len(names)
        # A framework answers a call to an unknown tool itself.
        are_readable = all(isinstance(each, Call) for each in found)
        if are_readable:
            self.calls.update(names)
        return are_readable

    def _with_calls(self, turn: RenderedCall, text: str) -> Message:
        message = assistant_message(turn.agent.dialect, text)
        tools = {tool.name: tool for tool in turn.chat.functions}
        for call in message.get("tool_calls", ()) if turn.grammar else ():
            function = call["function"]
            if tool := tools.get(function["name"]):
                made = Call(tool.name, function["arguments"])
                function["arguments"] = as_constrained(
                    turn.agent.dialect.name, made, tool
                ).arguments
        return message

    def _note_cut(self, completion: Completion) -> None:
        if completion.finish is Finish.LOOP:
            self.limit = Stop.LOOP
        elif len(self._seen) >= self._context:
            self.limit = Stop.CONTEXT_LIMIT
        elif self._budget and self.count("model") >= self._budget:
            self.limit = Stop.TOKEN_LIMIT

    def _note_prompt(self, turn: RenderedCall) -> None:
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

    def _seed_of(self, turn: RenderedCall) -> int:
        if turn.chat.seed is not None:
            return derive_seed(turn.chat.seed, "call")
        # By its text, since calls that are made together arrive in any order.
        digest = zlib.crc32(repr(turn.tokens).encode())
        self._repeats[digest] += 1
        return derive_seed(self._seed, "call", digest, self._repeats[digest])

    def _empty_reply(self, turn: RenderedCall) -> Reply:
        self.limit = Stop.TOKEN_LIMIT
        self._empty_replies += 1
        self.was_cut = True
        if self._empty_replies > MAX_EMPTY_REPLIES:
            raise ApiError("the episode has spent agent.max_tokens", TOKENS_EXCEEDED)
        message = {"role": "assistant", "content": ""}
        return Reply(len(self.outputs) + self._empty_replies, message, True, len(turn.tokens), 0)


def _is_json(text: str) -> bool:
    try:
        json.loads(text)
    except (ValueError, RecursionError):
        return False
    return True


def _api_logprobs(completion: Completion, agent: Agent) -> list[dict[str, Any]]:
    def entry(token: int, logprob: float) -> dict[str, Any]:
        text = agent.codec.decode([token])
        return {"token": text, "logprob": max(logprob, -9999.0), "bytes": list(text.encode())}

    shown = completion.tokens[:-1] if completion.finish is Finish.END else completion.tokens
    return [
        entry(token, each.chosen) | {"top_logprobs": list(starmap(entry, each.likeliest))}
        for token, each in zip(shown, completion.logprobs, strict=False)
    ]
