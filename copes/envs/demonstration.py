"""Turns a row's target into the episode of a model that wrote it, token for token.

The turns go through the same conversation as a rollout's do. No tool is run, since the target has
the results.
"""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace

from copes.chat.messages import Message
from copes.chat.template import paragraphs
from copes.chat.writing import as_written, one_call_each
from copes.data.chats import tools_of
from copes.data.example import Example, Structure
from copes.data.rows import UnusableRow
from copes.data.targets import is_learned, split_chat
from copes.engines.protocol import Completion, Finish, Request
from copes.envs.agent import Agent
from copes.envs.episode import Conversation
from copes.envs.factory import EnvironmentFactory
from copes.envs.gym import GymEpisode
from copes.envs.protocol import GREEDY, Role, Turn
from copes.envs.spec import EnvironmentSpec

Runs = list[tuple[Role, list[int]]]

# After plain text that ends so, a model begins its first word with a space.
_ENDS_BEFORE_SPACE = re.compile(r"[A-Za-z0-9:.?!,]\Z")
_QUESTION = "\ufdd3"


def scripted(text: str, request: Request, agent: Agent) -> Completion:
    """Return the completion of an engine whose model wrote `text` and then ended its turn."""
    ends = [text.index(stop) + len(stop) for stop in request.stop if stop in text]
    tokens = agent.codec.encode(text[: min(ends, default=None)])
    tokens += [] if ends else [*agent.turn_end.tokens, *request.end_tokens][:1]
    end = next((at + 1 for at, token in enumerate(tokens) if token in request.end_tokens), None)
    tokens, finish = tokens[:end], Finish.END if end else Finish.STOP
    if len(tokens) > request.max_tokens:
        tokens, finish = tokens[: request.max_tokens], Finish.LENGTH
    return Completion(tuple(tokens), finish)


class Demonstrations:
    def __init__(self, spec: EnvironmentSpec) -> None:
        self._spec = spec
        self._environments = EnvironmentFactory(spec, starts_tools=False)
        self.codec = self._environments.agent.codec

    def runs(self, example: Example) -> Runs:
        """Return each run of tokens and who wrote it, or raise UnusableRow.

        Only the turns that are to be learned count as the model's.
        """
        opening, turns = split_chat(json.loads(example.target))
        if self._spec.rollout:
            runs = list(self._rollout_runs(example, opening, turns))
        else:
            runs = self._play(example, self._begin(example, opening), turns)
        if not any(role == "model" and tokens for role, tokens in runs):
            raise UnusableRow("its target has no turn of the assistant's to learn")
        return runs

    def close(self) -> None:
        self._environments.close()

    def _begin(self, example: Example, opening: Sequence[Message]) -> Conversation:
        agent = self._environments.agent
        if opening:  # It holds what the environment showed.
            example = _example_from_chat(opening, example, agent)
        elif self._spec.user_class:
            with closing(self._environments.open(example, GREEDY, seed=0)) as environment:
                environment.reset().result()
                assert isinstance(environment.log, Conversation)
                return environment.log
        if self._spec.has_gym_form:
            return GymEpisode(agent, example, "", GREEDY, seed=0)
        return Conversation(agent, example)

    def _play(self, example: Example, log: Conversation, messages: Sequence[Message]) -> Runs:
        agent = self._environments.agent.for_example(example)
        learned: list[bool] = []
        continues_turn = bool(example.parts.opening)  # The model's turn has been begun for it.
        for message, replies in _exchanges(one_call_each(messages, agent.dialect)):
            if learned and agent.settings.return_direct:
                break
            completion = _completion(agent, log.request(), message, continues_turn)
            learned.append(is_learned(message))
            texts = [each["content"] for each in replies]
            if isinstance(log, GymEpisode):
                action = log.take_action(completion)
                log.observe(Turn(action, None, paragraphs(*texts)), is_over=not replies)
                continue
            log.add_completion(completion)
            results = [each["content"] for each in replies if each["role"] == "tool"]
            if results:
                quoted = [agent.codec.quote(each.rstrip("\n")) for each in results]
                log.append_reply(agent.dialect.reply(log.outputs[-1], quoted))
            if said := agent.codec.quote(paragraphs(*texts[len(results) :])):
                plain = f"\n\nUser: {said}\n\nAssistant:"
                log.append_reply(agent.template.reply("user", [said]) if agent.template else plain)
            continues_turn = agent.dialect.name == "tags" and len(results) == len(replies)
        flags = iter(learned)
        return [
            ("tool" if role == "model" and not next(flags) else role, tokens)
            for role, tokens in log.contexts()
        ]

    def _rollout_runs(
        self, example: Example, opening: Sequence[Message], turns: Sequence[Message]
    ) -> Iterator[tuple[Role, list[int]]]:
        """Yield a sequence for each turn, since a rollout's calls are each rendered anew."""
        if not opening:
            raise UnusableRow(
                "a rollout makes its own prompts, so the target has to be a whole chat"
            )
        described = Structure(tools=tools_of(example.row.get("tools"))).as_json()
        agent = self._environments.agent.for_example(replace(example, structure=described))
        history = list(opening)
        for message in one_call_each(turns, agent.dialect):
            if is_learned(message):
                prompt = agent.conversation(history)
                room = agent.context_length - len(prompt)
                request = Request(tuple(prompt), room, agent.stop, agent.end_tokens)
                continues_turn = agent.dialect.name == "tags" and history[-1]["role"] == "tool"
                yield "prompt", prompt
                yield "model", list(_completion(agent, request, message, continues_turn).tokens)
            history.append(message)


def _example_from_chat(opening: Sequence[Message], example: Example, agent: Agent) -> Example:
    """Return the problem that a chat opens with. A saved chat has `agent.prompt` filled in."""
    frame = agent.messages(replace(example, question=_QUESTION))[-1]["content"]
    before, _, after = frame.partition(_QUESTION)
    question = opening[-1]["content"].removeprefix(before).removesuffix(after)
    history = tuple((each["role"], each["content"]) for each in opening[:-1])
    return replace(example, question=question, history=history, structure="")


def _exchanges(messages: Sequence[Message]) -> Iterator[tuple[Message, Sequence[Message]]]:
    """Yield each of the assistant's turns, with the replies that its next turn has seen."""
    starts = [at for at, each in enumerate(messages) if each["role"] == "assistant"]
    for start, stop in zip(starts, [*starts[1:], 0], strict=False):
        if stop == start + 1:
            raise UnusableRow("its target has two turns of the assistant's with no reply between")
        yield messages[start], messages[start + 1 : stop]


def _completion(
    agent: Agent, request: Request, message: Message, continues_turn: bool
) -> Completion:
    """Return what an engine would give for the request, had the model written the message."""
    prompt_end = agent.prompt_end(request.tokens)
    text, ending = as_written(message, agent, prompt_end, continues_turn)
    is_plain = not agent.template and not request.grammar
    if is_plain and not continues_turn and _ENDS_BEFORE_SPACE.search(prompt_end):
        text = text if text[:1].isspace() else f" {text}"
    if is_plain and agent.own_stop:
        ending = agent.own_stop[0]
    for stop in request.stop:
        if text.partition(stop)[2].strip():
            raise UnusableRow(f"a turn of its target goes on after {stop!r}, which ends a turn")
    if len(agent.codec.encode(text)) > request.max_tokens:
        raise UnusableRow(
            "its target is longer than an episode may be",
            "raise context_length, or the limits on tokens in [agent]",
        )
    completion = scripted(text + ending, request, agent)
    wanted = [call["function"]["name"] for call in message.get("tool_calls", ())]
    read = agent.dialect.calls(agent.split_turn(completion)[0]) if wanted else []
    tools = {tool.name for tool in agent.schemas}
    if unknown := [name for name in wanted if name not in tools]:
        raise UnusableRow(
            f"its target calls {unknown[0]!r:.60}, which is no tool",
            "add it to agent.tools, or describe it in a column named tools",
        )
    if [getattr(call, "tool", None) for call in read] != wanted:
        raise UnusableRow(
            f"a call in its target cannot be written in the {agent.dialect.name} form"
        )
    return completion
