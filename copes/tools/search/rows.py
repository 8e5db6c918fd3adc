"""A corpus file read by row number, which is what a FAISS index returns."""

import os
import tarfile
import weakref
from pathlib import Path

import numpy as np

from copes.tools.protocol import ToolError
from copes.tools.search.passages import Passage, parse_passage

_BLOCK = 2**24
_LINE_FEED = 10


class Rows:
    """Holds 16 bytes a row and no text. Empty lines are not rows, as for Search-R1's reader."""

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
    """The published wiki-18.jsonl.gz unzips to a tar archive that is still named .jsonl."""
    try:
        with tarfile.open(path, "r:") as archive:
            member = next(member for member in archive if member.isfile())
            return member.offset_data, member.offset_data + member.size
    except (tarfile.TarError, StopIteration):
        return 0, path.stat().st_size
