"""How a model calls tools and is shown their results: one file for each dialect.

The parsers of transformers and vLLM do not serve here. They take a failed call for plain text or
raise, where an episode must tell the model what was wrong, and they end a value at any closing tag.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from copes.chat.parsers.base import Call, Dialect
from copes.chat.parsers.chat import ChatDialect, Glm, Hermes, Qwen35
from copes.chat.parsers.native import NATIVE_FORMS, NativeForm
from copes.chat.parsers.tags import Tags
from copes.chat.template import ChatTemplate, ToolSchema, properties
from copes.errors import UserError

log = logging.getLogger(__name__)
_DIALECTS: dict[str, type[ChatDialect]] = {"qwen3.5": Qwen35, "hermes": Hermes, "glm": Glm}


@dataclass
class _Probe:
    """A tool whose call the template writes, to see which dialect reads it back."""

    name: str = "probe_tool"
    description: str = "Probe."
    parameters: dict[str, Any] = field(
        default_factory=lambda: {
            "type": "object",
            "properties": {"text": {"type": "string", "description": "Any text."}},
            "required": ["text"],
        }
    )


_PROBE = _Probe()
_CALL = Call(_PROBE.name, {"text": "a b"})


def choose_dialect(
    name: str, template: ChatTemplate | None, tools: Sequence[ToolSchema], describe_tools: bool
) -> Dialect:
    """Return the dialect that `agent.dialect` names, checked against the template."""
    chosen = _dialect_in_source(template) if name == "auto" else name
    written = template.call_turn(_PROBE, _CALL.arguments) if template and tools else None
    if chosen == "tags":
        return Tags(template, tools, describe_tools, _native_form(written))
    if template is None:
        raise UserError(
            f"the {name} dialect needs a chat template, and there is none in use: "
            "set agent.dialect=tags"
        )
    if written is not None and not _parses_probe(chosen, template, written):
        problem = f"the model's chat template writes a call as {written.strip()[-200:]!r}, which"
        if name != "auto":
            log.warning("%s the %s dialect does not read: set agent.dialect=auto", problem, name)
        elif not (
            chosen := next((d for d in _DIALECTS if _parses_probe(d, template, written)), "")
        ):
            raise UserError(f"{problem} no dialect reads: set agent.dialect=tags")
    if tools and not template.shows_results():
        raise UserError("the model's chat template leaves tool results out: set agent.dialect=tags")
    return _DIALECTS[chosen](template, tools)


def _dialect_in_source(template: ChatTemplate | None) -> str:
    source = template.source if template else ""
    if "<function=" in source:
        return "qwen3.5"
    return "tags" if "<tool_call>" not in source else "glm" if "<arg_key>" in source else "hermes"


def _parses_probe(dialect: str, template: ChatTemplate, written: str) -> bool:
    return _DIALECTS[dialect](template, [_PROBE]).calls(written) == [_CALL]


def _native_form(written: str | None) -> NativeForm | None:
    schemas = {_PROBE.name: properties(_PROBE)}
    forms = (form for form in NATIVE_FORMS if form.calls(written or "", schemas) == [_CALL])
    return next(forms, None)
