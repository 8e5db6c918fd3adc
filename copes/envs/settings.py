"""The `[agent]` table."""

from typing import Literal, Self

from pydantic import Field, NonNegativeInt, model_validator

from copes.data.fields import QUESTION as QUESTION
from copes.data.fields import field_names
from copes.utils.settings import Settings

DEFAULT_CALL_LIMIT = 5
SHOWN_ERRORS = ("ValueError",)


class AgentSettings(Settings):
    tools: tuple[str, ...] = ("python",)
    """`python`, `search`, or a function of your own as `file.py:name`. QA starts with the first
    two and a custom task with none."""
    call_limits: dict[str, NonNegativeInt] = Field(default_factory=dict)
    """Calls an episode, by tool. 5 for a tool that is not listed, but 3 for `search` in math, and
    no limit for an environment's method."""
    retries: int = Field(3, ge=0)
    """Invalid calls that get an error back before the episode is stopped."""
    shown_errors: tuple[str, ...] | None = None
    """The exceptions of an environment's methods that the model is shown as invalid calls. Any
    other stops the run. Unset: `["ValueError"]`. TRL shows all, which is `["Exception"]`."""
    dialect: Literal["auto", "tags", "hermes", "qwen3.5"] = "auto"
    """How tools are called. `auto` goes by the chat template, and takes tags if it has no tools."""
    chat: bool = True
    """Use the model's chat template, if it has one."""
    thinking: bool = True
    """Let a model that can think do so."""
    system: str = ""
    """The system prompt. Math and QA start with one that asks for the answer's format."""
    prompt: str = QUESTION
    """The user's turn, in which `{question}` is the problem and `{name}` is that column. Other
    braces stay as they are."""
    describe_tools: bool = True
    """With tags, add to the system prompt how to call each tool."""
    max_tokens: int | None = Field(None, ge=1)
    """Tokens that the model may write in an episode. Unset, only the context limits it."""
    return_direct: bool | None = None
    """The first call that works ends the episode, and its output is graded as the answer."""
    format_penalty: float | None = Field(None, ge=0)
    """For math and QA: what a missing answer block takes from the reward, and a missing box too.
    Unset: 0.5, the paper's."""
    partial_credit: float | None = Field(None, gt=0, lt=0.5)
    """Added to the reward, and not to the score: half for an answer block, and half for a valid
    call. A score of 1 gets all of it. It gives a start to a model that never scores."""

    @model_validator(mode="after")
    def _check_prompt(self) -> Self:
        if QUESTION not in self.prompt and not field_names(self.prompt):
            raise ValueError(f"agent.prompt has no {QUESTION}: put it where the question goes")
        return self
