"""The model's own chat template, and the turns and tool schemas that it renders.

Templates drop and trim earlier text, so only a user's own agent, which may rewrite its history, has
its conversation rendered twice.
"""

import inspect
import itertools
import json
import re
import string
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from itertools import groupby
from typing import Any, Protocol

from jinja2 import TemplateError

from copes.errors import UserError, first_line

Turn = tuple[str, str]
"""A role and its text."""
Message = dict[str, Any]
"""`role` and `content`, and an assistant's `tool_calls` or a tool's `name`."""

# A run's prompts must not change overnight. Llama's templates give this day if they have no clock.
TODAY = datetime(2024, 7, 26)
_DATE_CODES = [f"%{flag}{letter}" for flag in ("", "-") for letter in string.ascii_letters]
# Later releases of transformers pass no function to a template, so its clock is a macro.
_CLOCK = (
    "{% macro strftime_now(format) %}{% for piece in format.split('%%') %}"
    "{% set date = namespace(text=piece) %}"
    f"{{% for code, value in {json.dumps([(c, TODAY.strftime(c)) for c in _DATE_CODES])} %}}"
    "{% set date.text = date.text | replace(code, value) %}{% endfor %}"
    "{{ date.text }}{{ '' if loop.last else '%' }}{% endfor %}{% endmacro %}\n"
)

_MARK = re.compile("\ufdd2([0-9]+)\ufdd2")
_DEFINITIONS = re.compile(r"\$defs(?!/)")
_Layout = Callable[[Sequence[Turn]], list[Turn]]


def paragraphs(*texts: str) -> str:
    return "\n\n".join(text for text in texts if text)


def with_system(system: str, turns: Sequence[Turn]) -> list[Turn]:
    return [("system", system), *turns] if system else list(turns)


def plain_text(turns: Sequence[Turn]) -> str:
    """Write the turns for a model with no template. A lone question gets no label."""
    system, spoken = (turns[0][1], turns[1:]) if turns[0][0] == "system" else ("", turns)
    if len(spoken) == 1:
        return f"{system}\n\n{spoken[0][1]}" if system else spoken[0][1]
    return paragraphs(system, *map(_labelled, spoken), "Assistant:")


def _unchanged(turns: Sequence[Turn]) -> list[Turn]:
    return list(turns)


def _alternating(turns: Sequence[Turn]) -> list[Turn]:
    """After the system turn, give the user all that the assistant did not say."""
    start = 1 if turns[0][0] == "system" else 0
    return [*turns[:start], *_without_system(turns[start:])]


def _without_system(turns: Sequence[Turn]) -> list[Turn]:
    """Give the user all that the assistant did not say, and join a speaker's adjacent turns."""
    merged = []
    for assistant, run in groupby(turns, lambda turn: turn[0] == "assistant"):
        texts = (
            text if role in ("system", "user", "assistant") else _labelled((role, text))
            for role, text in run
        )
        merged.append(("assistant" if assistant else "user", "\n\n".join(texts)))
    return merged


def _single_turn(turns: Sequence[Turn]) -> list[Turn]:
    return [("user", paragraphs(*map(_labelled, turns)))]


def _labelled(turn: Turn) -> str:
    return f"{turn[0].capitalize()}: {turn[1]}"


MAX_SCHEMA_VALUES = 20_000


class ToolSchema(Protocol):
    name: str
    description: str
    parameters: dict[str, Any]
    """A JSON schema of type object."""


def inline_refs(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Return the schema with each `$ref` replaced by its definition, and with no `$defs`.

    Types that refer to each other expand factorially. If that is too much, each type that has
    references is expanded once, and only named after that.
    """
    for expands_once in (False, True):
        with suppress(OverflowError, RecursionError):
            return _inlined(parameters, expands_once)
    raise UserError(
        f"a tool's parameters are nested too deeply, or have over {MAX_SCHEMA_VALUES:,} values "
        "once their references are filled in: simplify its types"
    )


def _inlined(parameters: Mapping[str, Any], expands_once: bool) -> dict[str, Any]:
    definitions, values = parameters.get("$defs", {}), itertools.count(1)
    expanded: set[str] = set()

    def inline(node: Any, inside: tuple[str, ...]) -> Any:
        if next(values) > MAX_SCHEMA_VALUES:
            raise OverflowError
        if isinstance(node, list):
            return [inline(item, inside) for item in node]
        if not isinstance(node, dict):
            return node
        name = str(node.get("$ref")).removeprefix("#/$defs/")
        rest = {key: inline(value, inside) for key, value in node.items()}
        if name not in definitions:
            return rest
        del rest["$ref"]
        if expands_once:
            expanded.update(inside[-1:])
        if name in inside or name in expanded:  # It is named, since it is expanded above.
            return {"title": name, "type": "object"} | rest
        return inline(definitions[name], (*inside, name)) | rest

    return {key: inline(value, ()) for key, value in parameters.items() if key != "$defs"}


def properties(tool: ToolSchema) -> dict[str, Any]:
    """Return each argument's schema, complete in itself."""
    found: dict[str, Any] = inline_refs(tool.parameters).get("properties", {})
    return found


def _mark(index: int) -> str:
    """Return a placeholder that shows where the template puts a text."""
    return f"\ufdd2{index}\ufdd2"


class ChatTemplate:
    def __init__(
        self, tokenizer: Any, thinking: bool, variables: Mapping[str, Any] | None = None
    ) -> None:
        """`variables` are those that a server takes as `chat_template_kwargs`."""
        self._tokenizer = tokenizer
        self._variables = {"enable_thinking": thinking, **(variables or {})}
        taken = {*inspect.signature(tokenizer.apply_chat_template).parameters, "messages"}
        if name := next((name for name in self._variables if name in taken), None):
            raise UserError(f"chat_template_kwargs may not set {name}: leave it out")
        self.source: str = tokenizer.get_chat_template(tools=[])
        self.dated_source = (_CLOCK if "strftime_now" in self.source else "") + self.source
        self._forms: dict[tuple[tuple[str, ...], bool], tuple[_Layout, bool]] = {}

    def opening(self, turns: Sequence[Turn], tools: Sequence[ToolSchema] = ()) -> str:
        """Render every turn, up to where the assistant starts to write."""
        layout, parts = self._form(tuple(role for role, _ in turns), tools)
        turns = layout(turns)
        text = self._render(_messages(turns, parts), tools)
        # Templates cut what looks like reasoning out of the assistant's earlier turns.
        marked = [
            (role, _mark(index) if role == "assistant" and said.strip() not in text else said)
            for index, (role, said) in enumerate(turns)
        ]
        if marked == turns:
            return text
        cut = {mark: said for (_, mark), (_, said) in zip(marked, turns, strict=True)}
        text = self._render(_messages(marked, parts), tools)
        return _MARK.sub(lambda found: cut.get(found[0], found[0]), text)

    def with_calls(self, messages: Sequence[Message], tools: Sequence[ToolSchema]) -> str:
        """Render a user's agent's messages as a server would, calls and results included."""
        texts = [(each["role"], each["content"]) for each in messages]
        contents = _messages(texts, self._wants_parts())
        return self._render([a | b for a, b in zip(messages, contents, strict=True)], tools)

    def reply(self, role: str, texts: Sequence[str]) -> str:
        """Render from the end of the assistant's text, through the replies, to its next turn."""
        turns = [("user", "?"), ("assistant", _mark(0)), *((role, text) for text in texts)]
        return self._render(_messages(turns, self._wants_parts()), ()).partition(_mark(0))[2]

    def shows_results(self) -> bool:
        return _mark(1) in self.reply("tool", [_mark(1)])

    def after_answer(self, role: str | None) -> str:
        """Return what stands between the assistant's text and that of `role`, or the end."""
        turns = [("user", "?"), ("assistant", _mark(0)), *([(role, _mark(1))] if role else [])]
        text = self._probe(_messages(turns, self._wants_parts())).partition(_mark(0))[2]
        between, found, _ = text.partition(_mark(1))
        return between if found or role is None else ""

    def after_reasoning(self) -> str:
        """Return what stands between the assistant's reasoning and its answer."""
        question, answer = _messages([("user", "?"), ("assistant", _mark(1))], self._wants_parts())
        answer |= dict.fromkeys(("reasoning_content", "reasoning", "thinking"), _mark(0))
        return self._probe([question, answer]).partition(_mark(0))[2].partition(_mark(1))[0]

    def call_turn(self, tool: ToolSchema, arguments: Mapping[str, Any]) -> str | None:
        """Return the text after the question when the assistant makes a call, if it is shown."""
        for given in (arguments, json.dumps(arguments)):
            function = {"name": tool.name, "arguments": given}
            # Mistral's templates insist on an id of nine characters.
            call = {"type": "function", "id": "call00001", "function": function}
            question = _messages([("user", _mark(0))], self._wants_parts())
            for content in ("", None):
                turn = {"role": "assistant", "content": content, "tool_calls": [call]}
                text = self._probe([*question, turn], [tool]).partition(_mark(0))[2]
                if tool.name in text:
                    return text
        return None

    def assistant_turn(
        self,
        content: str,
        reasoning: str | None,
        calls: Sequence[Message],
        tools: Sequence[ToolSchema],
    ) -> str:
        """Return what the model has to write for the template to show this turn, less its end."""
        turns = [("user", "?"), ("assistant", content), ("assistant", _mark(0))]
        question, answer, marked = _messages(turns, self._wants_parts())
        keys = ("reasoning_content", "reasoning", "thinking") if reasoning else ()
        answer |= dict.fromkeys(keys, reasoning) | ({"tool_calls": calls} if calls else {})
        tools = tools if calls else ()
        # The prompt may go further than a finished turn does, as when it opens the reasoning.
        prompt, whole = (
            self._render([question], tools),
            self._render([question, answer], tools, False),
        )
        if not whole.startswith(prompt):
            pairs = zip(prompt, self._render([question, marked], tools, False), strict=False)
            prompt = "".join(a for a, _ in itertools.takewhile(lambda ab: ab[0] == ab[1], pairs))
        return whole[len(prompt) :].removesuffix(self.after_answer(None))

    def _wants_parts(self) -> bool:
        return self._form(("user",), ())[1]

    def _probe(
        self, messages: Sequence[Mapping[str, Any]], tools: Sequence[ToolSchema] = ()
    ) -> str:
        try:
            return self._render(messages, tools, prompt=False)
        except UserError:  # The template has no such turn.
            return ""

    def _form(self, roles: tuple[str, ...], tools: Sequence[ToolSchema]) -> tuple[_Layout, bool]:
        key = (roles, bool(tools))
        if key not in self._forms:
            self._forms[key] = self._find_form(roles, tools)
        return self._forms[key]

    def _find_form(self, roles: Sequence[str], tools: Sequence[ToolSchema]) -> tuple[_Layout, bool]:
        """Find the first layout that shows every turn, and whether it needs a list of parts."""
        turns = [(role, _mark(index)) for index, role in enumerate(roles)]
        failure = None
        for layout in (_unchanged, _alternating, _without_system, _single_turn):
            for parts in (False, True):
                try:
                    text = self._render(_messages(layout(turns), parts), tools)
                except UserError as error:
                    failure = failure or error
                    continue
                # A template that prints the list itself escapes the marks, or shows them as JSON.
                if all(mark in text for _, mark in turns) and '"text": "\ufdd2' not in text:
                    return layout, parts
        raise failure or UserError(
            "the model's chat template leaves the question out: set agent.chat=false"
        )

    def _render(
        self,
        messages: Sequence[Mapping[str, Any]],
        tools: Sequence[ToolSchema],
        prompt: bool = True,
    ) -> str:
        text = self._apply(messages, [_schema(tool, tool.parameters) for tool in tools], prompt)
        # A template that lists the arguments itself may leave out the types that they refer to.
        if any("$defs" in tool.parameters for tool in tools) and not _DEFINITIONS.search(text):
            schemas = [_schema(tool, inline_refs(tool.parameters)) for tool in tools]
            return self._apply(messages, schemas, prompt)
        return text

    def _apply(
        self, messages: Sequence[Mapping[str, Any]], schemas: list[dict[str, Any]], prompt: bool
    ) -> str:
        try:
            text: str = self._tokenizer.apply_chat_template(
                messages,
                tools=schemas or None,
                chat_template=self.dated_source,
                tokenize=False,
                add_generation_prompt=prompt,
                **self._variables,
            )
        except (TemplateError, TypeError, ValueError, LookupError, AttributeError) as error:
            raise UserError(
                f"the model's chat template fails ({first_line(error)}): "
                "set agent.dialect=tags, or agent.chat=false"
            ) from error
        return text


def _messages(turns: Sequence[Turn], parts: bool) -> list[dict[str, Any]]:
    return [
        {"role": role, "content": [{"type": "text", "text": text}] if parts else text}
        for role, text in turns
    ]


def _schema(tool: ToolSchema, parameters: Mapping[str, Any]) -> dict[str, Any]:
    function = {"name": tool.name, "description": tool.description, "parameters": parameters}
    return {"type": "function", "function": function}
