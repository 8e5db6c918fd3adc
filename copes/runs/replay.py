"""The weights of any step, one tensor at a time: in flat memory, and with no GPU."""

import torch

from copes.weights.checkpoint import Checkpoint
from copes.weights.layout import Layout
from copes.weights.replay import combine_checksums, replay_tensor, tensor_checksum
from copes.weights.tensor_file import stored_tensors
from copes.workers.spec import History


class Replay:
    """Call it with a tensor's name. The last of them is only given if the whole is right."""

    def __init__(self, checkpoint: Checkpoint, layout: Layout, history: History) -> None:
        self._layout = layout
        self._dtypes = {spec.name: getattr(torch, spec.dtype) for spec in layout}
        self._history = history
        self._stored = stored_tensors(history.snapshot) if history.snapshot else checkpoint.stored
        self._updates = [update for update in history.updates[history.snapshot_step :] if update]
        self._checksums: dict[str, str] = {}

    def __call__(self, name: str) -> torch.Tensor:
        start = self._stored[name].read().to(self._dtypes[name])
        tensor = replay_tensor(self._layout, name, start, self._updates)
        self._checksums[name] = tensor_checksum(name, tensor)
        if len(self._checksums) == len(self._layout):
            self._history.verify(
                combine_checksums(self._checksums[spec.name] for spec in self._layout)
            )
        return tensor

    def if_trained(self, name: str) -> torch.Tensor | None:
        return self(name) if name in self._dtypes else None
