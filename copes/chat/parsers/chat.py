"""The dialects that call with `<tool_call>` and get results in the chat template's tool turns.

A value may hold any tag. So a closing tag ends it only where the call can go on from there.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from itertools import chain, islice
from typing import Any

from copes.chat.parsers.base import (
    ANSWER,
    THINK_END,
    Call,
    Malformed,
    Read,
    in_sentence,
    json_at,
    json_object,
    prose_follows,
    typed,
    without_results,
)
from copes.chat.template import ChatTemplate, Message, ToolSchema, Turn, properties, with_system

_LOOK_AHEAD = 16

CALL, CALL_END = "<tool_call>", "</tool_call>"
RESULT = "<tool_response>"

_TAGS = f"{CALL}|{CALL_END}|{THINK_END}"
_NEXT_TAG = re.compile(rf"{_TAGS}|\Z")
_TAIL = re.compile(rf"(?:[\s\]`]|</function>)*+({CALL_END}|\Z)")
_LIKE_A_CALL = re.compile(r"\s*+(?:[{\[]|<(?!/|answer>))")

OBJECT_START = r'\{\s*+"(?:name|arguments|parameters)"'
_ARGUMENTS = ("arguments", "parameters", "args")
_LEAD = re.compile(r"\s*+(?:```(?:json)?)?[\s,;\[]*+(?=\{)")

_WITH_ARGUMENTS = r"(?<![\w.-])[\w.-]++\s*+<arg_key>"
_NAME = re.compile(rf"\s*+([\w.-]++)\s*+(?=(<arg_key>|{CALL_END})|{CALL}|\Z)")
_LEFT_OVER = re.compile(r"\s*+</?arg_")

_FUNCTION = re.compile(r"\s*+<function=([^<>]*+)>")
_END = re.compile(rf"\s*+(?:</function>|(?={CALL_END}|{CALL}|{THINK_END}|<function=|\Z))")
_NEXT = rf"{CALL_END}|{CALL}|<function="


class KeyValueSyntax:
    """Reads the arguments of a call that has a tag for each key, as in GLM and Qwen3.5."""

    def __init__(
        self, key: str, closings: tuple[str, ...], call_end: str, next_call: str, padded: bool
    ) -> None:
        """Compile the patterns of one such syntax.

        Args:
            key: A pattern for all that comes before a value. Its one group is the key.
            closings: Patterns for the tags that close a value and its call, innermost first.
            call_end: A pattern for what may follow the closing tag of a call's last value.
            next_call: A pattern for the start of another call, which ends an unclosed value.
            padded: Whether the template puts a line break on each side of a value.
        """
        self._key = re.compile(rf"\s*+{key}")
        self._own_line = re.compile(rf"(?<=\n){key}")
        self._closings = [re.compile(closing) for closing in closings]
        # A quote after the tags shows that they are inside a string.
        goes_on = rf"""\s*+(?:{key}|(?:{call_end})(?!['"`\\])|\Z)"""
        self._end = re.compile(rf"(?P<closed>{closings[0]})(?={goes_on})|{next_call}|\Z")
        self._padded = padded

    def read(self, text: str, position: int, tool: str, schemas: Mapping[str, Any]) -> Read:
        """Read the arguments that start at `position`."""
        arguments: dict[str, Any] = {}
        repeated = None
        while found := self._key.match(text, position):
            key = found[1].strip()
            unseen = schemas.keys() - {key, *arguments}
            value, position = self._value(text, found.end(), unseen)
            if self._padded:
                value = value.removeprefix("\n").removesuffix("\n")
            repeated = key if key in arguments else repeated
            arguments[key] = typed(value, schemas.get(key))
        if repeated is not None:
            return Malformed(f"give {repeated} once"), position
        return Call(tool, arguments), position

    def _value(self, text: str, start: int, unseen: set[str]) -> tuple[str, int]:
        end = self._find_end(text, start, unseen)
        value = text[start : end.start()]
        for key in self._own_line.finditer(value):
            if key[1].strip() in unseen:  # The value before it was left unclosed.
                return value[: key.start()], start + key.start()
        if end["closed"]:
            return value, end.end()
        for closing in self._closings:
            if found := list(closing.finditer(value)):
                return value[: found[-1].start()], start + found[-1].end()
        value = value.partition(THINK_END)[0]
        return value, start + len(value)

    def _find_end(self, text: str, start: int, unseen: set[str]) -> re.Match[str]:
        """Find the first possible end, unless it is within a line and a later one has its own."""
        ends = self._end.finditer(text, start)
        first = next(ends)
        padded = self._padded and text.startswith("\n", start)
        key = self._key.match(text, first.end())
        if not padded or (key and key[1].strip() in unseen):
            return first
        for end in chain([first], islice(ends, _LOOK_AHEAD)):
            if end["closed"] and text[end.start() - 1] == "\n":
                return end
            if not end["closed"] or text.startswith("\n", end.end()):
                break
        return first


class ChatDialect(ABC):
    name: str
    form: str
    """What the model is told when a call cannot be read."""
    body_start: str
    """A pattern for the start of a call that lacks `<tool_call>`."""

    def __init__(self, template: ChatTemplate, tools: Sequence[ToolSchema]) -> None:
        self._template = template
        self._tools = tools
        self._schemas = {tool.name: properties(tool) for tool in tools}
        self._marks = re.compile(f"{_TAGS}|{self.body_start}")
        # A model that starts to write a result itself is stopped and given the real one.
        self.stop: tuple[str, ...] = (CALL_END + RESULT, f"{CALL_END}\n{RESULT}") if tools else ()

    @abstractmethod
    def read(self, text: str, position: int) -> Read | None:
        """Read the call that starts at `position`, less its `<tool_call>` tags, if one does."""

    def prompt(self, system: str, turns: Sequence[Turn]) -> str:
        return self._template.opening(with_system(system, turns), self._tools)

    def conversation(self, system: str, messages: Sequence[Message]) -> str:
        if not any(each.get("tool_calls") or each.get("reasoning_content") for each in messages):
            return self.prompt(system, [(each["role"], each["content"]) for each in messages])
        first = [{"role": "system", "content": system}] if system else []
        return self._template.with_calls([*first, *messages], self._tools)

    def calls(self, turn: str) -> list[Call | Malformed]:
        # Each call is read to its own end before the next tag is sought: a value may hold tags.
        found: list[Call | Malformed] = []
        position, in_block, reasoning = 0, False, True
        while self._tools and (mark := self._marks.search(turn, position)):
            skipped, position = turn[position : mark.start()], mark.end()
            if mark[0] == THINK_END:
                # A call in the reasoning is a plan, unless the model said nothing after it.
                if reasoning and turn[position:].strip():
                    found, in_block = [], False
                reasoning = False
            elif mark[0] == CALL_END:
                reported = bool(found) and isinstance(found[-1], Malformed)
                talk = in_sentence(turn, mark.start()) or prose_follows(turn, position)
                if skipped.strip() and not (in_block or reported or talk):
                    found.append(Malformed(self.form))
                in_block = False
            else:
                calls, position = self._block(turn, mark)
                found += calls
                in_block = in_block or bool(calls)
        return found

    def openings(self, turn: str) -> list[int]:
        return [
            mark.start() for mark in re.finditer(CALL if CALL in turn else self.body_start, turn)
        ]

    def own_text(self, turn: str) -> str:
        return without_results(turn, "tool_response", (CALL_END,)) if self._tools else turn

    def reply(self, turn: str, results: Sequence[str]) -> str:
        return self._template.reply("tool", results)

    def _block(self, turn: str, mark: re.Match[str]) -> tuple[list[Call | Malformed], int]:
        """Read the calls that follow each other from `mark`, and return where to go on."""
        opened = mark[0] == CALL
        calls: list[Call | Malformed] = []
        position = mark.end() if opened else mark.start()
        while read := self.read(turn, position):
            calls.append(read[0])
            position = read[1]
            if isinstance(read[0], Malformed):
                break
        if not opened:
            position = max(position, mark.end())
            tail = _TAIL.match(turn, position)
            known = all(isinstance(call, Call) and call.tool in self._schemas for call in calls)
            meant = tail and (tail[1] or (known and not in_sentence(turn, mark.start())))
            return calls if meant else [], position
        if calls and isinstance(calls[-1], Call):
            return calls, position
        tag = _NEXT_TAG.search(turn, position)
        assert tag is not None
        if len(calls) > 1 or _is_attempt(turn, mark, tag):
            return calls or [Malformed(self.form)], tag.start()
        return [], position


def _is_attempt(turn: str, opening: re.Match[str], next_tag: re.Match[str]) -> bool:
    """Tell a call that cannot be read from a mention of its tag."""
    body = turn[opening.end() : next_tag.start()]
    before, after = in_sentence(turn, opening.start()), prose_follows(turn, opening.end())
    if next_tag[0] == CALL_END:
        return not (before and after)
    if ANSWER in body or (next_tag[0] == CALL and not body.strip()):
        return False
    return bool(_LIKE_A_CALL.match(body)) or not (before or after)


def json_call(call: Mapping[str, Any]) -> Call | None:
    """Return the call that a JSON object stands for."""
    key = next((key for key in _ARGUMENTS if key in call), "")
    if not key and call.keys() - {"name", "id", "type"}:
        return None  # The arguments stand beside the name, where they would be lost.
    arguments = {} if call.get(key) is None else call[key]
    if isinstance(arguments, str):
        arguments = json_object(arguments)
    if not isinstance(call.get("name"), str) or not isinstance(arguments, dict):
        return None
    return Call(call["name"], arguments)


class Hermes(ChatDialect):
    name = "hermes"
    form = 'write one JSON object: {"name": "...", "arguments": {...}}'
    body_start = OBJECT_START

    def read(self, text: str, position: int) -> Read | None:
        if not (lead := _LEAD.match(text, position)):
            return None
        value, end = json_at(text, lead.end()) or ({}, lead.end())
        return json_call(value) or Malformed(self.form), end


_GLM_PAIRS = KeyValueSyntax(
    key=r"<arg_key>([^<>]*+)</arg_key>\s*+<arg_value>",
    closings=("</arg_value>", f"(?={CALL_END})"),
    call_end=rf"{CALL_END}|{CALL}|{_WITH_ARGUMENTS}|<arg_key>[^<>]*+</arg_key>",
    next_call=rf"(?:(?<=\n)|(?<={CALL_END})|(?<={THINK_END})){CALL}{_WITH_ARGUMENTS}",
    padded=False,
)


class Glm(ChatDialect):
    name = "glm"
    form = "write name<arg_key>key</arg_key><arg_value>value</arg_value> inside <tool_call>"
    body_start = _WITH_ARGUMENTS

    def read(self, text: str, position: int) -> Read | None:
        name = _NAME.match(text, position)
        if not name:
            return None
        # With no arguments, an unknown name may be any word of a sentence.
        opens_block = name[2] and text.endswith(CALL, 0, name.start(1))
        if not (name[1] in self._schemas or name[2] == "<arg_key>" or opens_block):
            return None
        call, position = _GLM_PAIRS.read(text, name.end(), name[1], self._schemas.get(name[1], {}))
        return Malformed(self.form) if _LEFT_OVER.match(text, position) else call, position


_QWEN_PAIRS = KeyValueSyntax(
    key=r"<parameter=([^<>]*+)>",
    closings=("</parameter>", "(?=</function>)", f"(?={CALL_END})"),
    call_end=rf"(?:</function>\s*+)?(?:{_NEXT})|</function>(?=\s*+\Z|\n(?!\s*+</))",
    next_call=rf"(?:(?<=\n)|(?<={CALL_END})|(?<={THINK_END})){CALL}\s*+<function="
    r"|(?<=</function>)\s++<function=",
    padded=True,
)


class Qwen35(ChatDialect):
    name = "qwen3.5"
    form = "write <function=name><parameter=key>value</parameter></function> inside <tool_call>"
    body_start = "<function="

    def read(self, text: str, position: int) -> Read | None:
        if not (function := _FUNCTION.match(text, position)):
            return None
        tool = function[1].strip()
        call, position = _QWEN_PAIRS.read(text, function.end(), tool, self._schemas.get(tool, {}))
        end = _END.match(text, position)
        # Anything else before the end is an argument in another form, which would be lost.
        return (call, end.end()) if end else (Malformed(self.form), position)
