"""Keys and values of many sequences in one pool, one slot a token, with shared prefixes."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import torch

ROOT = -1


class TokenCache:
    def __init__(self) -> None:
        self.used = 0
        self._children: dict[tuple[int, int, int], int] = {}
        # For each layer its keys and its values, each [heads, slots, head size].
        self._layers: dict[int, list[torch.Tensor]] = {}

    def match(self, parent: int, tokens: Iterable[int], owners: Iterable[int]) -> list[int]:
        """Return the slots of as many of `tokens` as their owners computed after `parent`."""
        slots, find = [], self._children.get
        for token, owner in zip(tokens, owners, strict=False):
            if (slot := find((parent, token, owner))) is None:
                break
            slots.append(parent := slot)
        return slots

    def allot(self, parent: int, token: int, owner: int) -> int:
        self._children.setdefault((parent, token, owner), self.used)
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

    def keep_only(self, slots: Iterable[int]) -> dict[int, int]:
        """Drop every other slot; return where each kept one went."""
        kept = sorted(set(slots))
        moved = {old: new for new, old in enumerate(kept)} | {ROOT: ROOT}
        self._children = {
            (moved[parent], token, owner): moved[slot]
            for (parent, token, owner), slot in self._children.items()
            if slot in moved and parent in moved
        }
        self.used = len(kept)
        if kept:
            for pools in self._layers.values():
                for pool in pools:
                    pool[:, : self.used] = pool[:, kept]
        return moved
