"""What the agent needs of a tool, and the schema of a tool that takes one string."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from copes.chat.template import ToolSchema
from copes.errors import CopesError


class ToolError(CopesError):
    """The tool itself broke. Never scored as a bad answer."""


class InvalidCall(Exception):
    """The arguments do not fit the tool. The model is shown the message and may try again."""

    is_exception = False
    """True if it stands for an exception of the tool's that the model is shown."""


@dataclass(frozen=True)
class ToolResult:
    ok: bool
    output: str
    """The text that the model is shown."""
    repeatable: bool = False
    """The same call would give the same result, so a cache may answer it."""
    value: Any = field(default=None, compare=False, repr=False)
    """What a user's function returned, as a TRL reward gets it, or None if that was text."""


class Tool(ToolSchema, Protocol):
    def call(self, arguments: Mapping[str, Any]) -> ToolResult:
        """Blocks; safe from any thread."""

    def close(self) -> None: ...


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
