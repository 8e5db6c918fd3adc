"""What a constrained turn may be, in xgrammar's structural tags, which vLLM also takes.

A call is constrained in the dialect's own form, so the model writes what it was trained to.
"""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from copes.chat.parsers.base import Call
from copes.chat.parsers.chat import CALL, CALL_END
from copes.chat.reasoning import ReasoningMarks
from copes.chat.template import ToolSchema, properties

Format = dict[str, Any]

# A model that is forced off its way would otherwise write spaces until its tokens run out.
MAX_WHITESPACE = 24
_BOUNDS_TEXT = frozenset(("enum", "const", "pattern", "format", "minLength", "maxLength", "anyOf"))
# xgrammar passes over these keywords.
_UNENFORCED = (
    *("multipleOf", "uniqueItems", "contains", "not", "if"),
    *("dependentRequired", "dependentSchemas"),
)
_QUOTED = r'"(?:[^"\\]|\\.)*"'
_NAMED_SCHEMAS = ("properties", "patternProperties", "$defs", "definitions")
_SCHEMAS = ("items", "prefixItems", "additionalProperties", "anyOf", "oneOf", "allOf")


def turn_grammar(
    dialect: str,
    tools: Sequence[ToolSchema],
    reply_schema: Mapping[str, Any] | None,
    *,
    must_call: bool,
    is_parallel: bool,
    marks: ReasoningMarks | None,
    prompt: str,
) -> str:
    """Return the grammar of a turn that calls the `tools`, or a reply that fits `reply_schema`.

    With neither `must_call` nor a schema the turn is free text, in which any call fits its tool.
    """
    tags = [_call(dialect, tool) for tool in tools]
    is_single = not is_parallel or dialect == "tags"  # With tags, a result follows each call.
    if not must_call and reply_schema is None:
        triggers = [f"<{tool.name}>" for tool in tools] if dialect == "tags" else [CALL]
        free = {"triggers": triggers, "tags": tags, "stop_after_first": is_single}
        return _structural({"type": "triggered_tags", **free})
    choices = []
    if tags:
        listed = {"tags": tags, "separator": "\n", "stop_after_first": is_single}
        choices.append({"type": "tags_with_separator", "at_least_one": True, **listed})
    if not must_call and reply_schema is not None:
        choices.append(_json(reply_schema))
    return _structural(
        _sequence(*_before_reply(marks, prompt), {"type": "or", "elements": choices})
    )


def unenforced_keyword(schema: Any) -> str | None:
    """Return a keyword of the schema that constrained decoding cannot enforce, if it has one."""
    for node in _subschemas(schema):
        if keyword := next((each for each in _UNENFORCED if node.get(each)), None):
            return keyword
        if len(node.get("allOf", ())) > 1:
            return "allOf"
        if node.keys() & {"pattern", "format"} and node.keys() & {"minLength", "maxLength"}:
            return "a length beside a pattern or a format"
    return None


def as_constrained(dialect: str, call: Call, tool: ToolSchema) -> Call:
    """Return a call without what its grammar allows around a text that has bounds.

    That is white space in the XML dialects, and JSON's quotes around an only argument in tags.
    """
    schemas, arguments = properties(tool), dict(call.arguments)
    for name, value in arguments.items():
        if not isinstance(value, str) or name not in schemas or _is_any_text(schemas[name]):
            continue
        if dialect in ("qwen3.5", "glm"):
            arguments[name] = value.strip()
        elif dialect == "tags" and len(schemas) == 1 and re.fullmatch(_QUOTED, value):
            arguments[name] = json.loads(value, strict=False)
    return Call(call.tool, arguments)


def _before_reply(marks: ReasoningMarks | None, prompt: str) -> Iterator[Format]:
    """Yield what may come before the reply: the model's reasoning, and some white space."""
    if marks and not prompt.rstrip().endswith(marks.closing):
        is_open = marks.is_open_in(prompt)
        thought = _tag("" if is_open else marks.opening, {"type": "any_text"}, marks.closing)
        yield thought if is_open else {"type": "optional", "content": thought}
    if marks and marks.before_reply:
        yield {"type": "const_string", "value": marks.before_reply}
    yield {"type": "regex", "pattern": r"[ \n]{0,2}"}


def _call(dialect: str, tool: ToolSchema) -> Format:
    parameters = {"type": "object", **tool.parameters}
    if dialect == "hermes":
        begin = f'{CALL}\n{{"name": {json.dumps(tool.name)}, "arguments": '
        return _tag(begin, _json(parameters), f"}}\n{CALL_END}")
    if dialect == "qwen3.5":
        body = _json(parameters, "qwen_xml")
        return _tag(f"{CALL}\n<function={tool.name}>\n", body, f"\n</function>\n{CALL_END}")
    if dialect == "glm":
        return _tag(f"{CALL}{tool.name}", _json(parameters, "glm_xml"), CALL_END)
    begin, end = f"<{tool.name}>", f"</{tool.name}>"
    if len(schemas := properties(tool)) == 1:
        if _is_any_text(*schemas.values()):
            return _tag(begin, {"type": "any_text"}, end)
        (only,) = parameters["properties"].values()
        parameters = only | {key: parameters[key] for key in ("$defs",) if key in parameters}
    return _tag(f"{begin} ", _json(parameters), f" {end}")


def _is_any_text(schema: Mapping[str, Any]) -> bool:
    return schema.get("type") == "string" and _BOUNDS_TEXT.isdisjoint(schema)


def _subschemas(schema: Any) -> Iterator[Mapping[str, Any]]:
    waiting = [schema]
    while waiting:
        if isinstance(node := waiting.pop(), list):
            waiting += node
        elif isinstance(node, Mapping):
            yield node
            waiting += [node[key] for key in _SCHEMAS if key in node]
            named = (node.get(key) for key in _NAMED_SCHEMAS)
            waiting += [list(each.values()) for each in named if isinstance(each, Mapping)]


def _json(schema: Mapping[str, Any], style: str = "json") -> Format:
    options = {"style": style, "max_whitespace_cnt": MAX_WHITESPACE}
    return {"type": "json_schema", "json_schema": schema, **options}


def _tag(begin: str, content: Format, end: str) -> Format:
    return {"type": "tag", "begin": begin, "content": content, "end": end}


def _sequence(*elements: Format) -> Format:
    return {"type": "sequence", "elements": elements}


def _structural(whole: Format) -> str:
    return json.dumps({"type": "structural_tag", "format": whole})
