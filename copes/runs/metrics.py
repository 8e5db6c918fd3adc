"""A run's metrics.jsonl, which has one row for each step."""

import json
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from copes.runs.storage import Record, parse, read_lines, replace_file, write_at
from copes.runs.validations import best_of

log = logging.getLogger(__name__)


class Metrics:
    def __init__(self, path: Path, last_step: int) -> None:
        self._path = path
        self.rows: list[Record] = []
        self._size = 0
        lines, end = read_lines(path), 0
        for number, line in enumerate(lines, 1):
            row, end = parse(line), end + len(line)
            if row is None or not isinstance(row.get("step"), int):
                if number < len(lines):
                    log.warning("skipped line %d of %s, which is damaged", number, path)
            elif row["step"] <= last_step:
                self.rows.append(row)
                self._size = end

    @property
    def last_step(self) -> int:
        """-1 before step 0 is measured."""
        step: int = self.rows[-1]["step"] if self.rows else -1
        return step

    @property
    def gpu_hours(self) -> float:
        return float(self.rows[-1].get("gpu_hours", 0)) if self.rows else 0.0

    def best(self, *more: Record) -> Record | None:
        """Return the row with the highest validation score, and the earliest if several tie."""
        return best_of([*self.rows, *more])

    def trim(self) -> None:
        """Cut off a torn last line, and the rows of steps that the ledger does not have."""
        if self._path.exists():
            write_at(self._path, self._size, "")

    def rewrite(self, rows: Sequence[Record]) -> None:
        """Replace all the rows, whole or not at all."""
        text = "".join(json.dumps(row, allow_nan=False) + "\n" for row in rows)
        replace_file(self._path, text)
        self.rows, self._size = list(rows), len(text.encode())

    def write(self, row: Mapping[str, Any]) -> None:
        """Add a step's row, or replace the last row with a fuller one of the same step."""
        if row["step"] == self.last_step:
            self.rewrite([*self.rows[:-1], dict(row)])
        else:
            self._size = write_at(self._path, self._size, json.dumps(row, allow_nan=False) + "\n")
            self.rows.append(dict(row))
