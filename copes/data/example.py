"""One problem as it was read, and the options that say how to read it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from pydantic import Field, field_validator

from copes.utils.settings import Settings

WHOLE_ROWS = "rows"
"""Stands for a task whose code gets the row and makes the episode. It needs no question."""


@dataclass(frozen=True)
class Example:
    question: str
    answers: tuple[str, ...]
    subject: str | None = None
    """What a split is stratified by."""
    row: Mapping[str, Any] = field(default_factory=dict, compare=False)
    """The data's own columns. Kept only for users' reward functions."""
    history: tuple[tuple[str, str], ...] = ()
    """The role and text of each turn before the question, a system turn included."""
    fields: Mapping[str, str] = field(default_factory=dict, compare=False)
    """The text of each column that `agent.prompt` names."""
    gold: Any = field(default=None, hash=False)
    """A custom task's gold as it was stored, if it is a list or an object."""
    key: str = ""
    """For the user's own episodes: the number of this copy of the row, and the row as JSON."""
    structure: str = ""
    """What a `Structure` holds, as JSON. Most problems have none."""
    target: str = ""
    """What the model should write, as a JSON list of chat messages, if the row says."""
    place: str = field(default="", compare=False, repr=False)
    """Where the row is, such as `train.jsonl line 7`, if it has a target."""
    avoided: frozenset[str] = field(default=frozenset(), compare=False, repr=False)
    """The openings of validation problems. An episode that draws one takes another seed."""
    columns: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)
    """The data's columns where there is no `row`. They are only written beside kept episodes."""

    @property
    def parts(self) -> "Structure":
        return Structure(**json.loads(self.structure or "{}"))

    @property
    def texts(self) -> tuple[str, ...]:
        """Return all the text that the problem can put into a prompt."""
        texts = (*(text for _, text in self.history), *self.fields.values(), self.question)
        return (self.structure, *texts) if self.structure else texts


@dataclass(frozen=True)
class Structure:
    """The parts of a problem that are more than a role and a text."""

    rendered: str = ""
    """The whole prompt, if it has already been through a chat template."""
    extras: list[dict[str, Any]] = field(default_factory=list)
    """The other fields of each message in the history, such as `tool_calls`."""
    later: list[dict[str, Any]] = field(default_factory=list)
    """The messages after the question: calls that were made, and their results."""
    opening: str = ""
    """The beginning of the model's turn."""
    tools: list[dict[str, Any]] = field(default_factory=list)
    """The `name`, `description` and `parameters` of each tool that the row describes."""

    def as_json(self) -> str:
        given = {name: value for name, value in vars(self).items() if value}
        return json.dumps(given, ensure_ascii=False, default=str) if given else ""


class ReadOptions(Settings):
    question_column: str | None = None
    """The column that holds the questions. Dots reach into nested columns."""
    answer_column: str | None = None
    """The column that holds the gold answers."""
    target: str | None = Field(None, exclude_if=lambda name: name is None)
    """The column with what the model should have written, which is learned before step 1: text, an
    object, or a chat."""
    subject_column: str | None = None
    """The column by which the validation split is stratified."""
    ignore_columns: tuple[str, ...] = Field((), exclude_if=lambda names: not names)
    """These columns are left out without a warning. `system` also drops a chat's system turns."""
    choice_gold: Literal["text", "label", "from_0", "from_1"] | None = None
    """This says how a gold answer names a choice: `text`, `label`, `from_0` or `from_1`. If unset,
    the best fit is taken."""
    encoding: str | None = None
    """The file's encoding, such as utf-16 or cp1252. If unset, the file must be UTF-8."""
    delimiter: str | None = None
    """The character between a table's cells. If unset, a comma, semicolon, tab or bar is
    detected."""

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, value: str | None) -> str | None:
        value = "\t" if value in ("\\t", "tab") else value
        if value is not None and (len(value) != 1 or value in '"\r\n'):
            raise ValueError(f"the delimiter {value!r} cannot separate cells: give one character")
        return value
