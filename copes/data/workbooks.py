"""The problems in an Excel workbook, as the table that its sheet shows."""

import csv
import io
import logging
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import iterparse

from copes.data.number_formats import UnknownFormat, shown
from copes.data.rows import Row
from copes.data.tables import RoleCounter, table_rows
from copes.errors import UserError, first_line
from copes.utils.imports import require

# A workbook is a zip archive, and a small one can unpack to any size.
MAX_UNPACKED_BYTES = 2**30
MAX_CELLS = 2**25

log = logging.getLogger(__name__)


def is_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        return False


def workbook_rows(path: Path, count_roles: RoleCounter) -> Iterator[Row]:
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
            sheets = {sheet.title: _cells(sheet, path) for sheet in book.worksheets}
    except UserError:
        raise
    except Exception as error:  # A damaged archive raises every kind.
        raise UserError(
            f"cannot read the workbook {path} ({first_line(error)}): save it again"
        ) from None
    filled = {name: rows for name, rows in sheets.items() if any(map(any, rows))}
    if len(filled) > 1:
        names = [name for name, rows in filled.items() if any(map(count_roles, rows))]
        if len(names) != 1:
            raise UserError(f"{path} has the sheets {', '.join(filled):.200}: save one alone")
        log.warning("%s: only the sheet %s is read, since no other has problems", path, names[0])
        filled = {names[0]: filled[names[0]]}
    for rows in filled.values():
        # As text, a sheet gets all that a CSV file does, such as finding its header below a title.
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
        yield from table_rows([text.getvalue()], str(path), ",", count_roles)


def _cells(sheet: Any, path: Path) -> list[list[str]]:
    sheet.reset_dimensions()  # Some programs state a wrong size, which would cut rows off.
    rows: list[list[str]] = []
    has_warned, count = False, 0
    for row in sheet.iter_rows():
        # Empty cells take no room in the file, but are filled in here.
        if (count := count + len(row) + 1) > MAX_CELLS:
            raise UserError(f"{path} is over the limit of {MAX_CELLS:,} cells: save it as CSV")
        rows.append([])
        for cell in row:
            try:
                text, is_rounded = shown(cell.value, cell.number_format or "General")
            except UnknownFormat:
                raise UserError(
                    f"{path} cell {cell.coordinate} has the number format {cell.number_format!r}, "
                    "which CoPES cannot apply: save the sheet as CSV"
                ) from None
            if is_rounded and not has_warned:
                has_warned = True
                log.warning(
                    "%s cell %s holds %.15g and is read as it is shown, %s: to keep every digit, "
                    "give such cells the format General",
                    *(path, cell.coordinate, cell.value, text),
                )
            rows[-1].append(text)
    _apply_layout(sheet, rows, path)
    return rows


def _apply_layout(sheet: Any, rows: list[list[str]], path: Path) -> None:
    """Repeat a merged cell in each of its rows, and refuse a formula that has no saved value.

    openpyxl shows neither while it streams a sheet's values, so this reads the sheet's XML.
    """
    range_boundaries = require("openpyxl.utils", "excel").range_boundaries
    with sheet._get_source() as source:
        for _, element in iterparse(source):
            kind = element.tag.rpartition("}")[2]
            is_formula = kind == "c" and element.find("{*}f") is not None
            if is_formula and not element.findtext("{*}v") and element.get("t") != "str":
                raise UserError(
                    f"{path} cell {element.get('r')} has a formula that was never calculated: "
                    "open the workbook in a spreadsheet program, and save it"
                )
            if kind == "mergeCell":
                column, top, _, bottom = range_boundaries(element.get("ref"))
                text = rows[top - 1][column - 1 : column] if top <= len(rows) else []
                for row in filter(any, rows[top:bottom] if text else ()):
                    row += [""] * (column - len(row))
                    row[column - 1 : column] = text
            if kind == "row":
                element.clear()
