"""Reads the rows of a file, a folder or a hub data set."""

import itertools
import logging
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from copes.data.arrow_files import (
    SAVED_DATASET_FILES,
    arrow_rows,
    is_arrow,
    is_saved_dataset,
    saved_shards,
)
from copes.data.chats import CHAT_COLUMNS, is_chat, unnested
from copes.data.columns import Columns
from copes.data.example import ReadOptions
from copes.data.json_files import is_json, json_rows
from copes.data.rows import Row, named_cells, row_of, text_of
from copes.data.tables import table_rows
from copes.data.workbooks import is_workbook, workbook_rows
from copes.errors import UserError, first_line
from copes.utils.imports import require
from copes.utils.textfiles import text_chunks

_JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")
_SUFFIXES = (*_JSON_SUFFIXES, ".csv", ".tsv", ".parquet")
_COPIES = (".arrow", ".feather", ".xlsx")
"""In a folder, these are read only if there is nothing else, of which they may well be a copy."""
_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*(:[\w.-]+){0,2}")
_SPLIT_NAME = re.compile(r"(?<![a-z])(train|test|validation|valid|val|dev)(?![a-z])")

log = logging.getLogger(__name__)


def source_rows(source: str, options: ReadOptions, columns: Columns) -> Iterator[Row]:
    path = Path(os.path.expanduser(source))
    local = Path(os.path.expanduser(source.removeprefix("hf:")))
    if not source:
        raise UserError("the name of the data is empty: name a file, a folder or a hub data set")
    if is_saved_dataset(local):
        for file in saved_shards(local):
            yield from arrow_rows(file)
    elif path.is_dir():
        for file in _data_files(path):
            yield from file_rows(file, options, columns)
    elif source.startswith("hf:") or _is_hub_name(source):
        yield from _hub_rows(source)
    else:
        yield from file_rows(path, options, columns)


def file_rows(path: Path, options: ReadOptions, columns: Columns) -> Iterable[Row]:
    """Read a file's rows. Its content tells its format, since a suffix may mislead or be absent."""
    if path.is_file() and is_arrow(path):
        return arrow_rows(path)
    if path.is_file() and is_workbook(path):
        return workbook_rows(path, columns.count_roles)
    rest, name = text_chunks(path, options.encoding), str(path)
    if not (head := next(rest, "")).strip():
        return []
    if is_json(head) or _suffix(path) in _JSON_SUFFIXES:
        return json_rows(head, rest, name, lambda row: _has_question(row, columns))
    chunks = itertools.chain([head], rest)
    return table_rows(chunks, name, options.delimiter, columns.count_roles, columns.math_names)


def _has_question(row: Row, columns: Columns) -> bool:
    cells = named_cells(row.cells, (*columns.question_names, *CHAT_COLUMNS, "text"))
    return any(text_of(cell) or is_chat(unnested(cell)) for cell in cells)


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _data_files(folder: Path) -> list[Path]:
    names = sorted(
        path.relative_to(folder)
        for path in folder.rglob("*")
        if _suffix(path) in (*_SUFFIXES, *_COPIES) and path.is_file()
    )
    names = [name for name in names if not any(part.startswith((".", "~$")) for part in name.parts)]
    copies = [name for name in names if _suffix(name) in _COPIES]
    names = [name for name in names if _suffix(name) not in _COPIES]
    if copies and all(name.name in SAVED_DATASET_FILES for name in names):
        names = copies
    elif copies:
        log.warning("%s is not read with the other files: name it to read it", folder / copies[0])
    if not names:
        raise UserError(f"{folder} holds no {', '.join(_SUFFIXES + _COPIES)} file: check the path")
    splits = sorted({split for name in names for split in _SPLIT_NAME.findall(str(name).lower())})
    if len(splits) > 1:  # Reading them as one would train on the test set.
        raise UserError(
            f"{folder} holds the splits {', '.join(splits)}: name the folder or file of one"
        )
    return [folder / name for name in names]


def _is_hub_name(source: str) -> bool:
    """Return whether to ask the hub. A name with a file's suffix or a real folder is a path."""
    path = Path(source)
    looks_local = _suffix(path) in (*_SUFFIXES, *_COPIES, ".txt") or path.parent.exists()
    return bool(_HUB_NAME.fullmatch(source)) and not looks_local


def _hub_rows(source: str) -> Iterator[Row]:
    name, *parts = source.removeprefix("hf:").split(":")
    config, split = [None, None, *parts][-2:]
    datasets = require("datasets", "data")
    try:
        splits = datasets.load_dataset(name, config)
    except Exception as error:  # The library has no common base for its errors.
        raise UserError(
            f"{source} is not a file, and does not load as a hub data set ({first_line(error)}): "
            "write owner/name, owner/name:split or owner/name:config:split"
        ) from None
    split = split or (next(iter(splits)) if len(splits) == 1 else "train")
    if split not in splits:
        raise UserError(f"{name} has no split {split}: end its name with :{' or :'.join(splits)}")
    log.info("reading the %s split of %s", split, name)
    yield from numbered_rows(splits[split], f"{source} ")


def numbered_rows(rows: Iterable[Mapping[str, Any]], prefix: str = "") -> Iterator[Row]:
    """Yield the rows of a list of dicts, or of a `datasets.Dataset` with its columns' types."""
    features = getattr(rows, "features", None)
    stored = features.to_dict() if features and hasattr(features, "to_dict") else None
    for number, cells in enumerate(rows, 1):
        yield row_of(f"{prefix}row {number}", cells, stored)
