"""Adds each token's own low-rank term to a linear layer's output.

A token gathers the factors of its slot, so the work grows with the tokens and not with the number
of slots. Both engines use this: the CPU runs it in the extension, and a GPU in Triton.
"""

import itertools
from collections.abc import Sequence

import torch

from copes.errors import CopesError
from copes.kernels.extension import cpu_path, native

NO_SLOT = -1
"""The slot of a token that gets no term."""


class DownRows:
    """For each slot, the first slot that has the same down factors.

    All members of an adapter have one A. Reading it from one row makes their first product a small
    dense one, whose matrix stays in the cache.
    """

    def __init__(self, slots: int, device: torch.device) -> None:
        self.rows = torch.arange(slots, dtype=torch.int32, device=device)
        self._keys: list[str | None] = [None] * slots

    def note(self, slot: int, key: str | None) -> None:
        """Record what was written to a slot. Equal keys mean equal factors; None equals nothing."""
        if self._keys[slot] == key:
            return
        self._keys[slot] = key
        first: dict[str, int] = {}
        rows = [first.setdefault(each, row) if each else row for row, each in enumerate(self._keys)]
        self.rows.copy_(torch.tensor(rows, dtype=torch.int32))


class LoraTable:
    """One layer's factors for every slot, at addresses that never change, as CUDA graphs need.

    A fused layer has several parts, such as the queries, keys and values. Each part has factors of
    its own, and they give the next `widths[part]` outputs.
    """

    def __init__(
        self,
        down_rows: DownRows,
        lora_rank: int,
        inputs: int,
        widths: Sequence[int],
        dtype: torch.dtype,
    ) -> None:
        self.down_rows, self.widths = down_rows.rows, list(widths)
        slots, device = len(self.down_rows), self.down_rows.device
        # The CPU's kernel computes in float32 alone.
        dtype = torch.float32 if device.type == "cpu" else dtype
        self.down = torch.zeros(slots, len(widths), lora_rank, inputs, dtype=dtype, device=device)
        self.up = torch.zeros(slots, lora_rank, sum(widths), dtype=dtype, device=device)
        starts = itertools.accumulate(widths, initial=0)
        parts = [(start, width, lora_rank) for start, width in zip(starts, widths, strict=False)]
        self.parts = torch.tensor(parts, dtype=torch.int32, device=device)
        """Each part's first output, its number of outputs, and how many of its ranks are in use."""

    def factors(self) -> list[tuple[torch.Tensor, torch.Tensor]]:
        """Return views of each part's factors: [slots, rank, inputs] and [slots, rank, width]."""
        return list(zip(self.down.unbind(1), self.up.split(self.widths, dim=2), strict=True))

    def use_ranks(self, ranks: Sequence[int]) -> None:
        """Read only so many ranks of each part from now on. A part with none costs nothing."""
        self.parts[:, 2] = torch.tensor(ranks, dtype=torch.int32)

    def add(self, y: torch.Tensor, x: torch.Tensor, token_slots: torch.Tensor) -> None:
        """Compute `y[t] += x[t] @ down[slot].T @ up[slot]` in place, with `slot = token_slots[t]`.

        `y` is [tokens, outputs], `x` is [tokens, inputs], and `token_slots` is int32 and may be
        longer. Sums are taken in float32, so float16 activations cannot overflow between the two
        products. The last bits vary among devices.
        """
        add = torch.ops.copes.add_lora_terms if torch.compiler.is_compiling() else _add_terms
        add(y, x, self.down, self.up, self.parts, token_slots, self.down_rows, self.widths)

    def reference(self, x: torch.Tensor, slots: torch.Tensor | list[int]) -> torch.Tensor:
        """Return the terms as torch computes them in the dtype of `x`, to check the kernel by."""
        terms = [
            torch.einsum("ti,tri,tro->to", x, down[slots].to(x.dtype), up[slots].to(x.dtype))
            for down, up in self.factors()
        ]
        return torch.cat(terms, dim=1)


def _add_terms(
    y: torch.Tensor,
    x: torch.Tensor,
    down: torch.Tensor,
    up: torch.Tensor,
    parts: torch.Tensor,
    token_slots: torch.Tensor,
    down_rows: torch.Tensor,
    widths: list[int],
) -> None:
    (slots, count, rank, inputs), outputs, tokens = down.shape, up.shape[2], len(y)
    if (y.shape, x.shape) != ((tokens, outputs), (tokens, inputs)) or len(token_slots) < tokens:
        raise CopesError(
            f"outputs {list(y.shape)}, inputs {list(x.shape)} and {len(token_slots)} slots do not "
            f"fit a layer from {inputs} to {outputs} features"
        )
    if token_slots.dtype is not torch.int32 or not y.device == x.device == token_slots.device:
        raise CopesError("the tokens' slots must be int32, and on the device of the activations")
    if not tokens:
        return
    token_slots = token_slots.contiguous()
    if y.is_cpu:
        sums, x = y.float().contiguous(), x.float().contiguous()
        tensors = sums, x, down, up, parts, token_slots, down_rows
        sizes = tokens, inputs, outputs, count, rank, slots
        if not native().add_lora_terms(*map(torch.Tensor.data_ptr, tensors), *sizes, cpu_path()):
            raise IndexError(f"a token's slot is not among the {slots} slots")
    else:
        from copes.kernels.lora_triton import launch  # Triton comes only with torch for GPUs.

        sums = y if y.stride(1) == 1 else y.contiguous()
        x = x if x.stride(1) == 1 else x.contiguous()
        launch(sums, x, down, up, parts, token_slots, down_rows, tuple(widths))
    if sums is not y:
        y.copy_(sums)


# As an operator of torch's, the kernel is one node of a compiled graph. This way of registering
# costs a few microseconds a call, where `torch.library.custom_op` costs tens.
_LIBRARY = torch.library.Library("copes", "FRAGMENT")
_LIBRARY.define(
    "add_lora_terms(Tensor(a!) y, Tensor x, Tensor down, Tensor up, Tensor parts, "
    "Tensor token_slots, Tensor down_rows, int[] widths) -> ()"
)
_LIBRARY.impl("add_lora_terms", _add_terms, "CompositeExplicitAutograd")
torch.library.register_fake("copes::add_lora_terms", lambda *arguments: None, lib=_LIBRARY)
