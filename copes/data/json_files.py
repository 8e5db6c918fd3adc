"""Reads JSON and JSON Lines into rows."""

import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from copes.data.rows import MAX_ROW, Row, TypedNumber, row_of, too_deep, too_long
from copes.errors import UserError
from copes.utils.textfiles import split_lines

_DECODER = json.JSONDecoder(
    parse_float=TypedNumber,
    parse_int=lambda digits: int(digits) if len(digits) < 100 else TypedNumber(digits),
    parse_constant=lambda _: None,  # NaN is how pandas writes an empty cell.
    strict=False,
)
_SPACE = re.compile(r"[\s\ufeff]*")
# An array, or an object that goes on beyond its first line.
_DOCUMENT = re.compile(r'\s*(\[\s*[\[\]{"\d]|\[\s*$|\{[ \t]*\n|\{.*[,\[{][ \t]*\n\s*("|\s\{))')


def is_json(head: str) -> bool:
    """Tell from the start of a text whether it is JSON or JSON Lines."""
    return bool(_DOCUMENT.match(head)) or head.lstrip().startswith("{")


def json_rows(
    head: str, rest: Iterable[str], name: str, is_problem: Callable[[Row], bool]
) -> Iterator[Row]:
    """Yield the rows of a text. A lone object that is no problem itself is searched for rows."""
    read = document_rows if _DOCUMENT.match(head) else _line_rows
    rows = read(itertools.chain([head], rest), name)
    first = list(itertools.islice(rows, 2))
    if len(first) == 1 and not is_problem(first[0]):
        first = _rows_within(first[0]) or first
    return itertools.chain(first, rows)


def _line_rows(chunks: Iterable[str], name: str) -> Iterator[Row]:
    for number, line in split_lines(chunks, name):
        if text := line.strip():
            place = f"{name} line {number}"
            try:
                yield row_of(place, _DECODER.decode(text.removesuffix(",")))
            except json.JSONDecodeError as error:
                yield Row(place, {}, f"it is not JSON ({_reason(error)}, column {error.colno})")
            except RecursionError:
                raise too_deep(place) from None


def document_rows(chunks: Iterable[str], name: str) -> Iterator[Row]:
    """Yield the items of each JSON array, and the objects that stand outside one."""
    stream = _Stream(chunks, name)
    while stream.peek():
        if not stream.take("["):
            yield stream.row()
            continue
        while not stream.take("]"):
            yield stream.row()
            if not stream.take(",") and stream.peek() != "]":
                raise UserError(f"{stream.place} lacks a comma or the closing ]: is it cut short?")


def _rows_within(document: Row) -> list[Row]:
    """Find the rows in a file that is one JSON object: under a key, by column, or by id."""
    values = list(document.cells.values())
    tables = [v for v in values if isinstance(v, list) and v and isinstance(v[0], dict)]
    items: list[Any] = []
    if values and all(isinstance(v, list) and len(v) == len(values[0]) for v in values):
        items = [dict(zip(document.cells, row, strict=True)) for row in zip(*values, strict=True)]
    if values and all(isinstance(value, dict) for value in values):
        items = values
        if all(key.isdigit() for key in values[0]):  # pandas: {column: {row number: cell}}
            items = [{k: v.get(index) for k, v in document.cells.items()} for index in values[0]]
    elif len(tables) == 1 and (len(values) == 1 or not items):
        items = tables[0]
    return [row_of(f"{document.place} item {n}", item) for n, item in enumerate(items, 1)]


def _reason(error: json.JSONDecodeError) -> str:
    return error.msg[0].lower() + error.msg[1:].removesuffix(" at").removesuffix(" starting")


class _Stream:
    """Parses one value after another, so that a large array is never in memory as text."""

    def __init__(self, chunks: Iterable[str], name: str) -> None:
        self._chunks, self._name = iter(chunks), name
        self._text, self._at, self._line = "", 0, 1

    @property
    def place(self) -> str:
        return f"{self._name} line {self._line}"

    def peek(self) -> str:
        """Return the next character that is not a space, or an empty string at the end."""
        while True:
            space = _SPACE.match(self._text, self._at)
            self._advance(space.end() if space else self._at)
            if self._at < len(self._text) or not self._read_more():
                return self._text[self._at : self._at + 1]

    def take(self, character: str) -> bool:
        found = self.peek() == character
        self._at += found
        return found

    def row(self) -> Row:
        self.peek()
        place = self.place
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._at)
            except RecursionError:
                raise too_deep(place) from None
            except json.JSONDecodeError as error:
                may_go_on = error.msg.startswith("Unterminated") or len(self._text) - error.pos < 16
                if may_go_on and len(self._text) - self._at > MAX_ROW:
                    raise too_long(place) from None
                if may_go_on and self._read_more():
                    continue
                self._advance(error.pos)
                raise UserError(
                    f"{self.place} is not JSON ({_reason(error)}): fix it or fetch it again"
                ) from None
            if end - self._at > MAX_ROW:
                raise too_long(place)
            self._advance(end)
            return row_of(place, value)

    def _advance(self, to: int) -> None:
        self._line += self._text.count("\n", self._at, to)
        self._at = to

    def _read_more(self) -> bool:
        """Double the unread text, so that parsing a long row again and again takes linear time."""
        unread, more = self._text[self._at :], ""
        while len(more) <= len(unread) and (chunk := next(self._chunks, None)):
            more += chunk
        if more:
            self._text, self._at = unread + more, 0
        return bool(more)
