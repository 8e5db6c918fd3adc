"""Chats, in OpenAI's form and ShareGPT's, stored as lists or as text."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from copes.chat.template import Turn, paragraphs
from copes.data.rows import UnusableRow, as_json, named_cells, named_items, structured, text_of

CHAT_COLUMNS = ("conversations", "conversation", "chat")
SYSTEM_ROLES = ("system", "developer")

_ROLE, _CONTENT = ("role", "from"), ("content", "value", "text")
_SYSTEMS = ("system", "system_prompt")
_OPENING = re.compile(r"""\s*\[\s*\{\s*["“'](role|content)["”']\s*:.*\b(role|content)\b""", re.S)
_ROLES = {"human": "user", "gpt": "assistant", "bot": "assistant", "model": "assistant"}


class MessageText(str):
    """A turn's text, which remembers a message that calls tools or answers a call."""

    message: dict[str, Any]


def is_chat(cell: Any) -> bool:
    return bool(messages_in(cell))


def turns_of(cell: Any, text: Callable[[Any], str]) -> list[Turn]:
    """Return a chat's turns, or none if the cell is no chat. `text` reads each piece of text."""
    if isinstance(cell, str) and _OPENING.match(cell) and structured(cell) is cell:
        raise UnusableRow("its chat is damaged or cut short")
    turns = []
    for message in messages_in(cell):
        role = text_of(named_cells(message, _ROLE)[0]).casefold()
        content = next((each for each in named_cells(message, _CONTENT) if each is not None), None)
        calls = as_json(message["tool_calls"]) if message.get("tool_calls") else ""
        said = paragraphs(_content(content, text), calls)
        if parts := _call_parts(message, role):
            said = MessageText(said)
            said.message = parts | {"content": _content(content, text)}
        turns.append((_ROLES.get(role, role), said))
    return turns


def extra_of(turn: Turn) -> dict[str, Any]:
    """Return what the turn's message has besides its role and its text."""
    return turn[1].message if isinstance(turn[1], MessageText) else {}


def unnested(cell: Any) -> Any:
    """Return the chat in a list that holds just one, as function-calling benchmarks store it."""
    value = structured(cell)
    is_nested = isinstance(value, list | tuple) and len(value) == 1 and not is_chat(value)
    return value[0] if is_nested and is_chat(value[0]) else cell


def tools_of(cell: Any) -> list[dict[str, Any]]:
    """Return the tools that a cell describes, or none if it is something else, such as names."""
    value = structured(cell)
    tools = []
    for each in map(structured, value if isinstance(value, list | tuple) else [value]):
        function = each.get("function", each) if isinstance(each, Mapping) else None
        if not isinstance(function, Mapping) or not isinstance(function.get("name"), str):
            return []
        parameters = structured(function.get("parameters") or function.get("input_schema")) or {}
        if not isinstance(parameters, Mapping) or not (parameters or "description" in function):
            return []
        parameters = _without_nulls(parameters)
        if "properties" not in parameters and all(
            isinstance(p, Mapping) for p in parameters.values()
        ):
            parameters = {"type": "object", "properties": parameters}  # Some sets list them bare.
        tools.append(
            {
                "name": function["name"],
                "description": function.get("description") or "",
                "parameters": parameters,
            }
        )
    return tools


def _call_parts(message: Mapping[str, Any], role: str) -> dict[str, Any]:
    if role == "tool":
        return {key: message[key] for key in ("tool_call_id", "name") if message.get(key)}
    calls: list[dict[str, Any]] = []
    given = structured(message.get("tool_calls") or ())
    for call in given if isinstance(given, list | tuple) else ():
        function = call.get("function", call) if isinstance(call, Mapping) else {}
        arguments = (
            structured(function.get("arguments") or {}) if isinstance(function, Mapping) else None
        )
        if not isinstance(arguments, Mapping) or not isinstance(function.get("name"), str):
            return {}
        made = {"name": function["name"], "arguments": _without_nulls(arguments)}
        # Mistral's templates insist on an id of nine characters.
        calls.append(
            {"type": "function", "id": call.get("id") or f"call{len(calls):05}", "function": made}
        )
    return {"tool_calls": calls} if calls else {}


def _without_nulls(value: Any) -> Any:
    """Drop the keys that a table's common schema has added to each object, as None."""
    if isinstance(value, Mapping):
        return {key: _without_nulls(each) for key, each in value.items() if each is not None}
    return list(map(_without_nulls, value)) if isinstance(value, list | tuple) else value


def turns_by_column(cells: Mapping[str, Any], text: Callable[[Any], str]) -> dict[str, list[Turn]]:
    """Return the turns that a row stores apart from its question."""
    turns = {key: [("system", text(cell))] for key, cell in named_items(cells, _SYSTEMS)}
    turns |= {key: _earlier_turns(cell, text) for key, cell in named_items(cells, ["history"])}
    return {key: each for key, each in turns.items() if any(said for _, said in each)}


def history_of(chats: Iterable[Sequence[Turn]], with_system: bool) -> tuple[Turn, ...]:
    """Concatenate the chats' turns, without system turns that are empty or repeated."""
    turns = [turn for chat in chats for turn in chat]
    return tuple(
        (role, said)
        for at, (role, said) in enumerate(turns)
        if role not in SYSTEM_ROLES or (with_system and said and (role, said) not in turns[:at])
    )


def _earlier_turns(cell: Any, text: Callable[[Any], str]) -> list[Turn]:
    """Return the turns of a `history` column: a chat, or pairs of a question and its reply."""
    pairs = structured(cell)
    if isinstance(pairs, list) and all(isinstance(p, list | tuple) and len(p) == 2 for p in pairs):
        return [
            turn for ask, say in pairs for turn in (("user", text(ask)), ("assistant", text(say)))
        ]
    return turns_of(cell, text)


def messages_in(cell: Any) -> list[Mapping[str, Any]]:
    """Return a chat's messages as they were stored, or none if the cell is no chat."""
    value = structured(cell)
    if isinstance(value, Mapping):
        value = structured(value.get("messages", [value]))
    if not isinstance(value, list | tuple):
        return []
    messages = [structured(each) for each in value]
    return messages if all(map(_is_message, messages)) else []


def _is_message(value: Any) -> bool:
    return (
        isinstance(value, Mapping)
        and bool(named_cells(value, _ROLE))
        and bool(named_cells(value, (*_CONTENT, "tool_calls", "function_call")))
    )


def _content(content: Any, text: Callable[[Any], str]) -> str:
    parts = content if isinstance(content, list | tuple) else [content]
    texts = []
    for part in parts:
        if isinstance(part, Mapping):
            kind = part.get("type")
            if isinstance(kind, str) and not kind.endswith("text"):
                raise UnusableRow(f"its chat has a part of type {kind!r:.40}, which is not text")
            part = part.get("text") if kind or "text" in part else as_json(part)
        texts.append(text(part))
    return "\n".join(filter(None, texts))
