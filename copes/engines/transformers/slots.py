"""LoRA slots beside the weights: each token of a pass gets the factors of its own slot."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from transformers.pytorch_utils import Conv1D

from copes.engines.protocol import EngineError, EngineSpec, Lora, Request
from copes.kernels.lora import split_factors
from copes.kernels.lora_terms import NO_SLOT, DownRows, LoraTable
from copes.weights.lora import LayerPlacement, LoraFactors

BASE = 0
"""The name that stands for no LoRA."""


class LoraTables:
    """A table of factors for each linear layer, with a row for each slot."""

    def __init__(
        self, model: Any, placements: Mapping[str, LayerPlacement], spec: EngineSpec
    ) -> None:
        self._device = model.device
        self._shapes = spec.trainable.matrices
        self._rank = spec.slots.lora_rank if spec.slots else 0
        self._count = spec.slots.count if spec.slots else 0
        self._rows = {BASE: NO_SLOT}
        """The row of each loaded LoRA, by name."""
        self._names: dict[int, int] = {}
        """The name of each row's latest LoRA."""
        self._token_rows: torch.Tensor | None = None
        self._down_rows = DownRows(self._count, self._device)
        self._tables: list[torch.Tensor] = []
        self.layers = list(placements)
        """The names of the linear layers that slots change."""
        if spec.slots is None:
            return
        # Numbers go the way that factors would, so that one gather can fill a whole slot.
        count = self._rank * sum(map(sum, self._shapes.values()))
        numbers = split_factors(
            self._shapes, torch.arange(1, count + 1, dtype=torch.int32), self._rank
        )
        sources = [torch.zeros(0, dtype=torch.int32)]
        for name, placement in placements.items():
            sizes = placement.in_features, [placement.out_features]
            lora_rank = self._rank * len(placement.blocks)
            table = LoraTable(self._down_rows, lora_rank, *sizes, torch.float32)
            ((down, up),) = table.factors()
            self._tables += down.flatten(1), up.flatten(1)
            places = [torch.zeros(each.shape[1:], dtype=torch.int32) for each in (down, up)]
            placement.write(numbers, *places)
            sources += map(torch.flatten, places)
            model.get_submodule(name).register_forward_hook(partial(self._add_terms, table))
        self._sources = torch.cat(sources).to(self._device)
        """For each entry of a slot, the number of its value among the factors, or 0 for a zero."""

    def load(self, lora: Lora, factors: LoraFactors) -> None:
        values, row = factors.flat(self._shapes, self._rank).to(self._device), lora.slot
        placed = torch.nn.functional.pad(values, (1, 0)).index_select(0, self._sources)
        if rows := [table[row] for table in self._tables]:
            torch._foreach_copy_(rows, placed.split([table.shape[1] for table in self._tables]))
        self._down_rows.note(row, factors.down_key)
        if row in self._names:
            del self._rows[self._names[row]]
        self._rows[lora.name], self._names[row] = row, lora.name

    @contextmanager
    def active_loras(self, names: Sequence[int]) -> Iterator[None]:
        """Apply the LoRAs of these names, one for each token, in the passes within."""
        if any(names):
            rows = [self._rows[name] for name in names]
            self._token_rows = torch.tensor(rows, dtype=torch.int32, device=self._device)
        try:
            yield
        finally:
            self._token_rows = None

    def _add_terms(
        self,
        table: LoraTable,
        layer: Any,
        inputs: tuple[torch.Tensor, ...],
        output: torch.Tensor,
    ) -> None:
        if (slots := self._token_rows) is None:
            return
        if output.numel() != len(slots) * table.up.shape[-1]:
            raise EngineError(
                f"{layer} does not get one row for each token, so members cannot share it: "
                "leave it out with weights.exclude"
            )
        rows = len(slots), -1
        table.add(output.view(rows), inputs[0].reshape(rows), slots)


def name_of(lora: Lora | None) -> int:
    return BASE if lora is None else lora.name


def lora_names(request: Request, start: int, stop: int) -> list[int]:
    """Return the name of the LoRA that reads each of the request's tokens from start to stop."""
    first_own = min(max(request.shared_tokens, start), stop)
    shared, own = name_of(request.shared_lora), name_of(request.lora)
    return [shared] * (first_own - start) + [own] * (stop - first_own)


def linear_weights(model: Any) -> dict[str, torch.Tensor]:
    """Return the linear layers' weights, each as [out_features, in_features]."""
    return {
        name: layer.weight.T if isinstance(layer, Conv1D) else layer.weight
        for name, layer in model.named_modules()
        if isinstance(layer, torch.nn.Linear | Conv1D)
    }
