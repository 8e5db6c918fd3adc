"""Weights on a GPU whose base could not be pinned, so that its kernels cannot read it."""

import math
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import replace

import torch

from copes.errors import UserError
from copes.kernels.coordinates import Coordinates
from copes.kernels.plan import Plan
from copes.kernels.segments import Placement
from copes.kernels.tensors import check_disjoint
from copes.strategy.records import Member, Update

BUFFER_BYTES = 1 << 26


class StagedPlan:
    """Does a `Plan`'s work with the CPU's kernels, which write one slab at a time to a buffer."""

    def __init__(
        self,
        coordinates: Coordinates,
        base: Mapping[str, torch.Tensor],
        placements: Sequence[Placement],
        dense_only: Container[str] = (),
    ) -> None:
        check_disjoint((each.name, each.live) for each in placements)
        self._base = Plan(coordinates, base, (), dense_only)
        self._slabs: list[tuple[Plan, torch.Tensor, torch.Tensor]] = []
        buffer = torch.empty(BUFFER_BYTES, dtype=torch.uint8, device="cpu")
        for each in placements:
            if each.name not in base:
                raise UserError(f"{each.name} is placed but not in the base: add it")
            for slab in _slabs(replace(each, live=each.live.detach())):
                staged = buffer[: slab.live.nbytes].view(slab.live.dtype).view(slab.live.shape)
                source = {each.name: base[each.name]}
                plan = Plan(coordinates, source, [replace(slab, live=staged)], dense_only)
                self._slabs.append((plan, staged, slab.live))

    def write(self, member: Member | None) -> None:
        with torch.inference_mode():
            for plan, staged, live in self._slabs:
                plan.write(member)
                live.copy_(staged)

    def switch(self, held: Member | None, member: Member) -> None:
        """The buffer does not keep `held`, so every element is written."""
        self.write(member)

    def update(self, update: Update) -> float:
        return self._base.update(update)


def _slabs(view: Placement) -> Iterator[Placement]:
    """Cut the view into parts that fit the buffer, across its longest step in the checkpoint."""
    live = view.live
    if live.nbytes <= BUFFER_BYTES:
        yield from [view] if live.numel() else []
        return
    axes = (axis for axis in range(live.dim()) if live.shape[axis] > 1)
    axis = max(axes, key=view.strides.__getitem__)
    size = math.ceil(live.shape[axis] / math.ceil(live.nbytes / BUFFER_BYTES))
    for number, part in enumerate(live.split(size, axis)):
        offset = view.offset + number * size * view.strides[axis]
        yield from _slabs(replace(view, live=part, offset=offset))
