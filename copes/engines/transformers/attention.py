"""Attention over many sequences packed into one row, and the KV cache whose prefixes they share."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from transformers import AttentionInterface

from copes.engines.transformers.linear import uses_cpu_kernel
from copes.kernels.cpu_ops import PagedAttention, Span, is_supported, torch_on_one_thread

ROOT = -1
# The slots of finished requests are dropped once they are this many, and this share of those held.
SPARE_SLOTS = 4096
SPARE_SHARE = 0.5

NAME = "copes_packed"
# Sequences that share a call also score each other's keys, in vain; more calls cost overhead.
SEQUENCES_PER_CALL = 16
# A mask with more entries than this is at most twice what its sequences need alone.
SMALL_MASK = 2**21
LAYER_TYPES = {"full_attention", "sliding_attention"}
UNSUPPORTED = ("softcap", "s_aux", "position_bias")


class TokenCache:
    def __init__(self) -> None:
        self.used = 0
        self._children: dict[tuple[int, int, int], int] = {}
        # For each layer its keys and its values, each [heads, slots, head size].
        self._layers: dict[int, list[torch.Tensor]] = {}
        self._parked: dict[int, list[int]] = {}
        """The slots of each episode that is between two turns."""
        self._limit = SPARE_SLOTS

    def park(self, episode: int, slots: list[int]) -> None:
        """Keep these slots for an episode's next turn. Episode 0 has none."""
        if episode:
            self._parked[episode] = slots

    def unpark(self, episode: int) -> None:
        self._parked.pop(episode, None)

    @property
    def is_full(self) -> bool:
        return self.used > self._limit

    def expire(self) -> None:
        """Count as full, so that the next requests keep what they share and the rest is dropped."""
        self._limit = 0

    def clear(self) -> None:
        self._parked.clear()
        self.compact([])

    def match(self, parent: int, tokens: Iterable[int], loras: Iterable[int]) -> list[int]:
        """Return the slots of as many of `tokens` as the same LoRAs computed after `parent`."""
        slots, find = [], self._children.get
        for token, lora in zip(tokens, loras, strict=False):
            if (slot := find((parent, token, lora))) is None:
                break
            slots.append(parent := slot)
        return slots

    def allot(self, parent: int, token: int, lora: int) -> int:
        self._children.setdefault((parent, token, lora), self.used)
        self.used += 1
        return self.used - 1

    @contextmanager
    def scratch(self, count: int) -> Iterator[range]:
        """Lend slots for one pass, whose keys and values nothing will read again."""
        self.used += count
        try:
            yield range(self.used - count, self.used)
        finally:
            self.used -= count

    def write(self, layer: int, *fresh: torch.Tensor) -> list[torch.Tensor]:
        """Store the slots allotted last; return the layer's keys and values."""
        if layer not in self._layers:
            self._layers[layer] = [part[:, :0] for part in fresh]
        pools = self._layers[layer]
        for index, part in enumerate(fresh):
            heads, count, size = part.shape
            start = self.used - count
            if pools[index].shape[1] < self.used:
                larger = part.new_empty(heads, self.used * 3 // 2, size)
                larger[:, :start] = pools[index][:, :start]
                pools[index] = larger
            pools[index][:, start : self.used] = part
        return pools

    def compact(self, running: Sequence[list[int]]) -> None:
        """Drop every slot that is neither parked nor in these lists, and renumber them in place."""
        held = [*running, *self._parked.values()]
        kept = sorted(set().union(*held))
        moved = {old: new for new, old in enumerate(kept)} | {ROOT: ROOT}
        self._children = {
            (moved[parent], token, lora): moved[slot]
            for (parent, token, lora), slot in self._children.items()
            if slot in moved and parent in moved
        }
        self.used = len(kept)
        if kept:
            for pools in self._layers.values():
                for pool in pools:
                    pool[:, : self.used] = pool[:, kept]
        for slots in held:
            slots[:] = map(moved.__getitem__, slots)
        self._limit = int((1 + SPARE_SHARE) * self.used) + SPARE_SLOTS


class UnsupportedAttention(Exception):
    """The model's attention does more than this one can."""


@dataclass(frozen=True)
class _Call:
    rows: slice
    slots: slice | torch.Tensor
    mask: torch.Tensor


class _MaskedAttention:
    """What `PagedAttention` computes, by torch: for any dtype and device, with dense masks."""

    def __init__(self, spans: Sequence[Span], group: int, dtype: torch.dtype, device: torch.device):
        """Each key head serves `group` query heads."""
        self._spans, self._group, self._dtype, self._device = spans, group, dtype, device
        self._calls: dict[int | None, list[_Call]] = {}

    def __call__(
        self,
        queries: torch.Tensor,
        keys: torch.Tensor,
        values: torch.Tensor,
        scale: float | None,
        window: int | None = None,
    ) -> torch.Tensor:
        if window not in self._calls:
            self._calls[window] = list(self._plan(window))
        # The query heads of a group become rows of one head, which then reads its keys once.
        grouped = queries.unflatten(0, (-1, self._group))
        parts = [
            torch.nn.functional.scaled_dot_product_attention(
                grouped[None, :, :, call.rows].flatten(2, 3),
                keys[None, :, call.slots],
                values[None, :, call.slots],
                attn_mask=call.mask,
                scale=scale,
            )
            .reshape(len(queries), -1, values.shape[2])
            .transpose(0, 1)
            for call in self._calls[window]
        ]
        return torch.cat(parts)

    def _plan(self, window: int | None) -> Iterator[_Call]:
        first_row = 0
        for part, columns in _parts(self._spans, window):
            # Masking a few more slots is cheaper than gathering the needed ones in every layer.
            dense = 2 * len(columns) > columns[-1]
            if dense:
                columns = np.arange(columns[-1] + 1)
            masks = []
            for slots, count in part:
                mask = np.zeros((count, len(columns)), dtype=bool)
                visible = np.tri(count, len(slots), len(slots) - count, dtype=bool)
                if window is not None:
                    visible &= ~np.tri(count, len(slots), len(slots) - count - window, dtype=bool)
                mask[:, np.searchsorted(columns, slots)] = visible
                masks.append(mask)
            seen = torch.from_numpy(np.concatenate(masks)).to(self._device)
            # torch would convert a boolean mask in every layer.
            bias = torch.full_like(seen, -torch.inf, dtype=self._dtype).masked_fill_(seen, 0)
            wanted = slice(len(columns)) if dense else torch.from_numpy(columns).to(self._device)
            rows = slice(first_row, first_row + len(seen))
            yield _Call(rows, wanted, bias.repeat(self._group, 1))
            first_row = rows.stop


def _parts(spans: Sequence[Span], window: int | None) -> Iterator[tuple[list[Any], np.ndarray]]:
    """Yield the spans that share a call, each cut to its rows' windows, and all their slots."""
    part: list[tuple[np.ndarray, int]] = []
    columns, rows, needed = np.empty(0, dtype=np.int64), 0, 0
    for all_slots, count in spans:
        slots = np.asarray(all_slots[-(count + window - 1) :] if window else all_slots)
        merged = np.union1d(columns, slots)
        rows, needed = rows + count, needed + count * len(slots)
        if len(part) == SEQUENCES_PER_CALL or rows * len(merged) > max(2 * needed, SMALL_MASK):
            yield part, columns
            part, merged, rows, needed = [], np.sort(slots), count, count * len(slots)
        part.append((slots, count))
        columns = merged
    yield part, columns


class Packing:
    """Which slots each row of one forward pass may look at."""

    def __init__(self, cache: TokenCache, spans: Sequence[Span], device: torch.device) -> None:
        """A span is a sequence's slots, and how many of the last of them are rows of this pass."""
        self.cache = cache
        self.layers: list[int] = []
        self._spans = spans
        self._device = device
        self._paged: PagedAttention | None = None
        self._masked: dict[tuple[int, torch.dtype], _MaskedAttention] = {}

    def attention_for(
        self, queries: torch.Tensor, keys: torch.Tensor, values: torch.Tensor
    ) -> PagedAttention | _MaskedAttention:
        """Return the attention that suits these tensors. Layers that are alike share one."""
        if is_supported(queries, keys, values):
            self._paged = self._paged or PagedAttention(self._spans)
            return self._paged
        kind = len(queries) // len(keys), queries.dtype
        if kind not in self._masked:
            self._masked[kind] = _MaskedAttention(self._spans, *kind, self._device)
        return self._masked[kind]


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
    window = _window(module, options.get("sliding_window"))
    packing.layers.append(module.layer_idx)
    # The kernel needs neither masks nor gathered keys, which is worth a cache in float32.
    queries, *fresh = (x[0].float() if x.is_cpu else x[0] for x in (query, key, value))
    keys, values = packing.cache.write(module.layer_idx, *fresh)
    attend = packing.attention_for(queries, keys, values)
    return attend(queries, keys, values, scaling, window)[None].to(query.dtype), None


def _window(module: Any, given: int | None) -> int | None:
    """Return the window that the layer passes, if it is the one that its mask would have."""
    window = getattr(module.config, "sliding_window", None)
    if kinds := getattr(module.config, "layer_types", None):
        window = window if kinds[module.layer_idx] == "sliding_attention" else None
    if given != window:
        raise UnsupportedAttention
    return given


AttentionInterface.register(NAME, _attend)


@contextmanager
def packed_attention(model: Any) -> Iterator[None]:
    """Use our attention within the block, and leave the model as it was for other callers."""
    config = model.config.get_text_config()
    before = config._attn_implementation
    config._attn_implementation = NAME
    try:
        with torch_on_one_thread() if uses_cpu_kernel(model) else nullcontext():
            yield
    finally:
        config._attn_implementation = before
