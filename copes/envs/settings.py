"""The `[agent]` table."""

from typing import Any, Literal, Self

from pydantic import Field, NonNegativeInt, field_validator, model_validator

from copes.data.fields import QUESTION as QUESTION
from copes.data.fields import field_names
from copes.utils.settings import Settings

DEFAULT_CALL_LIMIT = 5
DEFAULT_MAX_TURNS = 256
GYM_KEYS = ("max_turns", "max_turn_tokens", "keep_turns")
SHOWN_ERRORS = ("ValueError",)


class AgentSettings(Settings):
    tools: tuple[str, ...] = ("python",)
    """`python`, `search`, or your function as `file.py:name`. QA starts with the first two, a
    custom task with none."""
    call_limits: dict[str, NonNegativeInt] = Field(default_factory=dict)
    """Calls an episode, by tool. If unlisted: 5, but 3 for `search` in math, and unlimited for an
    environment's methods."""
    retries: int = Field(3, ge=0)
    """Invalid calls that get an error back before the episode stops."""
    shown_errors: tuple[str, ...] | None = None
    """The exceptions of your tools that the model is shown, as invalid calls; others are failures.
    Unset: `["ValueError"]` for an environment's methods, and none for functions. TRL's is
    `["Exception"]`."""
    dialect: Literal["auto", "tags", "hermes", "qwen3.5"] = "auto"
    """How tools are called: `tags`, `hermes` or `qwen3.5`. `auto` follows the chat template."""
    chat: bool = True
    """Use the model's chat template, if it has one."""
    thinking: bool = True
    """Let a model that can think do so."""
    system: str = ""
    """The system prompt. Math's and QA's ask for the answer's format."""
    prompt: str = QUESTION
    """The user's turn: `{question}` is the problem, `{name}` that column, and other braces stay."""
    describe_tools: bool = True
    """With tags, describe the tools in the system prompt."""
    max_tokens: int | None = Field(None, ge=1)
    """Tokens that the model may write in an episode. Unset: up to the context."""
    max_turns: int | None = Field(None, ge=1)
    """In Gymnasium's form, an episode is truncated after this many turns. Unset: 256."""
    max_turn_tokens: int | None = Field(None, ge=1)
    """In Gymnasium's form, a turn is cut after this many tokens, and is then still the action."""
    keep_turns: int | None = Field(None, ge=1)
    """In Gymnasium's form, the context holds only the first prompt and this many of the latest
    turns, which are then read again at each turn. Unset: all turns."""
    stop: tuple[str, ...] | None = None
    """Strings that end a turn, such as `["\\n"]`. The turn's text ends before the first of them."""
    return_direct: bool | None = None
    """The first call that works ends the episode, and its output is graded as the answer."""
    format_penalty: float | None = Field(None, ge=0)
    """For math and QA: the cost of a missing answer block or box. Unset: the paper's 0.5."""
    partial_credit: float | None = Field(None, gt=0, lt=0.5)
    """Added to the reward, and not to the score: half for an answer block, and half for a valid
    call. A score of 1 gets all of it. It gives a start to a model that never scores."""

    @field_validator("stop", mode="before")
    @classmethod
    def _check_stop(cls, given: Any) -> Any:
        strings = [given] if isinstance(given, str) else given
        if isinstance(strings, list | tuple) and "" in strings:
            raise ValueError(
                "agent.stop holds an empty string, which would end every turn: remove it"
            )
        return None if strings in ([], ()) else strings

    @model_validator(mode="after")
    def _check_prompt(self) -> Self:
        if QUESTION not in self.prompt and not field_names(self.prompt):
            raise ValueError(f"agent.prompt has no {QUESTION}: put it where the question goes")
        return self
