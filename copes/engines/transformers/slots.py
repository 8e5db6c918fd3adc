"""Low-rank members beside the base: each token of a pass gets its own member's factors."""

import itertools
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from transformers.pytorch_utils import Conv1D

from copes.engines.protocol import EngineError, EngineSpec, Request
from copes.kernels.lora import add_adapters, flat_factors, split_factors
from copes.kernels.placement import Placement
from copes.strategy import Member
from copes.weights.adapters import find_adapters

BASE = 0
"""The owner, and the slot, of the tokens that the base reads."""


class MemberSlots:
    """A table of factors for each linear layer, with a row for each member that is held.

    An owner is a number for one stay of a member in a slot. Slots are reused and owners are not,
    so a cached token can name its owner.
    """

    def __init__(self, model: Any, placements: Sequence[Placement], spec: EngineSpec) -> None:
        self.count = spec.low_rank.slots if spec.low_rank else 0
        self._device = model.device
        self._shapes = {tensor.name: tensor.shape for tensor in spec.layout}
        self._owners: dict[Member, int] = {}
        self._slots = {BASE: BASE}
        self._free = list(range(self.count, 0, -1))
        self._new_owners = itertools.count(1)
        self._token_slots: torch.Tensor | None = None
        self._tables: list[torch.Tensor] = []
        self.layers: list[str] = []
        """The names of the linear layers that members change."""
        if spec.low_rank is None:
            return
        self._rank = spec.low_rank.rank
        # Numbers go the way that factors would, so that one gather can place a whole member.
        count = self._rank * sum(sum(shape) for shape in self._shapes.values() if len(shape) == 2)
        numbers = split_factors(
            self._shapes, torch.arange(1, count + 1, dtype=torch.int32), self._rank
        )
        sources = [torch.zeros(0, dtype=torch.int32)]
        layers = dict(model.named_modules())
        for name, adapter in find_adapters(_matrices(layers), placements, self._shapes).items():
            shape = self.count + 1, self._rank * len(adapter.blocks)
            down = torch.zeros(*shape, adapter.in_features, device=self._device)
            up = torch.zeros(*shape, adapter.out_features, device=self._device)
            self.layers.append(name)
            self._tables += down.flatten(1), up.flatten(1)
            places = [torch.zeros(each.shape[1:], dtype=torch.int32) for each in (down, up)]
            adapter.write(numbers, *places)
            sources += map(torch.flatten, places)
            layers[name].register_forward_hook(partial(self._add_members, down, up))
        self._sources = torch.cat(sources).to(self._device)
        """For each entry of a slot, the number of its value among a member's, or 0 for a zero."""

    def add(self, member: Member, tensors: Collection[str] | None = None) -> None:
        """Give the member a slot, in which it acts on `tensors`, or on all."""
        if not self._free:
            raise EngineError(f"all {self.count} slots for low-rank members are taken")
        if member.rank != self._rank:
            raise EngineError(f"the slots hold members of rank {self._rank}, not {member.rank}")
        values = flat_factors(self._shapes, member)
        if tensors is not None:
            for name, (left, _) in split_factors(self._shapes, values, self._rank).items():
                if name not in tensors:
                    left.zero_()
        slot = self._free.pop()
        self._owners[member] = next(self._new_owners)
        self._slots[self._owners[member]] = slot
        placed = torch.nn.functional.pad(values.to(self._device), (1, 0)).index_select(
            0, self._sources
        )
        if rows := [table[slot] for table in self._tables]:
            torch._foreach_copy_(rows, placed.split([table.shape[1] for table in self._tables]))

    def remove(self, member: Member) -> None:
        self._free.append(self._slots.pop(self._owners.pop(member)))

    def owner(self, request: Request) -> int:
        return BASE if request.member is None else self._owners[request.member]

    def owners(self, request: Request, start: int, stop: int) -> list[int]:
        """Return the owner of each of the request's tokens from `start` to `stop`."""
        first_own = min(max(request.base_tokens, start), stop)
        return [BASE] * (first_own - start) + [self.owner(request)] * (stop - first_own)

    @contextmanager
    def acting(self, owners: Sequence[int]) -> Iterator[None]:
        """Apply these owners' factors, one for each token, in the passes within."""
        if any(owners):
            slots = [self._slots[owner] for owner in owners]
            self._token_slots = torch.tensor(slots, device=self._device)
        try:
            yield
        finally:
            self._token_slots = None

    def _add_members(
        self,
        down: torch.Tensor,
        up: torch.Tensor,
        layer: Any,
        inputs: tuple[torch.Tensor, ...],
        output: torch.Tensor,
    ) -> None:
        if (slots := self._token_slots) is None:
            return
        if output.numel() != len(slots) * up.shape[-1]:
            raise EngineError(
                f"{layer} does not get one row for each token, so low-rank members cannot share "
                "it: leave it out with weights.exclude, or unset strategy.rank"
            )
        rows = len(slots), -1
        add_adapters(output.view(rows), inputs[0].reshape(rows), down, up, slots)


def _matrices(layers: dict[str, Any]) -> dict[str, torch.Tensor]:
    """Return the linear layers' weights, each as [out_features, in_features]."""
    return {
        name: layer.weight.T if isinstance(layer, Conv1D) else layer.weight
        for name, layer in layers.items()
        if isinstance(layer, torch.nn.Linear | Conv1D)
    }
