"""Chat messages as transformers and TRL write them."""

import re
from collections.abc import Callable
from typing import Any

from copes.chat.parsers.base import Call, Dialect
from copes.chat.template import Message as Message

_REASONING = re.compile("(</?think>)")


def assistant_message(dialect: Dialect, turn: str) -> Message:
    """Return the turn with its calls taken out of the text. If one cannot be read, all stay in."""
    found = dialect.calls(turn)
    calls = [call for call in found if isinstance(call, Call)]
    if not calls:
        return {"role": "assistant", "content": turn}
    end = len(turn)
    if calls == found:
        # The calls start at the last opening from which they are all still read.
        for opening in dialect.openings(turn):
            if dialect.calls(turn[opening:]) != found:
                break
            end = opening
    functions = [{"name": call.tool, "arguments": dict(call.arguments)} for call in calls]
    return {
        "role": "assistant",
        # A template puts its own space before a call. With tags, the model's is all there is.
        "content": turn[:end] if dialect.name == "tags" else turn[:end].rstrip(),
        "tool_calls": [{"type": "function", "function": function} for function in functions],
    }


def quoted(message: Message, quote: Callable[[str], str]) -> Message:
    """Quote every text in a message, but for the tags around the assistant's own reasoning."""
    result: Message = quoted_value(message, quote)
    if message["role"] == "assistant":
        result["content"] = quoted_reply(message["content"], quote)
    return result


def quoted_reply(text: str, quote: Callable[[str], str]) -> str:
    pieces = enumerate(_REASONING.split(text))
    return "".join(piece if at % 2 else quote(piece) for at, piece in pieces)


def quoted_value(value: Any, quote: Callable[[str], str]) -> Any:
    if isinstance(value, dict):
        return {quote(key): quoted_value(each, quote) for key, each in value.items()}
    if isinstance(value, list):
        return [quoted_value(each, quote) for each in value]
    return quote(value) if isinstance(value, str) else value
