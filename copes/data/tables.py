"""Reads CSV, TSV and other delimited tables into rows."""

import csv
import logging
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property

from copes.data.rows import MAX_ROW, Row, folded, named_cells, too_long
from copes.errors import UserError
from copes.utils.textfiles import split_lines

# A table is held in memory while it is read, and a small gzipped one can unpack to any size.
MAX_CHARACTERS = 2**28
MAX_LINES = 2**22
MAX_COLUMNS = 2**14

_DELIMITERS = ",\t;|"
_OFTEN_UNQUOTED = "\t|"
"""Text seldom holds these delimiters, so many programs write such tables with no quoting."""
_MAX_TITLE_LINES = 30
"""The header is sought in this many lines, since titles and notes may stand above it."""
_MAX_HEADER = 2**16
_NAME = re.compile(r"(?:[^\W\d][\w.:-]{0,40}(?: [\w.:-]{1,40}){0,2})?")
_DECIMAL_COMMA = re.compile(r"-?\d[\d.]*,\d+")

RoleCounter = Callable[[Sequence[str]], int]
"""Counts which of the question's and the answer's columns are among some names."""

log = logging.getLogger(__name__)


def table_rows(
    chunks: Iterable[str],
    name: str,
    delimiter: str | None,
    count_roles: RoleCounter,
    math_columns: Sequence[str] = (),
) -> Iterator[Row]:
    """Read a delimited table, whose header is the first line that names the most roles.

    Where files were joined, each later header names the columns of the rows below it.
    `math_columns` hold answers that are graded as mathematics.
    """
    csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW))
    lines, delimiters = _lines(chunks, name), delimiter or _DELIMITERS
    at, delimiter = _find_header(lines, delimiters, count_roles)
    quoting = {each: _Quoting(lines, each) for each in delimiters}
    table = _Table(lines, at, quoting[delimiter], name, count_roles)
    at = table.first_row
    while at < len(lines):
        if delimiter := next((each for each in delimiters if table.is_header(at, each)), None):
            earlier, table = table, _Table(lines, at, quoting[delimiter], name, count_roles)
            if table.header != earlier.header:
                log.warning("%s is read as the header of the rows below it", table.place(at))
            at = table.first_row
            continue
        cells, length = table.record(at)
        if any(cell.strip() for cell in cells):
            row = table.row(at, cells)
            if table.delimiter == ";":
                _refuse_decimal_commas(row, math_columns)
            yield row
        at += length


def _lines(chunks: Iterable[str], name: str) -> list[str]:
    lines, size = [], 0
    for number, line in split_lines(chunks, name):
        size += len(line) + 1
        if size > MAX_CHARACTERS or number > MAX_LINES:
            raise UserError(
                f"{name} is over a table's limit of {MAX_CHARACTERS:,} characters and "
                f"{MAX_LINES:,} lines: split it into a folder of files, or save it as JSON Lines"
            )
        lines.append(line + "\n")
    return lines


def _find_header(lines: list[str], delimiters: str, count_roles: RoleCounter) -> tuple[int, str]:
    def merit(candidate: tuple[int, str]) -> tuple[int, bool, int, int]:
        index, delimiter = candidate
        cells = _names(lines[index], delimiter)
        filled = sum(map(bool, cells))
        return count_roles(cells), filled > 1 or count_roles(cells) > 0, -index, filled

    within = range(min(len(lines), _MAX_TITLE_LINES))
    return max(((index, delimiter) for index in within for delimiter in delimiters), key=merit)


def _names(line: str, delimiter: str) -> list[str]:
    """Return the cells of a line that may be a header, however it is quoted."""
    reader = csv.reader([line[:_MAX_HEADER]], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in next(reader)]


def _refuse_decimal_commas(row: Row, columns: Sequence[str]) -> None:
    """Spreadsheets that separate by semicolons also write 2,5 for 2.5."""
    for cell in named_cells(row.cells, columns):
        if _DECIMAL_COMMA.fullmatch(cell.strip()):
            raise UserError(
                f"{row.place} has the answer {cell.strip():.40}, which may have a decimal comma: "
                "write a decimal as 2.5, a list as 2, 5 and thousands as 2500"
            )


class _Quoting:
    """What a whole file shows of whether its writer quoted cells, or left the marks as text."""

    def __init__(self, lines: list[str], delimiter: str) -> None:
        self.delimiter = delimiter
        self._lines = lines

    @cached_property
    def _parts(self) -> tuple[list[str], str]:
        """The contents of all that look like quoted cells, and the text outside them."""
        edge = re.escape(self.delimiter) + "\n"
        parts = re.split(rf'(?<![^{edge}]) *+"((?:[^"]++|"")*+)"(?=[{edge}])', "".join(self._lines))
        return parts[1::2], "".join(parts[::2])

    @cached_property
    def has_bare_marks(self) -> bool:
        """Whether a quotation mark stands where a writer that quotes would never put one."""
        return '"' in self._parts[1]

    @cached_property
    def doubles_marks(self) -> bool:
        return not self.has_bare_marks and any('""' in cell for cell in self._parts[0])

    @cached_property
    def is_quoted(self) -> bool:
        """Whether the marks around a cell of one line are the writer's, and not the text's."""
        quoted, outside = self._parts
        # Excel also quotes every cell that has a comma or a semicolon.
        special = {*'"\n', self.delimiter, *(mark for mark in ",;" if mark not in outside)}
        are_needed = all(cell != cell.strip() or not special.isdisjoint(cell) for cell in quoted)
        is_in_each_row = len(quoted) >= max(2, len(outside.strip("\n").split("\n")) - 1)
        return not self.has_bare_marks and (are_needed or is_in_each_row or self.doubles_marks)


class _Table:
    """A header, and how the lines below it are read."""

    def __init__(
        self, lines: list[str], at: int, quoting: _Quoting, name: str, count_roles: RoleCounter
    ) -> None:
        self.delimiter = quoting.delimiter
        self._lines, self._quoting, self._name = lines, quoting, name
        self._count_roles = count_roles
        self._is_quoted = self.delimiter not in _OFTEN_UNQUOTED or '"' in lines[at]
        cells, length = self._parse(at) or (self._split(at), 1)
        self.first_row = at + length
        if len(cells) > MAX_COLUMNS:
            raise UserError(f"{self.place(at)} is over the limit of {MAX_COLUMNS:,} columns")
        self.header = self._distinct([cell.strip() for cell in cells], at)
        self._width = max((index for index, cell in enumerate(self.header, 1) if cell), default=0)
        self._folded = set(map(folded, self.header)) - {""}
        self._roles = count_roles(self.header)

    def place(self, at: int) -> str:
        return f"{self._name} line {at + 1}"

    def is_header(self, at: int, delimiter: str) -> bool:
        """Return whether a line begins another table, as it does where files were joined."""
        line = self._lines[at]
        if len(line) > _MAX_HEADER or (delimiter != self.delimiter and delimiter not in line):
            return False
        cells = _names(line, delimiter)
        if sum(map(bool, cells)) == len(self._folded) and self._folded <= set(map(folded, cells)):
            return True
        if not self._roles or not all(map(_NAME.fullmatch, cells)):
            return False
        # A row may hold such words too, so every role must be named, by at least two columns.
        named = sum(folded(cell) in self._folded or self._count_roles([cell]) for cell in cells)
        return named >= 2 and self._count_roles(cells) >= self._roles

    def record(self, at: int) -> tuple[list[str], int]:
        """Return the cells of the row that begins at a line, and the number of its lines."""
        parsed = self._parse(at)
        if parsed and (self._is_quoted or '"' not in self._lines[at]):
            return parsed
        if self._is_quoted:
            raise UserError(
                f"{self.place(at)} has a quoted cell that does not end at a {self.delimiter!r}: "
                'close it, and write "" for a quotation mark inside it'
            )
        return parsed if parsed and self._are_cells_quoted(at, *parsed) else (self._split(at), 1)

    def row(self, at: int, cells: list[str]) -> Row:
        place = self.place(at)
        if any(cell.strip() for cell in cells[self._width :]):
            last = [folded(cell).strip('"') for cell in cells[self._width - 1 :]]
            if self._count_roles(last[1:]) and any(map(last[0].endswith, self._folded)):
                raise UserError(f"{place} runs on into a header: put that on a line of its own")
            fault = f"it has more cells than the header: quote a cell that holds {self.delimiter!r}"
            return Row(place, {}, fault)
        cells += [""] * (self._width - len(cells))
        named = {key: cell for key, cell in zip(self.header, cells, strict=False) if key}
        return Row(place, named, is_from_table=True)

    def _are_cells_quoted(self, at: int, cells: list[str], length: int) -> bool:
        """Return whether a row's quotation marks enclose cells, given what they would enclose."""
        lines, quoting = self._lines[at : at + length], self._quoting
        widths = {line.count(self.delimiter) + 1 for line in lines if line.strip()}
        fits_quoted, fits_unquoted = len(cells) == len(self.header), widths == {len(self.header)}
        if fits_unquoted and not fits_quoted:
            return False
        if any('""' in line for line in lines):
            return True
        if length == 1:
            return (fits_quoted and not fits_unquoted) or quoting.is_quoted
        # Two stray marks enclose the ends of other cells. A tab that indents is no such end.
        cell_end = re.compile(rf"\S *{re.escape(self.delimiter)}")
        if not any(map(cell_end.search, cells)):
            return True
        if fits_quoted and (quoting.doubles_marks or (1 in widths and not quoting.has_bare_marks)):
            return True
        if quoting.has_bare_marks and 1 not in widths:
            return False
        raise UserError(
            f"{self.place(at)} opens a quotation that ends on line {at + length}, so these lines "
            'may be one row or several: quote each cell that has a quotation mark, and write "" '
            "for the mark, or save the table as JSON Lines"
        )

    def _parse(self, at: int) -> tuple[list[str], int] | None:
        """Read a row as quoted cells, or return None if its quotation marks do not allow that."""
        rest = map(self._lines.__getitem__, range(at, len(self._lines)))
        reader = csv.reader(rest, delimiter=self.delimiter, skipinitialspace=True, strict=True)
        try:
            return next(reader), reader.line_num
        except csv.Error as error:
            if self._is_quoted and "field limit" in str(error):
                raise too_long(self.place(at)) from None
            return None

    def _split(self, at: int) -> list[str]:
        return [cell.lstrip(" ") for cell in self._lines[at].rstrip("\n").split(self.delimiter)]

    def _distinct(self, names: list[str], at: int) -> list[str]:
        """Number the columns that repeat a name, so that none hides another."""
        seen: Counter[str] = Counter()
        distinct = []
        for name in names:
            seen[name.lower()] += 1
            is_repeated = name and seen[name.lower()] > 1
            if is_repeated and self._count_roles([name]):
                raise UserError(f"{self.place(at)} has two columns named {name}: rename one")
            distinct.append(f"{name} {seen[name.lower()]}" if is_repeated else name)
        return distinct
