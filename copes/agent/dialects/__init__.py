"""How a model calls tools and is shown their results: one file for each dialect."""

from collections.abc import Sequence

from copes.agent.dialects.base import Dialect
from copes.agent.dialects.hermes import Hermes
from copes.agent.dialects.qwen3_5 import Qwen35
from copes.agent.dialects.tags import Tags
from copes.agent.dialects.template import ChatTemplate
from copes.agent.settings import AgentSettings
from copes.errors import UserError
from copes.tools.protocol import Tool


def choose_dialect(
    settings: AgentSettings, template: ChatTemplate | None, tools: Sequence[Tool]
) -> Dialect:
    name = settings.dialect
    if name == "auto":
        source = template.source if template else ""
        name = (
            "qwen3.5" if "<function=" in source else "hermes" if "<tool_call>" in source else "tags"
        )
    if name == "tags":
        return Tags(template, tools, settings.describe_tools)
    if template is None:
        raise UserError(
            f"the {name} dialect needs a chat template, and there is none in use: "
            "set agent.dialect=tags"
        )
    return Hermes(template, tools) if name == "hermes" else Qwen35(template, tools)
