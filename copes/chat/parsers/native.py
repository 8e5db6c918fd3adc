"""Calls in the forms of templates that have no dialect here.

Such a model is asked for tags, but may still call as it was trained to.
"""

import ast
import json
import keyword
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from copes.chat.parsers.base import (
    THINK_END,
    Call,
    Malformed,
    json_at,
    python_syntax,
    python_value,
    typed,
)
from copes.chat.parsers.chat import OBJECT_START, KeyValueSyntax, json_call

Schemas = Mapping[str, Mapping[str, Any]]
"""The schema of each argument of each tool."""
_Found = tuple[list[Call | Malformed], int]
_UNREADABLE = Malformed("the arguments cannot be read")


@dataclass(frozen=True)
class NativeForm:
    start: str
    read: Callable[[str, re.Match[str], Schemas], _Found]

    def calls(self, turn: str, schemas: Schemas) -> list[Call | Malformed]:
        marks = re.compile(f"{self.start}|{THINK_END}")
        found: list[Call | Malformed] = []
        position = 0
        while mark := marks.search(turn, position):
            if mark[0] == THINK_END:
                found, position = [], mark.end()
            else:
                calls, end = self.read(turn, mark, schemas)
                found += calls
                position = max(end, mark.end())
        return found


def _json_object(text: str, start: re.Match[str], schemas: Schemas) -> _Found:
    value, end = json_at(text, start.start()) or ({}, 0)
    call = json_call(value)
    # No tag marks this form, so any other object is part of an answer.
    return [call] if call and call.tool in schemas and len(value) > 1 else [], end


def _name_then_json(text: str, start: re.Match[str], schemas: Schemas) -> _Found:
    found = json_at(text, start.end())
    return ([Call(start[1], found[0])], found[1]) if found else ([_UNREADABLE], 0)


_STRING = r"""["](?:[^"\\]|\\.)*+"?|'(?:[^'\\]|\\.)*+'?"""
_PYTHON_END = re.compile(r"""(?:<\|tool_call_end\|>|</function_calls>)(?!['"\\])|\Z""")


def _python(text: str, start: re.Match[str], schemas: Schemas) -> _Found:
    end = _PYTHON_END.search(text, start.end())
    assert end is not None
    source = text[start.end() : end.start()].strip()
    # Python cannot call `find-book`, so each such name is swapped for one that it can.
    unusual = sorted(
        (name for name in schemas if not name.isidentifier() or keyword.iskeyword(name)), key=len
    )
    aliases = {f"_tool{index}_": name for index, name in enumerate(reversed(unusual))}
    for alias, name in aliases.items():
        outside_strings = rf"({_STRING})|(?<![\w.-]){re.escape(name)}(?=\()"
        source = re.sub(outside_strings, lambda found: found[1] or alias, source)  # noqa: B023
    # Some templates leave a string's line breaks unescaped.
    tree = python_syntax(source, "exec") or python_syntax(source.replace("\n", "\\n"), "exec")
    nodes: list[Any] = [getattr(line, "value", None) for line in tree.body] if tree else [None]
    if len(nodes) == 1 and isinstance(nodes[0], ast.List):
        nodes = list(nodes[0].elts)
    return [_python_call(node, aliases) for node in nodes], end.end()


def _python_call(node: Any, aliases: Mapping[str, str]) -> Call | Malformed:
    if not isinstance(node, ast.Call) or not isinstance(node.func, ast.Name) or node.args:
        return _UNREADABLE
    try:
        return Call(
            aliases.get(node.func.id, node.func.id),
            {str(k.arg): python_value(k.value) for k in node.keywords},
        )
    except ValueError:
        return _UNREADABLE


_GEMMA_BODY = re.compile(r'(?:<\|"\|>.*?(?:<\|"\|>|\Z)|[^<])*+', re.S)
_GEMMA_PART = re.compile(r'<\|"\|>(.*?)(?:<\|"\|>|\Z)|(?<=[{,])\s*+([^\s:,{}\[\]<]++):|None', re.S)


def _gemma(text: str, start: re.Match[str], schemas: Schemas) -> _Found:
    def as_json(part: re.Match[str]) -> str:
        return f"{json.dumps(part[2])}:" if part[2] else json.dumps(part[1])

    body = _GEMMA_BODY.match(text, start.end())
    assert body is not None
    found = json_at(_GEMMA_PART.sub(as_json, body[0]), 0)
    return [Call(start[1], found[0]) if found else _UNREADABLE], body.end()


_PREFIX = "(?:atem:|｜DSML｜ ?)"
_INVOKE_END = re.compile(rf"\s*+(?:</{_PREFIX}invoke>|\Z)")
_PARAMETERS = KeyValueSyntax(
    key=rf'<{_PREFIX}parameter name="([^"<>]*+)"[^<>]*+>',
    closings=(f"</{_PREFIX}parameter>", f"(?=</{_PREFIX}invoke>)"),
    call_end=f"</{_PREFIX}invoke>",
    next_call=rf"(?<=\n)<{_PREFIX}invoke ",
    padded=False,
)


def _invoke(text: str, start: re.Match[str], schemas: Schemas) -> _Found:
    call, end = _PARAMETERS.read(text, start.end(), start[1], schemas.get(start[1], {}))
    return [call if _INVOKE_END.match(text, end) else _UNREADABLE], end


_PARAM = re.compile(r'\s*+<param name="([^"<>]*+)">(?:<!\[CDATA\[(.*?)\]\]>|(.*?))</param>', re.S)
_FUNCTION_END = re.compile(r"\s*+(?:</function>|\Z)")


def _function(text: str, start: re.Match[str], schemas: Schemas) -> _Found:
    arguments, end = {}, start.end()
    while found := _PARAM.match(text, end):
        key, quoted, plain = found.groups()
        schema = schemas.get(start[1], {}).get(key)
        arguments[key], end = typed(plain, schema) if quoted is None else quoted, found.end()
    return [Call(start[1], arguments) if _FUNCTION_END.match(text, end) else _UNREADABLE], end


_NAME = r"\w++(?:[.-]++\w++)*+"
_BEFORE_NAME = r"\[TOOL_CALLS\]|to=functions\.|call▁begin｜>(?:function<｜tool▁sep｜>)?"
NATIVE_FORMS = (
    NativeForm(OBJECT_START, _json_object),  # Llama 3, Inkling
    NativeForm(rf"(?:{_BEFORE_NAME})({_NAME})[^{{]{{0,80}}+", _name_then_json),  # Mistral, DeepSeek
    NativeForm(r"<\|tool_call_start\|>|<function_calls>", _python),  # LFM2, Olmo 3
    NativeForm(rf"<\|tool_call>call:({_NAME})", _gemma),
    NativeForm(rf'<{_PREFIX}invoke name="([^"<>]*+)">', _invoke),  # DeepSeek V4, Muse
    NativeForm(r'<function name="([^"<>]*+)">', _function),  # MiniCPM 5
)
