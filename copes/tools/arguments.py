"""The schema and the check for a tool that takes one string."""

from collections.abc import Mapping
from typing import Any

from copes.tools.protocol import InvalidCall


def text_schema(name: str, description: str) -> dict[str, Any]:
    return {
        "type": "object",
        "properties": {name: {"type": "string", "description": description}},
        "required": [name],
    }


def text_argument(arguments: Mapping[str, Any], name: str) -> str:
    value = arguments.get(name)
    if set(arguments) != {name} or not isinstance(value, str):
        raise InvalidCall(f"give one argument, {name}, as a string")
    if not value.strip():
        raise InvalidCall(f"{name} is empty")
    return value
