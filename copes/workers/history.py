"""The way from the base checkpoint to the weights of a step, and a walk along it on the CPU."""

from dataclasses import dataclass, replace
from pathlib import Path

import torch

from copes.errors import CopesError
from copes.strategy import Update
from copes.weights.checkpoint import Checkpoint
from copes.weights.replay import combine_checksums, replay_tensor, tensor_checksum
from copes.weights.tensor_file import stored_tensors
from copes.weights.trainable import Trainable


class ReplayError(CopesError):
    """Replay did not give the weights that the ledger names."""


@dataclass(frozen=True)
class History:
    """How to get from the base checkpoint to the weights of one step."""

    updates: tuple[Update | None, ...] = ()
    """Of steps 1, 2, and so on. None for a step of GRPO, which only a snapshot can give."""
    snapshot: Path | None = None
    """A short cut: the weights after `snapshot_step`."""
    snapshot_step: int = 0
    checksum: str | None = None
    """What the weights have to come to, where that was recorded."""

    def then(self, updates: list[Update], checksum: str | None) -> "History":
        return replace(self, updates=(*self.updates, *updates), checksum=checksum)

    def route(self) -> tuple[Path | None, list[Update]]:
        """The snapshot to start from, or None for the base, and the updates that follow it."""
        # On another machine the run folder may not be there; the ledger alone will do.
        snapshot = self.snapshot if self.snapshot and self.snapshot.is_file() else None
        updates = self.updates[self.snapshot_step :] if snapshot else self.updates
        if None in updates:
            raise ReplayError(f"cannot read {self.snapshot}, which holds these weights")
        return snapshot, list(filter(None, updates))

    def verify(self, checksum: str) -> None:
        if self.checksum not in (None, checksum):
            raise ReplayError(
                f"replay to step {len(self.updates)} gives weights {checksum}, but the ledger "
                f"has {self.checksum}: run copes doctor on this machine"
            )


class Replay:
    """One tensor at a time, in flat memory. The last is only given if the whole is right."""

    def __init__(self, base: Checkpoint | None, trainable: Trainable, history: History) -> None:
        self._base, self._trainable, self._layout = base, trainable, trainable.layout
        self._history = history
        snapshot, self._updates = history.route()
        self._snapshot = stored_tensors(snapshot) if snapshot else None
        self._checksums: dict[str, str] = {}

    def __call__(self, name: str) -> torch.Tensor:
        if self._snapshot:
            start = self._snapshot[name].read()
        else:
            start = self._trainable.first_value(self._base, name)
        tensor = replay_tensor(self._layout, name, start, self._updates)
        self._checksums[name] = tensor_checksum(name, tensor)
        if len(self._checksums) == len(self._layout):
            self._history.verify(combine_checksums(self._checksums.values()))
        return tensor

    def checksum(self) -> str:
        """Of the whole, which is replayed for it."""
        for spec in self._layout:
            self(spec.name)
        return combine_checksums(self._checksums.values())
