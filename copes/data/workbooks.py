"""An Excel workbook of one sheet, as the table that it shows."""

import csv
import datetime
import io
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from copes.data.formats import table_rows
from copes.data.rows import Row
from copes.errors import UserError, first_line
from copes.utils.imports import require

# A workbook is a zip archive, and a small one can unpack to any size.
MAX_UNPACKED_BYTES = 2**30


def is_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        return False


def workbook_rows(path: Path, known_names: Callable[[Sequence[str]], int]) -> Iterator[Row]:
    with zipfile.ZipFile(path) as archive:
        if sum(each.file_size for each in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise UserError(f"{path} unpacks to over 1 GB: save the sheet as CSV")
    openpyxl = require("openpyxl", "excel")
    try:
        with (
            path.open("rb") as file,
            warnings.catch_warnings(action="ignore"),
            closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book,
        ):
            sheets = {sheet.title: _cells(sheet) for sheet in book.worksheets}
    except Exception as error:  # A damaged archive raises every kind.
        raise UserError(
            f"cannot read the workbook {path} ({first_line(error)}): save it again"
        ) from None
    filled = {name: rows for name, rows in sheets.items() if any(map(any, rows))}
    if len(filled) > 1:
        raise UserError(f"{path} has the sheets {', '.join(filled):.200}: save one of them alone")
    for rows in filled.values():
        # As text, a sheet gets all that a CSV file does, such as finding its header below a title.
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
        yield from table_rows([text.getvalue()], str(path), ",", known_names)


def _cells(sheet: Any) -> list[list[str]]:
    sheet.reset_dimensions()  # Some programs state a wrong size, which would cut rows off.
    return [list(map(_text, row)) for row in sheet.iter_rows()]


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if isinstance(value, int | float) and "%" in (cell.number_format or ""):
        return f"{value * 100:.15g}%"
    if isinstance(value, float):
        return f"{value:.15g}"  # Excel shows no more, so 0.1 + 0.2 is 0.3.
    return "" if value is None else str(value).replace("\r\n", "\n")
