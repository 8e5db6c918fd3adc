"""The paper's environment: a question, tools that keep no state, and a conversation in token ids.

An episode does no waiting of its own. Whoever drives it alternates `request`,
`add_completion` and `act`.
"""

import copy
import math
import re
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, Future
from dataclasses import dataclass, field, replace
from typing import Any

from copes.chat.grammar import as_constrained
from copes.chat.messages import Message, assistant_message
from copes.chat.parsers.base import Call, Malformed
from copes.data.example import Example
from copes.engines.protocol import Completion, Finish, Request
from copes.envs.agent import Agent
from copes.envs.protocol import GREEDY, EpisodeLog, Observation, Sampling, Stop, ready
from copes.envs.settings import DEFAULT_CALL_LIMIT
from copes.rewards.custom import RewardTask, with_partial_credit
from copes.rewards.protocol import Grade, Task
from copes.tools.protocol import InvalidCall, ToolError, ToolResult
from copes.utils.seeds import derive_seed

ToolCall = Callable[[Mapping[str, Any]], ToolResult]


class Conversation(EpisodeLog):
    def __init__(
        self,
        agent: Agent,
        example: Example,
        sampling: Sampling = GREEDY,
        seed: int = 0,
        own_tools: Mapping[str, ToolCall] | None = None,
    ) -> None:
        """`own_tools` serve this episode alone, and have no call limit unless one is set."""
        super().__init__(agent.codec)
        self._agent = agent.for_example(example)
        self._example = example
        self._sampling = sampling
        self._seed = seed
        self._own_tools = own_tools or {}
        self._turn = ""
        self._closing = ""
        self._pending: list[Call | Malformed] = []
        self._turn_starts: list[int] = []
        self._results: list[list[Message]] = []
        self.returned: str | None = None
        """The tool output that ended the episode, if `agent.return_direct` is set."""
        self.answer: str | None = None
        """The JSON that ended the episode, if `agent.schema` is set."""
        self.instance: object = None
        """The object of a user's environment class, which rewards may look at."""
        self.append("prompt", agent.prompt(example))
        self.prompt_length = len(self.tokens)
        self._check_room()

    def prompt_messages(self) -> list[Message]:
        return self._agent.messages(self._example)

    def completion_messages(self) -> list[Message]:
        agent, messages = self._agent, []
        # TRL parses a turn's reasoning only where there are tools, or the tokenizer knows how.
        is_parsed = (
            agent.schemas
            or self.instance is not None
            or getattr(agent.codec.tokenizer, "response_template", None)
        )
        marks = agent.reasoning_marks if is_parsed else None
        for turn, start, results in zip(
            self.outputs, self._turn_starts, self._results, strict=True
        ):
            prompt = agent.prompt_end(self.tokens[:start])
            if marks:
                reasoning, turn = marks.split(turn, prompt)
            else:  # A template may open the model's reasoning for it.
                reasoning, turn = None, "".join(re.findall(r"<think>\s*\Z", prompt)) + turn
            if self.answer is not None and start == self._turn_starts[-1]:
                messages.append({"role": "assistant", "content": turn})  # It may quote a call.
            else:
                messages.append(assistant_message(agent.dialect, turn))
            messages[-1] |= {"reasoning_content": reasoning} if reasoning else {}
            messages += copy.deepcopy(results)
        return messages

    def completion_ids(self) -> list[int]:
        return self.tokens[self.prompt_length :]

    def observation(self) -> Observation:
        return None if self.stop else self.request()

    def request(self) -> Request:
        grammar = self._agent.settings.schema and self._agent.grammar(self._turn_opening())
        return Request(
            tokens=tuple(self.tokens),
            max_tokens=min(self._context_left(), self._budget_left()),
            stop=() if grammar else self._agent.stop,  # A string in the JSON may hold any of them.
            end_tokens=self._agent.end_tokens,
            temperature=self._sampling.temperature,
            top_p=self._sampling.top_p,
            seed=derive_seed(self._seed, "turn", len(self.outputs)) >> 1,  # vLLM's is signed.
            grammar=grammar,
        )

    def add_completion(self, completion: Completion) -> None:
        """Add the model's turn. Unless that stops the episode, `act` is due."""
        self._turn, self._closing = self._agent.split_turn(completion)
        if self._agent.settings.schema:
            completion = self._read_constrained(completion)
            self.outputs.append(self._turn)
        else:
            self._pending = self._agent.dialect.calls(self._turn)
            self.outputs.append(self._agent.dialect.own_text(self._turn))
        self._turn_starts.append(len(self.tokens))
        self.append_completion(completion)
        self._results.append([])
        if completion.finish is Finish.LOOP:
            self.stop = Stop.LOOP
        elif completion.finish is Finish.LENGTH:
            self.stop = Stop.TOKEN_LIMIT if self._context_left() > 0 else Stop.CONTEXT_LIMIT
        else:
            runnable = {*self._agent.tools, *self._own_tools}
            described = {tool.name for tool in self._agent.schemas} - runnable
            # A tool that a row only describes cannot be run, so the call is the model's answer.
            answers = [c.tool for c in self._pending if isinstance(c, Call) and c.tool in described]
            self.calls.update(answers)
            if answers or not self._pending:
                self.stop = Stop.FINISHED

    def _turn_opening(self) -> str | None:
        """Return the text before the model's next token, or None if its turn merely goes on."""
        is_continued = self._turn_starts and self._agent.dialect.name == "tags"
        return None if is_continued else self._agent.prompt_end(self.tokens)

    def _read_constrained(self, completion: Completion) -> Completion:
        """Take the answer or the calls of a turn under the grammar; return the tokens to keep."""
        agent, reply, self._pending = self._agent, self._turn, []
        if completion.finish is not Finish.END:
            return completion
        if agent.reasoning_marks and (opening := self._turn_opening()) is not None:
            _, reply = agent.reasoning_marks.split(reply, opening)
        # Every call starts with a tag, and no JSON does.
        if not (reply := reply.strip()).startswith("<"):
            self.answer = reply
            return completion
        tools = {tool.name: tool for tool in agent.schemas}
        self._pending = [
            as_constrained(agent.dialect.name, call, tools[call.tool])
            if isinstance(call, Call) and call.tool in tools
            else call
            for call in agent.dialect.calls(reply)
        ]
        if agent.dialect.name != "tags":
            return completion
        # The result follows within the model's turn, so the end that the grammar forced must go.
        self._closing = ""
        return replace(completion, tokens=completion.tokens[:-1], finish=Finish.STOP)

    def act(self) -> Observation:
        """Make the turn's calls and add their results. Blocks; any thread may call it."""
        results = []
        for call in self._pending:
            result, for_rewards = self._result(call)
            if self.stop is not None:
                self._results[-1].clear()  # The model never sees them.
                return None
            name = call.tool if isinstance(call, Call) else "unknown"
            content = result if for_rewards is None else for_rewards
            self._results[-1].append({"role": "tool", "name": name, "content": content})
            results.append(self._agent.codec.quote(result))
            if self.returned is not None:
                break
        self.append_reply(self._agent.dialect.reply(self._turn, results))
        if self.returned is None:
            self._check_room()
            if self.stop:
                self._take_back_results()
        else:
            self.stop = Stop.FINISHED
        return self.observation()

    def _take_back_results(self) -> None:
        """Drop results that leave no room to answer. TRL's rewards expect the model's turn last."""
        self._results[-1].clear()
        _, length = self.segments.pop()
        del self.tokens[len(self.tokens) - length :]

    def append_reply(self, reply: str) -> None:
        """Add the text between the model's last turn and its next."""
        if self._closing and reply.lstrip().startswith(self._closing):
            # The template closes the turn, and so has the model.
            reply = reply.lstrip().removeprefix(self._closing)
        self.append("tool", self._agent.codec.encode(reply))

    def _result(self, call: Call | Malformed) -> tuple[str, object]:
        """Return what the model is shown, and what a reward in TRL's form is, if that differs."""
        if isinstance(call, Malformed):
            return self._refuse(call.problem), None
        tools = {**{name: each.call for name, each in self._agent.tools.items()}, **self._own_tools}
        if call.tool not in tools:
            return self._refuse(f"the tools are {', '.join(tools)}"), None
        usual = math.inf if call.tool in self._own_tools else DEFAULT_CALL_LIMIT
        if self.calls[call.tool] >= self._agent.settings.call_limits.get(call.tool, usual):
            self.stop = Stop.TOOL_LIMIT
            return "", None
        try:
            result = tools[call.tool](call.arguments)
        except InvalidCall as error:
            as_in_trl = str({"error": str(error)}) if error.is_exception else None
            return self._refuse(str(error)), as_in_trl
        except ToolError as error:
            question = f"the question was {self._example.question!r:.200}"
            raise error.reworded(f"{error} ({question})") from error.__cause__
        self.calls[call.tool] += 1
        output = result.output.rstrip("\n")
        if result.ok and self._agent.settings.return_direct:
            self.returned = output
        return output, result.value

    def _refuse(self, problem: str) -> str:
        self.invalid_calls += 1
        if self.invalid_calls > self._agent.settings.retries:
            self.stop = Stop.INVALID_CALLS
        return f"Invalid call: {problem}"

    def _context_left(self) -> int:
        return self._agent.context_length - len(self.tokens)

    def _budget_left(self) -> int:
        return (self._agent.settings.max_tokens or self._agent.context_length) - self.count("model")

    def _check_room(self) -> None:
        if self._context_left() <= 0:
            self.stop = Stop.CONTEXT_LIMIT
        elif self._budget_left() <= 0:
            self.stop = Stop.TOKEN_LIMIT


@dataclass(eq=False)
class ToolUse:
    """An episode with no environment of the user's: a conversation, graded by the task."""

    agent: Agent
    task: Task | None
    threads: Executor
    example: Example
    sampling: Sampling
    seed: int
    log: Conversation = field(init=False)

    def reset(self) -> Future[Observation]:
        self.log = Conversation(self.agent, self.example, self.sampling, self.seed)
        return ready(self.log.observation())

    def step(self, completion: Completion) -> Future[Observation]:
        self.log.add_completion(completion)
        return ready(None) if self.log.stop else self.threads.submit(self.log.act)

    def grade(self) -> Grade:
        assert self.task is not None
        outputs, used_tool = self.log.outputs, bool(self.log.calls)
        if self.log.returned is not None:
            outputs = [*outputs, rf"<answer>\boxed{{{self.log.returned}}}</answer>"]
        elif self.log.answer is not None and not isinstance(self.task, RewardTask):
            outputs = [self.log.answer]  # Our graders would take the calls for a part of it.
        grade = self.task.grade(self.example, outputs, used_tool, self.log)
        return with_partial_credit(grade, self.agent.settings.partial_credit, outputs, used_tool)

    def close(self) -> None:
        """Do nothing, since the tools and the grader outlive the episode."""
