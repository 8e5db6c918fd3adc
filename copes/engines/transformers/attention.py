"""Attention for tokens of many sequences that are packed into one row, with no padding."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from transformers import AttentionInterface

from copes.engines.transformers.cache import TokenCache

NAME = "copes_packed"
# Sequences that share a call also score each other's keys, in vain; more calls cost overhead.
SEQUENCES_A_CALL = 16
UNSUPPORTED = ("sliding_window", "softcap", "s_aux", "position_bias")


class UnsupportedAttention(Exception):
    """The model's attention does more than this one can."""


@dataclass(frozen=True)
class _Call:
    rows: slice
    slots: slice | torch.Tensor
    mask: torch.Tensor


class Packing:
    """Which slots each row of one forward pass may look at."""

    def __init__(
        self, cache: TokenCache, spans: Sequence[tuple[Sequence[int], int]], device: torch.device
    ) -> None:
        """A span is a sequence's slots, and how many of the last of them are rows of this pass."""
        self.cache = cache
        self.layers: list[int] = []
        self.calls: list[_Call] = []
        first_row = 0
        for start in range(0, len(spans), SEQUENCES_A_CALL):
            group = [(np.asarray(slots), n) for slots, n in spans[start : start + SEQUENCES_A_CALL]]
            columns = np.unique(np.concatenate([slots for slots, _ in group]))
            # Masking a few more slots is cheaper than gathering the needed ones in every layer.
            dense = 2 * len(columns) > columns[-1]
            if dense:
                columns = np.arange(columns[-1] + 1)
            masks = []
            for slots, count in group:
                mask = np.zeros((count, len(columns)), dtype=bool)
                causal = np.tri(count, len(slots), len(slots) - count, dtype=bool)
                mask[:, np.searchsorted(columns, slots)] = causal
                masks.append(mask)
            whole = torch.from_numpy(np.concatenate(masks)).to(device)
            wanted = slice(len(columns)) if dense else torch.from_numpy(columns).to(device)
            self.calls.append(_Call(slice(first_row, first_row + len(whole)), wanted, whole))
            first_row += len(whole)


def _attend(
    module: Any,
    query: torch.Tensor,
    key: torch.Tensor,
    value: torch.Tensor,
    attention_mask: torch.Tensor | None,
    scaling: float | None = None,
    packing: Packing | None = None,
    **options: Any,
) -> tuple[torch.Tensor, None]:
    if packing is None or any(options.get(name) is not None for name in UNSUPPORTED):
        raise UnsupportedAttention
    packing.layers.append(module.layer_idx)
    keys, values = packing.cache.write(module.layer_idx, key[0], value[0])
    parts = [
        torch.nn.functional.scaled_dot_product_attention(
            query[:, :, call.rows],
            keys[None, :, call.slots],
            values[None, :, call.slots],
            attn_mask=call.mask,
            scale=scaling,
            enable_gqa=query.shape[1] != key.shape[1],
        ).transpose(1, 2)
        for call in packing.calls
    ]
    return torch.cat(parts, dim=1), None


AttentionInterface.register(NAME, _attend)


@contextmanager
def packed_attention(model: Any) -> Iterator[None]:
    """For the one pass only: anyone else who calls the model finds it as it was."""
    config = model.config.get_text_config()
    before = config._attn_implementation
    config._attn_implementation = NAME
    try:
        yield
    finally:
        config._attn_implementation = before
