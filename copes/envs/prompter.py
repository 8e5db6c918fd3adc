"""A problem as the model gets it. This needs the tools' schemas, but no running tool."""

import functools
import re
from collections.abc import Callable, Sequence

from copes.chat.codec import Codec
from copes.chat.conversation import Turn, paragraphs, with_system
from copes.chat.messages import Message, quoted
from copes.chat.parsers import choose_dialect
from copes.chat.schema import ToolSchema
from copes.chat.template import ChatTemplate
from copes.data.example import Example
from copes.engines.tokenizer import load_tokenizer
from copes.envs.settings import QUESTION, AgentSettings
from copes.errors import UserError


class Prompter:
    def __init__(self, model: str, settings: AgentSettings, tools: Sequence[ToolSchema]) -> None:
        self.settings = settings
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
