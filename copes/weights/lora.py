"""The factors that fill a LoRA slot, and how they lie in an engine's linear layers."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch

from copes.errors import CopesError
from copes.kernels.lora import flat_factors, split_factors
from copes.kernels.placement import Placement
from copes.strategy import Member
from copes.weights.tracing import storage_of

Factors = tuple[torch.Tensor, torch.Tensor]
"""[rank, rows] and [rank, columns] in float32. The member adds `first.T @ second`."""

Shapes = Mapping[str, tuple[int, ...]]
"""The rows and columns of each matrix that a slot changes, by name and in the factors' order."""


@dataclass(frozen=True, eq=False)
class LoraFactors:
    """The contents of one slot, in a form that is cheap to send to an engine's workers."""

    source: Member | np.ndarray
    """A low-rank member, whose factors a worker draws from its seed, or the values themselves."""
    only: frozenset[str] | None = None
    """The matrices to change, if not all of them."""
    down_key: str | None = None
    """Factors with the same key have the same A, as all members of one adapter do."""

    def flat(self, shapes: Shapes, lora_rank: int) -> torch.Tensor:
        """Return each matrix's two `Factors`, one after another, in float32 on the CPU."""
        source = self.source
        values = (
            flat_factors(shapes, source) if isinstance(source, Member) else torch.tensor(source)
        )
        if len(values) != lora_rank * sum(map(sum, shapes.values())):
            raise CopesError(f"these factors do not fit slots of rank {lora_rank}")
        if self.only is not None:
            for name, (left, _) in split_factors(shapes, values, lora_rank).items():
                if name not in self.only:
                    left.zero_()
        return values


@dataclass(frozen=True)
class Block:
    """The part of a checkpoint matrix that a layer's weight holds.

    Each pair is indices in the layer's features, and the checkpoint's rows or columns there.
    """

    name: str
    outputs: tuple[torch.Tensor, torch.Tensor]
    inputs: tuple[torch.Tensor, torch.Tensor]
    is_transposed: bool
    """Whether the checkpoint's rows are the layer's inputs, as GPT-2's are."""

    @cached_property
    def indices(self) -> list[list[slice | torch.Tensor]]:
        """`outputs` and `inputs`, as slices where they are runs: those copy much faster."""
        return [list(map(_as_slice, pair)) for pair in (self.outputs, self.inputs)]


@dataclass(frozen=True)
class LayerPlacement:
    """A member's change of one linear layer, as LoRA has it: `y += x @ down.T @ up`."""

    out_features: int
    in_features: int
    blocks: tuple[Block, ...]

    @classmethod
    def whole(cls, name: str, outputs: int, inputs: int) -> Self:
        """Return the placement of a layer that is the matrix `name`, as [outputs, inputs]."""
        rows, columns = torch.arange(outputs), torch.arange(inputs)
        return cls(outputs, inputs, (Block(name, (rows, rows), (columns, columns), False),))

    def write(self, factors: Mapping[str, Factors], down: torch.Tensor, up: torch.Tensor) -> None:
        """Put the factors in their places in `down` and `up`, and leave the rest as it is."""
        for index, block in enumerate(self.blocks):
            if block.name in factors:
                outputs, inputs = factors[block.name][:: -1 if block.is_transposed else 1]
                rows = slice(index * len(outputs), (index + 1) * len(outputs))
                for target, source, (to, at) in zip(
                    (up, down), (outputs, inputs), block.indices, strict=True
                ):
                    target[rows, to] = source[:, at].to(target)


def float16_balance(down: torch.Tensor) -> torch.Tensor:
    """Return the power of two by which to divide a down factor, and to multiply its up factor.

    All of sigma is in the up factor, so `x @ down.T` is far larger than the term itself. vLLM's
    kernels round that product to the model's dtype, where float16 overflows on a model's largest
    activations. Rows of norm 1 or less keep it below the norm of `x`, and the term stays the same.
    """
    largest: torch.Tensor = down.float().norm(dim=-1).max()
    return largest.clamp(min=1).log2().ceil().exp2()


def place_in_layers(
    weights: Mapping[str, torch.Tensor],
    placements: Iterable[Placement],
    shapes: Mapping[str, tuple[int, ...]],
) -> dict[str, LayerPlacement]:
    """Return a placement for each layer that holds part of a matrix in `shapes`.

    `weights` gives each layer's own memory as [out_features, in_features]. A placement that is no
    block of rows and columns is left out, and the start-up probe then names its tensor.
    """
    by_storage = defaultdict(list)
    for placement in placements:
        if len(shapes.get(placement.name, ())) == 2:
            by_storage[storage_of(placement.live)].append(placement)
    adapters = {}
    for layer, weight in weights.items():
        found = (_block(weight, p, shapes[p.name][1]) for p in by_storage[storage_of(weight)])
        if blocks := tuple(filter(None, found)):
            adapters[layer] = LayerPlacement(weight.shape[0], weight.shape[1], blocks)
    return adapters


def _as_slice(indices: torch.Tensor) -> slice | torch.Tensor:
    is_run = bool((indices.diff() == 1).all())
    return slice(int(indices[0]), int(indices[-1]) + 1) if is_run else indices


def _block(weight: torch.Tensor, placement: Placement, columns: int) -> Block | None:
    is_row_major = weight.is_contiguous()
    stored = weight if is_row_major else weight.T
    live, width = placement.live, stored.shape[1]
    start = live.storage_offset() - stored.storage_offset()
    if not stored.is_contiguous() or not 0 <= start < stored.numel():
        return None
    # Offsets in the weight and in the checkpoint, down its first column and along its first row.
    first = torch.tensor([[start], [placement.offset]])
    down, along = first, first
    for size, *strides in zip(live.shape, live.stride(), placement.strides, strict=True):
        steps = torch.tensor(strides)[:, None] * torch.arange(size)
        if strides[0] % width == 0:
            down = (down[:, :, None] + steps[:, None]).flatten(1)
        else:
            along = (along[:, :, None] + steps[:, None]).flatten(1)
    if int(along[0].max()) // width != start // width:
        return None
    for rows_are_rows in (True, False):
        on_rows, on_columns = (down, along) if rows_are_rows else (along, down)
        is_column = (on_rows[1] % columns == placement.offset % columns).all()
        if is_column and (on_columns[1] // columns == placement.offset // columns).all():
            sources = on_rows[1] // columns, on_columns[1] % columns
            slow = down[0] // width, sources[not rows_are_rows]
            fast = along[0] % width, sources[rows_are_rows]
            outputs, inputs = (slow, fast) if is_row_major else (fast, slow)
            return Block(placement.name, outputs, inputs, rows_are_rows != is_row_major)
    return None
