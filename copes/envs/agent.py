"""What all of a run's episodes share: the prompt's rendering, the dialect, the tools and limits."""

import copy
import functools
import re
from collections.abc import Callable, Sequence
from typing import Self

from copes.chat.codec import Codec, TurnEnd, find_turn_end
from copes.chat.messages import Message, quoted
from copes.chat.parsers import choose_dialect
from copes.chat.template import ChatTemplate, ToolSchema, Turn, paragraphs, with_system
from copes.data.example import Example
from copes.engines.protocol import Completion, Finish
from copes.engines.tokenizer import end_tokens, load_tokenizer
from copes.envs.settings import QUESTION, AgentSettings
from copes.errors import UserError
from copes.tools.protocol import Tool


class Prompter:
    def __init__(self, model: str, settings: AgentSettings, tools: Sequence[ToolSchema]) -> None:
        self.settings = settings
        self.schemas = tuple(tools)
        tokenizer = load_tokenizer(model)
        self.codec = Codec(tokenizer)
        chat = settings.chat and tokenizer.chat_template
        self.template = ChatTemplate(tokenizer, settings.thinking) if chat else None
        self.dialect = choose_dialect(
            settings.dialect, self.template, tools, settings.describe_tools
        )
        self._opening = [] if chat else self.codec.opening_tokens()
        # Every member of a group gets the same prompt.
        self._encode_prompt = functools.lru_cache(maxsize=64)(self.codec.encode)

    def prompt(self, example: Example) -> list[int]:
        """Return the tokens before the model's first."""
        text = self.dialect.prompt(*self._turns(example, self.codec.quote))
        return self._opening + self._encode_prompt(text)

    def conversation(self, messages: Sequence[Message]) -> list[int]:
        """Return the tokens of a conversation that may hold calls and their results."""
        rest = [quoted(message, self.codec.quote) for message in messages]
        systems = []
        while rest and rest[0]["role"] == "system":
            systems.append(rest.pop(0)["content"])
        text = self.dialect.conversation(paragraphs(*systems, self.settings.system), rest)
        if not (tokens := self._opening + self.codec.encode(text)):
            raise UserError("the conversation is empty: give a message some text")
        return tokens

    def messages(self, example: Example) -> list[Message]:
        """Return the prompt as chat messages, without what the dialect adds about tools."""
        turns = with_system(*self._turns(example, str))
        return [{"role": role, "content": text} for role, text in turns]

    def prompt_text(self, example: Example) -> str:
        return self.codec.decode(self.prompt(example))

    def _turns(self, example: Example, quote: Callable[[str], str]) -> tuple[str, list[Turn]]:
        """Return the system prompt and the other turns."""
        turns = [(role, quote(text)) for role, text in example.history]
        systems = []
        while turns and turns[0][0] in ("system", "developer"):
            systems.append(turns.pop(0)[1])
        values = {f"{{{name}}}": text for name, text in example.fields.items()}
        values[QUESTION] = example.question
        names = "|".join(map(re.escape, values))
        asked = re.sub(names, lambda name: quote(values[name[0]]), self.settings.prompt)
        return paragraphs(*systems, self.settings.system), [*turns, ("user", asked)]


class Agent(Prompter):
    def __init__(
        self,
        model: str,
        settings: AgentSettings,
        tools: Sequence[Tool],
        context_length: int,
        methods: Sequence[ToolSchema] = (),
    ) -> None:
        """`methods` describe the tools that each episode brings for itself."""
        schemas = [*tools, *methods]
        names = [tool.name for tool in schemas]
        self.context_length = context_length
        self.tools = {tool.name: tool for tool in tools}
        if len(set(names)) < len(names):
            listed = ", ".join(names)
            raise UserError(f"two tools have the same name ({listed}): rename or remove one")
        if unknown := sorted(set(settings.call_limits) - {"python", "search", *names}):
            raise UserError(f"agent.call_limits names {unknown[0]}, which is no tool: remove it")
        super().__init__(model, settings, schemas)
        self.own_stop = settings.stop or ()
        self._listed_ends = end_tokens(model, self.codec.tokenizer)
        self._find_endings(bool(schemas))

    def with_tools(self, tools: Sequence[ToolSchema]) -> Self:
        """Return an agent that tells the model of these tools, which another will run."""
        agent, settings = copy.copy(self), self.settings
        agent.dialect = choose_dialect(
            settings.dialect, self.template, tools, settings.describe_tools
        )
        agent._find_endings(bool(tools))
        return agent

    def split_turn(self, completion: Completion) -> tuple[str, str]:
        """Return the turn's text, and that with which the model closed it."""
        decode = self.codec.decode
        if completion.finish is Finish.END:
            return decode(completion.tokens[:-1]), decode(completion.tokens[-1:]).strip()
        text = decode(completion.tokens)
        text = before_first(text, self.own_stop)
        for stop in self.turn_end.stop:
            if (start := text.find(stop)) >= 0:
                return text[:start], text[start:].lstrip()
        return text, ""

    def _find_endings(self, has_tools: bool) -> None:
        self.turn_end = TurnEnd()
        if self.template is not None:
            tool_turns = has_tools and self.dialect.name != "tags"
            self.turn_end = find_turn_end(self.template, self.codec, tool_turns)
        self.end_tokens = tuple(sorted({*self._listed_ends, *self.turn_end.tokens}))
        self.stop = self.dialect.stop + self.turn_end.stop + self.own_stop


def before_first(text: str, stops: Sequence[str]) -> str:
    return text[: min((text.index(stop) for stop in stops if stop in text), default=None)]
