"""Continuous batching with a prefix cache and exact speculative decoding."""

import inspect
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import torch

from copes.engines.transformers.attention import (
    LAYER_TYPES,
    ROOT,
    Packing,
    TokenCache,
    UnsupportedAttention,
    packed_attention,
)
from copes.engines.transformers.drafts import DRAFT_ROWS, MAX_DRAFT_TOKENS, Drafts, echo
from copes.engines.transformers.output import Output, choose_tokens
from copes.engines.transformers.slots import BASE, LoraTables, lora_names

RUNNING_SEQUENCES = 128
MAX_NUM_BATCHED_TOKENS = 1024


@dataclass
class _Sequence:
    output: Output
    tokens: list[int]
    kv_slots: list[int] = field(default_factory=list)
    """KV-cache slots of the tokens that have been computed, or will be after this pass."""
    draft: tuple[int, ...] = ()

    @property
    def last_kv_slot(self) -> int:
        return self.kv_slots[-1] if self.kv_slots else ROOT

    def ending(self) -> tuple[int, ...]:
        """Return what decides the next logits: the last token, its LoRA and the slot before it."""
        last = len(self.tokens) - 1
        names = lora_names(self.output.request, last, last + 1)
        return self.kv_slots[last - 1] if last else ROOT, self.tokens[last], *names


class PackedBatch:
    max_running = RUNNING_SEQUENCES

    def __init__(self, model: Any, loras: LoraTables, prefix_cache: bool, drafts: bool) -> None:
        self._model = model
        self._loras = loras
        self._prefix_cache = prefix_cache
        self._drafts = Drafts() if drafts else None
        self.cache = TokenCache()
        self._sequences: list[_Sequence] = []

    @classmethod
    def suits(cls, model: Any) -> bool:
        """Return whether tokens interact only through causal attention, windowed or not."""
        config = model.config.get_text_config()
        kinds = set(getattr(config, "layer_types", None) or ["full_attention"])
        if not model.is_backend_compatible() or not kinds <= LAYER_TYPES:
            return False
        # A model that lacks this parameter takes the keyword, and gives every row's logits.
        if "logits_to_keep" not in inspect.signature(model.forward).parameters:
            return False
        cache = TokenCache()
        packing = Packing(cache, [([cache.allot(ROOT, 0, BASE)], 1)], model.device)
        try:
            forward(model, packing, [0], [0], [0])
        except UnsupportedAttention:
            return False
        return packing.layers == list(range(config.num_hidden_layers))

    def add(self, output: Output) -> None:
        self._sequences.append(_Sequence(output, list(output.request.tokens)))

    @torch.inference_mode()
    def clear(self) -> None:
        self._sequences.clear()
        self.cache.clear()

    def forget_drafts(self) -> None:
        self._drafts = self._drafts and Drafts()

    @torch.inference_mode()
    def step(self) -> list[Output]:
        running = self._sequences[:RUNNING_SEQUENCES]
        if not running:
            return []
        if self.cache.is_full:
            # A request that has just come may share a prompt with one that has finished.
            for sequence in running if self._prefix_cache else ():
                self._reuse(sequence)
            self.cache.compact([sequence.kv_slots for sequence in self._sequences])
        draft_limit = DRAFT_ROWS.get(self._model.device.type, 0) // len(running)
        tokens: list[int] = []
        positions: list[int] = []
        names: list[int] = []
        scored_rows: list[int] = []
        spans, scored = [], []
        # For each of the scored sequences' choices, which of the scored rows has its logits.
        sources: list[int] = []
        twins: dict[tuple[int, ...], tuple[_Sequence, int]] = {}
        for sequence in running:
            if len(tokens) >= MAX_NUM_BATCHED_TOKENS:
                break
            if self._prefix_cache:
                self._reuse(sequence)
            # Samples of one problem often write the same text, which is then computed once.
            lacks_one_token = len(sequence.kv_slots) == len(sequence.tokens) - 1
            if lacks_one_token and (twin := twins.get(sequence.ending())):
                sequence.kv_slots.append(twin[0].last_kv_slot)
                sequence.draft = ()
                scored.append(sequence)
                sources.append(twin[1])
                continue
            fresh = self._extend(sequence, MAX_NUM_BATCHED_TOKENS - len(tokens), draft_limit)
            tokens += fresh
            start, stop = len(sequence.kv_slots) - len(fresh), len(sequence.kv_slots)
            positions += range(start, stop)
            names += lora_names(sequence.output.request, start, stop)
            spans.append((sequence.kv_slots, len(fresh)))
            if len(sequence.kv_slots) >= len(sequence.tokens):
                if self._prefix_cache and not sequence.draft:
                    twins[sequence.ending()] = sequence, len(scored_rows)
                scored.append(sequence)
                sources += range(len(scored_rows), len(scored_rows) + 1 + len(sequence.draft))
                scored_rows += range(len(tokens) - 1 - len(sequence.draft), len(tokens))
        packing = Packing(self.cache, spans, self._model.device)
        with self._loras.active_loras(names):
            logits = forward(self._model, packing, tokens, positions, scored_rows)
        outputs = [each.output for each in scored for _ in range(1 + len(each.draft))]
        has_twins = len(sources) > len(scored_rows)
        chosen = iter(choose_tokens(outputs, logits[sources] if has_twins else logits))
        for sequence in scored:
            self._accept(sequence, list(islice(chosen, 1 + len(sequence.draft))))
        self._sequences = [each for each in self._sequences if each.output.finish is None]
        return [sequence.output for sequence in scored if sequence.output.finish is not None]

    def _extend(self, sequence: _Sequence, room: int, draft_limit: int) -> list[int]:
        """Give slots to the sequence's next tokens; return those that have to be computed."""
        start = len(sequence.kv_slots)
        fresh = sequence.tokens[start : start + room]
        request, written = sequence.output.request, sequence.output.tokens
        sequence.draft = ()
        if self._drafts and sequence.output.is_plain and start + room >= len(sequence.tokens):
            limit = min(MAX_DRAFT_TOKENS, draft_limit, request.max_tokens - len(written))
            guess = self._drafts.propose(request.tokens, written, limit)
            # What follows a draft's last token is not guessed, so that token needs no row.
            sequence.draft = (guess or echo(sequence.tokens, limit))[:-1]
            fresh += sequence.draft
        names = lora_names(request, start, start + len(fresh))
        for token, name in zip(fresh, names, strict=True):
            sequence.kv_slots.append(self.cache.allot(sequence.last_kv_slot, token, name))
        return fresh

    def _reuse(self, sequence: _Sequence) -> None:
        """Take the cached slots of the sequence's next tokens, if its own member computed them."""
        # A slot allotted earlier in this pass counts: each layer writes all rows before it reads.
        # The last token is always computed, for its logits.
        start, stop = len(sequence.kv_slots), len(sequence.tokens) - 1
        names = lora_names(sequence.output.request, start, stop)
        sequence.kv_slots += self.cache.match(
            sequence.last_kv_slot, sequence.tokens[start:stop], names
        )
        sequence.output.reused_tokens += len(sequence.kv_slots) - start

    def _accept(self, sequence: _Sequence, chosen: list[int]) -> None:
        """Take the model's own tokens for as long as the draft foresaw them."""
        output = sequence.output
        for token, guess in zip(chosen, (*sequence.draft, None), strict=True):
            output.add(token)
            sequence.tokens.append(token)
            if token != guess or output.finish is not None:
                break
        del sequence.kv_slots[len(sequence.tokens) - 1 :]
        if self._prefix_cache and output.finish is not None:
            self.cache.park(output.request.episode, sequence.kv_slots)
        if self._drafts and output.finish is not None and output.request.temperature == 0:
            self._drafts.remember(output.request.tokens, output.tokens)


@torch.inference_mode()
def forward(
    model: Any, packing: Packing, tokens: list[int], positions: list[int], rows: list[int]
) -> torch.Tensor:
    with packed_attention(model):
        logits: torch.Tensor = model(
            input_ids=torch.tensor([tokens], device=model.device),
            position_ids=torch.tensor([positions], device=model.device),
            logits_to_keep=torch.tensor(rows, dtype=torch.long, device=model.device),
            use_cache=False,
            packing=packing,
        ).logits
    return logits[0]
