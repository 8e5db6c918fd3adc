"""The weights that every replica has to hold, known by their checksum."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import torch

from copes.engines.spec import EngineSpec
from copes.strategy import Update
from copes.weights.checkpoint import Checkpoint
from copes.weights.replay import combine_checksums, replay_tensor, tensor_checksum
from copes.weights.tensor_file import stored_tensors
from copes.workers.spec import History

log = logging.getLogger(__name__)


class Truth:
    def __init__(self, engine: EngineSpec, history: History) -> None:
        self._engine = engine
        self._history = history
        self.updates: list[Update] = []
        """Since `history`."""
        self.checksum = history.checksum
        """None until it is decided."""
        self._is_proven = history.checksum is not None

    def advance(self, update: Update) -> None:
        self.updates.append(update)
        self.checksum, self._is_proven = None, False

    def decide(self, votes: Sequence[str]) -> None:
        """By a majority; where there is none, or nobody votes, by replay in this process."""
        for checksum, count in Counter(votes).most_common(1):
            if 2 * count > len(votes):
                self.checksum, self._is_proven = checksum, count > 1
                return
            log.warning("the replicas disagree: replaying the ledger to see which is right")
        self.checksum, self._is_proven = self._replay(), True

    def prove(self) -> None:
        """Before a replica is blamed, make sure of a checksum that only one other gave."""
        if not self._is_proven:
            updates = (*self._history.updates, *self.updates)
            replace(self._history, updates=updates, checksum=self.checksum).verify(self._replay())
            self._is_proven = True

    def _replay(self) -> str:
        snapshot, updates = self._history.route()
        updates += self.updates
        layout, model = self._engine.layout, self._engine.model
        stored = stored_tensors(snapshot) if snapshot else Checkpoint.open(model).stored
        checksums = []
        for spec in layout:
            start = stored[spec.name].read().to(getattr(torch, spec.dtype))
            tensor = replay_tensor(layout, spec.name, start, updates)
            checksums.append(tensor_checksum(spec.name, tensor))
        return combine_checksums(checksums)
