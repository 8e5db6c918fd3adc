"""The trained tensors of some of a run's steps, from which a replay can start."""

import logging
import re
from collections.abc import Callable
from pathlib import Path

import torch

from copes.errors import UserError
from copes.runs.ledger import Ledger
from copes.runs.storage import writing
from copes.weights.replay import checksum_of
from copes.weights.tensor_file import read_safetensors, write_safetensors

_NAME = re.compile(r"step-(\d+)\.safetensors")

log = logging.getLogger(__name__)


class Snapshots:
    def __init__(self, folder: Path, ledger: Ledger) -> None:
        self._folder = folder
        self._ledger = ledger
        self._intact: dict[int, bool] = {}

    def path(self, step: int) -> Path:
        return self._folder / f"step-{step:06}.safetensors"

    def steps(self) -> list[int]:
        names = (_NAME.fullmatch(path.name) for path in self._folder.glob("step-*"))
        return sorted(int(name[1]) for name in names if name)

    def latest(self, up_to: int) -> int:
        """Return the last step whose snapshot matches the ledger, or else 0 for the base."""
        usable = (
            step for step in reversed(self.steps()) if step <= up_to and self._is_intact(step)
        )
        return next(usable, 0)

    def checksum(self, step: int) -> str:
        return checksum_of(read_safetensors(self.path(step)))

    def write(self, step: int, tensor_for: Callable[[str], torch.Tensor]) -> None:
        with writing(self.path(step)):
            self._folder.mkdir(exist_ok=True)
            for stale in self._folder.glob(".*.partial"):
                stale.unlink()
            write_safetensors(self.path(step), self._ledger.header.layout, tensor_for)
        self._intact[step] = True

    def prune(self, keep: int, spare: int | None = None) -> None:
        """Remove all but the latest `keep`, and the step `spare`."""
        for step in [each for each in self.steps() if each <= self._ledger.last_step][:-keep]:
            if step != spare:
                self.path(step).unlink(missing_ok=True)
                self._intact.pop(step, None)

    def _is_intact(self, step: int) -> bool:
        if step not in self._ledger.checksums:
            return False
        if step not in self._intact:
            try:
                found = self.checksum(step)
            except (UserError, OSError):
                found = None
            self._intact[step] = found == self._ledger.checksums[step]
            if not self._intact[step]:
                log.warning("%s does not match the ledger, and is not used", self.path(step))
        return self._intact[step]
