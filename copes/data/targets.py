"""Reads the column of `data.target`: what the model should have written, as chat messages."""

import re
from collections.abc import Mapping
from typing import Any

from copes.chat.template import Message
from copes.data.chats import extra_of, is_chat, messages_in, turns_of
from copes.data.rows import UnusableRow, as_json, named_cells, structured, with_indentation

_REASONING = ("reasoning_content", "reasoning", "thinking")
# OpenAI's older files and ShareGPT's have their own names for a tool's result.
_ROLES = {"function": "tool", "observation": "tool", "function_response": "tool"}
_RESULT = re.compile(r"<(result|tool_response)>[ \n]?(.*?)[ \n]?</\1>", re.S)


def target_messages(cell: Any, row: Mapping[str, Any]) -> list[Message]:
    """Return a cell as a chat, which is empty if the cell is.

    Text and objects become one turn of the assistant's. A turn that is only context, and is not to
    be learned, has a `weight` of 0.
    """
    if is_chat(cell) and messages_in(cell)[0].get("role") == "prompt":
        # A saved episode's `transcript` has the template's text in it, and its `messages` do not.
        cell = row.get("messages")
        if not is_chat(cell):
            raise UnusableRow("its target is a saved episode's raw text, and it has no messages")
    if turns_of(cell, with_indentation):
        return [_message(each) for each in messages_in(cell)]
    value = cell.tolist() if hasattr(cell, "tolist") else cell
    text = as_json(value) if isinstance(value, Mapping | list | tuple) else with_indentation(value)
    return [{"role": "assistant", "content": text}] if text else []


def is_learned(message: Message) -> bool:
    return message["role"] == "assistant" and message.get("weight") != 0


def split_chat(chat: list[Message], user_turns: int = 0) -> tuple[list[Message], list[Message]]:
    """Return the turns that make the prompt, and the rest.

    The prompt ends with the user's last turn before anything is learned. If another column holds
    the prompt, with this many `user_turns`, it ends with the last of those.
    """
    first = next((at for at, message in enumerate(chat) if is_learned(message)), len(chat))
    asked = [at for at, message in enumerate(chat) if message["role"] == "user"]
    if not user_turns or len(asked) < user_turns or chat[0]["role"] == "assistant":
        user_turns = sum(at < first for at in asked)
    end = asked[user_turns - 1] + 1 if user_turns else 0
    return chat[:end], chat[end:]


def _message(given: Mapping[str, Any]) -> Message:
    role = str(named_cells(given, ("role", "from"))[0]).casefold()
    if role == "function_call":
        called = structured(named_cells(given, ("value", "content"))[0])
        given = {
            "role": "assistant",
            "tool_calls": called if isinstance(called, list) else [called],
        }
    elif given.get("function_call"):
        given = {**given, "tool_calls": [given["function_call"]]}
    (turn,) = turns_of([given], with_indentation)
    message: Message = {"role": _ROLES.get(role, turn[0]), "content": str(turn[1])} | extra_of(turn)
    if structured(given.get("tool_calls")) and "tool_calls" not in message:
        raise UnusableRow("its target has a tool call whose name or arguments cannot be read")
    if message["role"] == "tool" and (wrapped := _RESULT.fullmatch(message["content"].strip())):
        message["content"] = wrapped[2]
    if reasoning := next(filter(None, map(with_indentation, named_cells(given, _REASONING))), ""):
        message["reasoning_content"] = reasoning
    return message | ({"weight": 0} if given.get("weight") == 0 else {})
