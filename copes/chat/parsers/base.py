"""What every dialect does: finding tags and reading arguments, in time linear in the text."""

import ast
import json
import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol

from copes.chat.template import Message, Turn
from copes.utils.syntax import parse_python

ANSWER, ANSWER_END = "<answer>", "</answer>"
THINK_END = "</think>"

_BEFORE = re.compile(r"""(?:[^\W\d],? |[`'"(])\Z""")
_AFTER = re.compile(r"""[`'"](?!\w)|[,;:)?!…]|\.(?!\d)| ?\.\.\.| [a-z]+[ .,\n]| ?</""")

# Not strict: models put raw line breaks in their code strings.
_DECODER = json.JSONDecoder(strict=False)
_WORDS = {"null": None, "none": None, "true": True, "false": False}
_TYPES = {
    type(None): {"null"},
    bool: {"boolean"},
    int: {"integer", "number"},
    float: {"number"},
    list: {"array"},
    dict: {"object"},
}
_ANY = set().union(*_TYPES.values())
_SOURCE = "<argument>"


@dataclass(frozen=True)
class Call:
    tool: str
    arguments: Mapping[str, Any]


@dataclass(frozen=True)
class Malformed:
    """An attempt at a call. The model is shown `problem` and may try again."""

    problem: str


Read = tuple[Call | Malformed, int]
"""A call, and where its text ends."""


class Dialect(Protocol):
    name: str
    stop: tuple[str, ...]

    def prompt(self, system: str, turns: Sequence[Turn]) -> str:
        """Return the text before the model's first token."""

    def conversation(self, system: str, messages: Sequence[Message]) -> str:
        """Return that text for messages that may hold calls and their results."""

    def calls(self, turn: str) -> list[Call | Malformed]:
        """Return the calls in one turn. A turn without any ends the episode."""

    def openings(self, turn: str) -> list[int]:
        """Return each position in the turn where a call may start."""

    def own_text(self, turn: str) -> str:
        """Return the turn without the tool results that the model made up."""

    def reply(self, turn: str, results: Sequence[str]) -> str:
        """Return the text that goes between this turn, less its end token, and the next."""


def in_sentence(text: str, start: int) -> bool:
    """Return whether a word or an opening quote leads up to the tag at `start`."""
    return bool(_BEFORE.search(text[max(0, start - 3) : start]))


def prose_follows(text: str, end: int) -> bool:
    """Return whether a sentence goes on after the tag that ends at `end`."""
    return bool(_AFTER.match(text, end))


def without_results(text: str, tag: str, call_ends: tuple[str, ...]) -> str:
    """Remove the results that the model made up.

    Such a result is a closed block. An unclosed one counts only right after a call, where it runs
    to the model's answer or to the end.
    """
    opening, closing = f"<{tag}>", f"</{tag}>"
    kept, *pieces = text.split(opening)
    parts, before = [kept], kept
    for piece in pieces:
        _, closed, after = piece.partition(closing)
        if closed and not (in_sentence(before, len(before)) and prose_follows(piece + " ", 0)):
            parts.append(after)
        elif not closed and before.rstrip().endswith(call_ends):
            parts.extend(piece.partition(ANSWER)[1:])
        else:
            parts += [opening, piece]
        before = piece
    return "".join(parts)


# The parser warns of a model's escapes, such as `\d`, and `catch_warnings` is not thread-safe.
warnings.filterwarnings("ignore", module=_SOURCE)


def json_at(text: str, start: int) -> tuple[dict[str, Any], int] | None:
    """Return the JSON object that begins at `start`, and where it ends."""
    size = 256
    # In growing windows, since an error costs as much as all the text before it.
    while True:
        window = text[start : start + size]
        try:
            value, end = _DECODER.raw_decode(window)
        except json.JSONDecodeError as error:
            cut_short = error.pos > size - 16 or error.msg.startswith("Unterminated")
            if len(window) < size or not cut_short:
                return None
            size *= 4
        except (ValueError, RecursionError):
            return None
        else:
            return (value, start + end) if isinstance(value, dict) else None


def json_object(text: str) -> dict[str, Any] | None:
    """Return the object with which the text starts."""
    found = json_at(text.strip(), 0)
    return found[0] if found else None


def literal(text: str) -> Any:
    """Return the value that the text spells in JSON or in Python, or else the text itself."""
    bare = text.strip()
    if bare in (*_WORDS, "None", "True", "False"):
        return _WORDS[bare.lower()]
    with suppress(ValueError, RecursionError):
        return json.loads(bare, parse_constant=int)  # `int` refuses NaN and Infinity.
    if bare.startswith(("[", "{", "(")) and (tree := python_syntax(bare, "eval")):
        with suppress(ValueError):
            return python_value(tree.body)
    return text


def python_syntax(text: str, mode: str) -> Any:
    """Return the text's syntax tree, or None. Nothing is run."""
    with suppress(SyntaxError, ValueError, RecursionError, MemoryError):
        return parse_python(text, mode, _SOURCE)
    return None


def python_value(node: ast.expr | None) -> Any:
    """Return the value of a literal that JSON could hold, or raise ValueError."""
    match node:
        case ast.Name(id=word) if word in _WORDS:
            return _WORDS[word]
        case ast.Constant(value=str() | int() | float() | None as value):
            return value
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as number)):
            return -number
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return [python_value(item) for item in items]
        case ast.Dict(keys=keys, values=values):
            pairs = zip(keys, values, strict=True)
            return {str(python_value(key)): python_value(value) for key, value in pairs}
    raise ValueError("not a literal")


def typed(text: str, schema: Mapping[str, Any] | None) -> Any:
    """Return what an untyped value stands for. It stays text unless the schema allows the other."""
    allowed = set() if schema is None else _types(schema) - {"string"}
    value = literal(text) if allowed else text
    return value if allowed & _TYPES.get(type(value), set()) else text


def _types(schema: Mapping[str, Any]) -> set[str]:
    if choices := schema.get("anyOf") or schema.get("oneOf"):
        found = set().union(*map(_types, choices))
    elif "enum" in schema:
        found = set().union(*(_TYPES.get(type(value), ()) for value in schema["enum"]))
    else:
        declared = schema.get("type", _ANY)
        found = {declared} if isinstance(declared, str) else set(declared)
    return found | {"null"} if schema.get("default", ...) is None else found
