"""Reads problems, or model outputs to grade, and accounts for every row that gives none."""

import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from copes.data.columns import Columns
from copes.data.example import Example, ReadOptions
from copes.data.fields import QUESTION
from copes.data.generators import ARITHMETIC, arithmetic_examples, generated_examples, is_generated
from copes.data.problem_reader import ProblemReader
from copes.data.rows import Row, UnusableRow, named_cells
from copes.data.sources import file_rows, numbered_rows, source_rows
from copes.errors import UserError
from copes.utils.textfiles import EncodingError

Rows = Iterable[Mapping[str, Any]]
Source = str | os.PathLike[str]
Data = Source | Rows | Sequence[Source | Rows]

_MAX_ROW_WARNINGS = 20
"""This many unusable rows get a warning each. The others are listed in one."""

_FLAGS = {"true": True, "1": True, "false": False, "0": False, "none": False, "": False}

log = logging.getLogger(__name__)


def read_examples(
    source: Data, task: str, options: ReadOptions | None = None, prompt: str = QUESTION
) -> list[Example]:
    """Return the problems of a source, and log all that was joined or left out on the way.

    Args:
        source: A path, a name such as `openai/gsm8k:main:test`, a list of dicts or a `Dataset`.
            It may also be a list of these, each of which is read with its own columns.
        task: `math`, `qa` or `custom`.
        options: What the data cannot say about itself, such as an unusual column's name.
        prompt: The value of `agent.prompt`, whose names in braces are columns to keep.

    Example:
        `read_examples("train.jsonl", "math")[0].question`
    """
    options = options or ReadOptions()
    return [each for one in sources_of(source) for each in _read_one(one, task, options, prompt)]


def sources_of(data: Data) -> list[Source | Rows]:
    """Return the sources of a list of them, or else the one source that `data` is."""

    def is_source(item: object) -> bool:
        return isinstance(item, Iterable | os.PathLike) and not isinstance(item, Mapping)

    is_several = isinstance(data, list | tuple) and data and all(map(is_source, data))
    return cast(list[Source | Rows], data if is_several else [data])


def _read_one(source: Source | Rows, task: str, options: ReadOptions, prompt: str) -> list[Example]:
    reader = ProblemReader(task, options, prompt)
    if not isinstance(source, str | os.PathLike):
        name = "the data"
        examples = _read_rows(numbered_rows(source), reader, name)
    elif (name := os.fspath(source)) == ARITHMETIC or is_generated(name):
        reader.settle([], name)
        examples = arithmetic_examples() if name == ARITHMETIC else generated_examples(name)
    else:
        try:
            examples = _read_rows(source_rows(name, options, reader.columns), reader, name)
        except EncodingError as error:
            raise error.with_option("data.encoding") from None
    if not examples:
        raise UserError(f"{name} has no rows: is it the right file?")
    if reader.joined:
        log.info("%s: the problem includes %s", name, ", ".join(map(repr, reader.joined)))
    for warning in reader.warnings:
        log.warning("%s: %s", name, warning)
    return examples


def _read_rows(rows: Iterable[Row], reader: ProblemReader, name: str) -> list[Example]:
    places, drafts, faults, examples = [], {}, {}, []
    for number, row in enumerate(rows):
        places.append(row.place)
        try:
            drafts[number] = reader.draft(row)
        except UnusableRow as reason:
            faults[number] = str(reason)
    if places:
        reader.settle(list(drafts.values()), name)
    for number, draft in drafts.items():
        try:
            examples.append(reader.example(draft))
        except UnusableRow as reason:
            faults[number] = str(reason)
    if unusable := [(places[number], faults[number]) for number in sorted(faults)]:
        if not examples:
            raise UserError(f"no row is usable; {unusable[0][0]}: {unusable[0][1]}")
        report_left_out(unusable, "is left out", name)
        log.warning("%s: %d of %d rows are unusable", name, len(unusable), len(places))
    return examples


def report_left_out(faults: Sequence[tuple[str, str]], outcome: str, source: str = "") -> None:
    """Name every row by its place, and give the first rows' faults."""
    for place, fault in faults[:_MAX_ROW_WARNINGS]:
        log.warning("%s %s: %s", place, outcome, fault)
    if others := [place.removeprefix(f"{source} ") for place, _ in faults[_MAX_ROW_WARNINGS:]]:
        log.warning("also left out: %s", ", ".join(others))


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
    try:
        for row in file_rows(Path(path), options, columns):
            attempts.append(_attempt(row, columns))
    except UnusableRow as reason:
        raise UserError(
            f"{row.place}: {reason.cause}: each row needs an output and an answer"
        ) from None
    except EncodingError as error:
        raise error.with_option("--encoding") from None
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
