"""A decode step's matrix products, bare and with the members and feedback term of `auto`."""

from collections.abc import Mapping
from typing import Any

import torch

from copes.config.feedback import RANK
from copes.kernels import feedback
from copes.kernels.lora_terms import DownRows, LoraTable
from copes.weights.trained import upper_layers

MEMBERS = 128


class DecodeStep:
    """A model's matrix products for one token of each member, fused as vLLM fuses them.

    Attention, norms and sampling are left out, so an engine's own step takes longer.
    """

    def __init__(self, shape: Mapping[str, Any], device: str, dtype: torch.dtype) -> None:
        def values(*size: int, dtype: torch.dtype = dtype) -> torch.Tensor:
            return torch.empty(size, dtype=dtype, device=device).normal_(std=0.02)

        hidden, wide, head = shape["hidden_size"], shape["intermediate_size"], shape["head_dim"]
        queries, keys = head * shape["num_attention_heads"], head * shape["num_key_value_heads"]
        block = [
            (hidden, {"q": queries, "k": keys, "v": keys}),
            (queries, {"o": hidden}),
            (hidden, {"gate": wide, "up": wide}),
            (wide, {"down": hidden}),
        ]
        layers = [
            (inputs, {f"layers.{depth}.{part}_proj.weight": width for part, width in parts.items()})
            for depth in range(shape["num_hidden_layers"])
            for inputs, parts in block
        ]
        adapted = upper_layers([name for _, parts in layers for name in parts], for_adapter=True)
        down_rows = DownRows(MEMBERS, torch.device(device))
        down_rows.rows.zero_()  # An adapter's members share their A.
        self._slots = torch.arange(MEMBERS, dtype=torch.int32, device=device)
        self._layers: list[tuple[torch.Tensor, torch.Tensor, LoraTable | None]] = []
        for inputs, parts in layers:
            table = None
            if adapted.intersection(parts):
                table = LoraTable(down_rows, 1, inputs, list(parts.values()), dtype)
                table.use_ranks([int(name in adapted) for name in parts])
            weight = values(sum(parts.values()), inputs)
            self._layers.append((values(MEMBERS, inputs), weight, table))
        self._head = values(shape["vocab_size"], hidden)
        self._term = (
            values(RANK, wide, dtype=torch.float32),
            values(hidden, RANK, dtype=torch.float32),
        )
        self._kept = values(MEMBERS, wide), values(MEMBERS, hidden)
        self._residual = values(MEMBERS, hidden)

    def bare(self) -> None:
        for x, weight, _ in self._layers:
            y = x @ weight.T
        torch.mm(y, self._head.T)

    def trained(self) -> None:
        for x, weight, table in self._layers:
            y = x @ weight.T
            if table:
                table.add(y, x, self._slots)
        y = feedback.with_term(y, x, *self._term, *self._kept)
        feedback.keep_rows(self._residual, y, y)
        torch.mm(y, self._head.T)
