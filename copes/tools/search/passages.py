"""Passages, and the corpus files that hold them, read in order or by row number."""

import gzip
import json
import logging
import os
import shutil
import tarfile
import time
import weakref
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from copes.errors import UserError
from copes.tools.protocol import ToolError
from copes.utils.files import sync
from copes.utils.partial import partial_folder
from copes.utils.textfiles import (
    EncodingError,
    open_bytes,
    split_lines,
    text_chunks,
    without_surrogates,
)

_FORM = 'each line must be a JSON object with "contents", or with "title" and "text"'
_LINES_REPORTED = 10
_LINES_TO_GIVE_UP = 1000
_PROGRESS_SECONDS = 10
_DECODER = json.JSONDecoder(strict=False)  # Lets a raw tab stand in a string.

_BLOCK = 2**24
_LINE_FEED = 10

log = logging.getLogger(__name__)


class Passage(NamedTuple):
    title: str
    text: str

    @property
    def contents(self) -> str:
        return f'"{self.title}"\n{self.text}'


class Hit(NamedTuple):
    title: str
    text: str
    score: float


class Retriever(Protocol):
    def search(self, query: str, top_k: int) -> list[Hit]:
        """Return the best passages, best first. Any thread may call this."""

    def close(self) -> None: ...


def parse_passage(line: str) -> Passage:
    """Return the passage on a line of a corpus, or raise ValueError with the reason."""
    try:
        return to_passage(_DECODER.decode(line))
    except json.JSONDecodeError:
        raise ValueError("not JSON on one line") from None
    except RecursionError:
        raise ValueError("nested too deeply") from None


def to_passage(record: object) -> Passage:
    if not isinstance(record, dict):
        raise ValueError("not a JSON object")
    fields = {key.strip().lower(): value for key, value in record.items()}
    contents, text, title = fields.get("contents"), fields.get("text"), fields.get("title")
    if isinstance(title, bool) or not isinstance(title, str | int | float | None):
        raise ValueError("the title is not text")
    title = "" if title is None else str(title)
    if isinstance(contents, str):
        first, newline, text = contents.partition("\n")
        if newline and (not title or title in (first.strip(), _unquoted(first))):
            title = title or _unquoted(first)
        else:
            text = contents
    if not isinstance(text, str):
        raise ValueError('no text under "contents" or "text"')
    return Passage(without_surrogates(title.strip()), without_surrogates(text.strip()))


def _unquoted(title: str) -> str:
    title = title.strip()
    if len(title) > 1 and title[0] == title[-1] == '"':
        # Wiki18 came through a CSV writer, which doubled the quotes inside a quoted title.
        inner = title[1:-1]
        return inner if '"' in inner.replace('""', "") else inner.replace('""', '"')
    return title


def corpus_lines(path: Path, encoding: str | None = None) -> Iterator[tuple[int, str]]:
    """Stream the lines of a corpus, with their numbers."""
    try:
        yield from split_lines(text_chunks(path, encoding, _open_corpus), path)
    except EncodingError as error:
        raise error.with_option("--encoding") from None
    except tarfile.TarError as error:
        raise UserError(f"{path} is damaged or cut short ({error}): fetch it again") from None


@contextmanager
def _open_corpus(path: Path) -> Iterator[Any]:
    """Open a corpus's JSON lines. The published wiki-18.jsonl.gz has them in a tar archive."""
    if not (path.is_file() and tarfile.is_tarfile(path)):
        with open_bytes(path) as file:
            yield file
        return
    with tarfile.open(path) as archive:
        members = (member for member in archive if member.isfile())
        if first := next(members, None):
            yield archive.extractfile(first)
        if not first or next(members, None):
            raise UserError(f"{path} is not an archive of one file: unpack it and name the corpus")


def read_corpus(path: Path, encoding: str | None = None) -> Iterator[Passage]:
    """Stream a corpus's passages, and report the lines that hold none."""
    used, unusable, problems = 0, 0, list[str]()
    reported = time.monotonic()
    for number, line in corpus_lines(path, encoding):
        if not line.strip():
            continue
        try:
            passage = parse_passage(line)
            if not any(passage):
                raise ValueError("empty")
        except ValueError as error:
            unusable += 1
            if unusable <= _LINES_REPORTED:
                problems.append(f"line {number}: {error}")
            if not used and unusable == _LINES_TO_GIVE_UP:
                break
            continue
        used += 1
        yield passage
        if time.monotonic() - reported > _PROGRESS_SECONDS:
            reported = time.monotonic()
            log.info("read %s passages", f"{used:,}")
    if not used:
        raise UserError(f"{path} has no passages ({(problems or ['it is empty'])[0]}): {_FORM}")
    if unusable:
        more = "; ..." if unusable > len(problems) else ""
        log.warning(
            "%s: %d unusable lines left out (%s%s)", path, unusable, "; ".join(problems), more
        )


class PassageFile:
    """Reads a corpus by row number. It keeps 16 bytes for each row in memory, and no text.

    As in Search-R1's reader, empty lines are not rows.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file = os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self._file)
        start, stop = _extent(path)
        breaks = [np.array([start - 1])]
        for position in range(start, stop, _BLOCK):
            block = os.pread(self._file, min(_BLOCK, stop - position), position)
            breaks.append(position + np.flatnonzero(np.frombuffer(block, np.uint8) == _LINE_FEED))
        edges = np.concatenate([*breaks, [stop]])
        filled = np.diff(edges) > len("\r\n")
        self._starts, self._stops = edges[:-1][filled] + 1, edges[1:][filled]

    def __len__(self) -> int:
        return len(self._starts)

    def __getitem__(self, row: int) -> Passage:
        try:
            start, stop = int(self._starts[row]), int(self._stops[row])
            return parse_passage(os.pread(self._file, stop - start, start).decode("utf-8-sig"))
        except (IndexError, ValueError) as error:
            raise ToolError(f"row {row + 1} of {self._path} is unusable ({error})") from None


def _extent(path: Path) -> tuple[int, int]:
    """Return where a file's JSON lines start and stop, which matters in a tar archive."""
    try:
        with tarfile.open(path, "r:") as archive:
            member = next(member for member in archive if member.isfile())
            return member.offset_data, member.offset_data + member.size
    except (tarfile.TarError, StopIteration):
        return 0, path.stat().st_size


def find_files(folder: Path) -> tuple[Path, Path]:
    """Return the paths of the FAISS index and its corpus."""
    indexes = sorted([*folder.glob("*.index"), *folder.glob("*.faiss")])
    if not indexes and (folder / "part_aa").exists():
        raise UserError(f"the index in {folder} is in parts: run cat part_* > e5_Flat.index there")
    if not indexes:
        raise UserError(f"{folder} holds no finished index: run copes index CORPUS {folder}")
    corpora = sorted(folder.glob("*.jsonl")) or sorted(folder.glob("*.jsonl.gz"))
    if len(indexes) > 1 or len(corpora) != 1:
        names = ", ".join(path.name for path in (*indexes, *corpora))
        raise UserError(f"{folder} holds {names}: put one FAISS index and one .jsonl corpus in it")
    return indexes[0], _unpacked(corpora[0]) if corpora[0].suffix == ".gz" else corpora[0]


def _unpacked(packed: Path) -> Path:
    """Unpack a corpus beside itself, since gzip does not allow reading rows at random."""
    target = packed.with_suffix("")
    log.info("unpacking %s beside itself, once", packed)
    try:
        with partial_folder(target) as folder:
            with open_bytes(packed) as source, open(partial := folder / "unpacked", "wb") as file:
                shutil.copyfileobj(source, file)
            sync(partial)
            partial.replace(target)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise UserError(f"{packed} is damaged or cut short ({error}): fetch it again") from None
    except OSError as error:
        raise UserError(
            f"cannot unpack {packed} ({error.strerror}): unzip it in a folder that has room, "
            "with a link to the FAISS index"
        ) from None
    return target
