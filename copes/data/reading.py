"""Reads problems, or model outputs to grade, and accounts for every row that gives none."""

import logging
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, TypeVar

from copes.data import generators
from copes.data.columns import Columns
from copes.data.example import Example, ReadOptions
from copes.data.fields import QUESTION
from copes.data.problem_reader import Draft, ProblemReader
from copes.data.rows import MAX_ROW, Row, UnusableRow, named_cells, too_long
from copes.data.sources import file_rows, numbered_rows, source_rows
from copes.errors import UserError

Rows = Iterable[Mapping[str, Any]]
Source = str | os.PathLike[str]
T = TypeVar("T")

READING_FORMAT = 3
"""How new runs read rows. A run or an evaluation that exists keeps the way that it began with."""

_LISTED = 20
"""Unusable rows that get a warning of their own. The others' places share one."""

_FLAGS = {"true": True, "1": True, "false": False, "0": False, "none": False, "": False}

log = logging.getLogger(__name__)


@dataclass
class Outcomes(Generic[T]):
    """What each row gave, or why it gave nothing, by the row's number and place."""

    usable: dict[tuple[int, str], T] = field(default_factory=dict)
    unusable: dict[tuple[int, str], str] = field(default_factory=dict)

    def add(self, where: tuple[int, str], read: Callable[[Any], T], row: Any) -> None:
        try:
            self.usable[where] = read(row)
        except UnusableRow as reason:
            self.unusable[where] = str(reason)


@dataclass(frozen=True)
class Readings:
    """A source as it is read today, and as runs and evaluations of format 1 read it.

    Both come from one pass, since a pipe or a generator allows no second.
    """

    name: str
    current: Outcomes[Example]
    format_1: Outcomes[Example]
    warnings: tuple[str, ...] = ()
    joined: tuple[str, ...] = ()
    is_beyond_format_2: bool = False

    @property
    def differ(self) -> bool:
        has_fields = any(example.fields for example in self.current.usable.values())
        return has_fields or self.current.usable != self.format_1.usable

    def format(self, asked: int = READING_FORMAT) -> int:
        """Return the oldest format that reads these examples, given the one that was asked for."""
        return 1 if asked == 1 else 3 if self.is_beyond_format_2 else 2 if self.differ else 1

    def examples(self, as_format_1: bool = False) -> list[Example]:
        """Return the examples, and log all that was joined or left out on the way."""
        if as_format_1 and self.differ:
            log.warning(
                "%s is read as it was when this began, which can leave out part of a problem: "
                "to read it as copes data does, give a new --out",
                self.name,
            )
            return _reported(self.format_1, self.name)
        examples = _reported(self.current, self.name)
        if self.joined:
            log.info("%s: the problem includes %s", self.name, ", ".join(map(repr, self.joined)))
        for warning in self.warnings:
            log.warning("%s: %s", self.name, warning)
        return examples


def read_examples(
    source: Source, task: str, options: ReadOptions | None = None, prompt: str = QUESTION
) -> list[Example]:
    """Return the problems of a file, a folder or a hub data set.

    Args:
        source: A path, or a name such as `openai/gsm8k:main:test`.
        task: `math`, `qa` or `custom`.
        options: What the data cannot say about itself, such as an unusual column's name.
        prompt: The value of `agent.prompt`, whose names in braces are columns to keep.

    Example:
        `read_examples("train.jsonl", "math")[0].question`
    """
    return read(source, task, options, prompt).examples()


def from_rows(
    rows: Rows, task: str, options: ReadOptions | None = None, prompt: str = QUESTION
) -> list[Example]:
    """Return the problems of a list of dicts or a `datasets.Dataset`, as `read_examples` does."""
    return read(rows, task, options, prompt).examples()


def read(
    source: Source | Rows,
    task: str,
    options: ReadOptions | None = None,
    prompt: str = QUESTION,
    reading: int = READING_FORMAT,
) -> Readings:
    """Read a source both ways. No row is reported until the examples are asked for."""
    options = options or ReadOptions()
    reader = ProblemReader(task, options, prompt, as_format_2=reading < 3)
    if not isinstance(source, str | os.PathLike):
        return _read(numbered_rows(source), reader, "the data")
    name = os.fspath(source)
    if name != generators.SOURCE and not generators.is_generated(name):
        return _read(source_rows(name, options, reader.columns), reader, name)
    reader.settle([], name)
    if name == generators.SOURCE:
        made = generators.arithmetic_examples()
    else:
        made = generators.generated_examples(name)
    built = Outcomes({(n, ""): each for n, each in enumerate(made)})
    return Readings(name, built, built, tuple(reader.warnings))


def _read(rows: Iterable[Row], reader: ProblemReader, name: str) -> Readings:
    drafts, format_1 = Outcomes[Draft](), Outcomes[Example]()
    for number, row in enumerate(rows):
        where = (number, row.place)
        if row.fault:
            drafts.unusable[where] = format_1.unusable[where] = row.fault
            continue
        format_1.add(where, reader.columns.example, row.cells)
        drafts.add(where, reader.draft, row)
        # Parquet and rows from Python have passed no line limit.
        if draft := drafts.usable.get(where):
            size = sum(map(len, (*draft.example.texts, *draft.example.answers)))
            if size > MAX_ROW:
                raise too_long(row.place)
    if drafts.usable or drafts.unusable:
        reader.settle(list(drafts.usable.values()), name)
    current = Outcomes[Example](unusable=drafts.unusable)
    for where, draft in drafts.usable.items():
        current.add(where, reader.example, draft)
    notes = tuple(reader.warnings), tuple(reader.joined)
    return Readings(name, current, format_1, *notes, reader.is_beyond_format_2)


def _reported(outcomes: Outcomes[Example], name: str) -> list[Example]:
    examples = list(outcomes.usable.values())
    unusable = [(place, fault) for (_, place), fault in sorted(outcomes.unusable.items())]
    if not examples and not unusable:
        raise UserError(f"{name} has no rows: is it the right file?")
    if not examples:
        raise UserError(f"no row is usable; {unusable[0][0]}: {unusable[0][1]}")
    for place, fault in unusable[:_LISTED]:
        log.warning("%s is left out: %s", place, fault)
    if others := [place.removeprefix(f"{name} ") for place, _ in unusable[_LISTED:]]:
        log.warning("also left out: %s", ", ".join(others))
    if unusable:
        total = len(examples) + len(unusable)
        log.warning("%s: %d of %d rows are unusable", name, len(unusable), total)
    return examples


@dataclass(frozen=True)
class Attempt:
    example: Example
    outputs: list[str]
    used_tool: bool


def read_attempts(path: str, task: str, encoding: str | None = None) -> list[Attempt]:
    """Read outputs to grade. A bad row is an error, since skipping it would shift the rest."""
    options = ReadOptions(question_column="output", encoding=encoding)
    columns = Columns(task, options)
    attempts = []
    for row in file_rows(Path(path), options, columns):
        try:
            attempts.append(_attempt(row, columns))
        except UnusableRow as reason:
            raise UserError(
                f"{row.place}: {reason.cause}: each row needs an output and an answer"
            ) from None
    if not attempts:
        raise UserError(f"{path} has no rows: is it the right file?")
    return attempts


def _attempt(row: Row, columns: Columns) -> Attempt:
    if row.fault:
        raise UnusableRow(row.fault)
    output = next(iter(named_cells(row.cells, ["output", "outputs"])), None)
    turns = output if isinstance(output, list) else [output]
    if not all(isinstance(turn, str | int) for turn in turns):
        raise UnusableRow("its output is missing or is not text")
    flag = next(iter(named_cells(row.cells, ["used_tool"])), False)
    if (used_tool := _FLAGS.get(str(flag).strip().lower())) is None:
        raise UserError(f"{row.place}: used_tool is {flag!r:.40}: write true or false")
    return Attempt(Example("", columns.answers(row.cells)), list(map(str, turns)), used_tool)
