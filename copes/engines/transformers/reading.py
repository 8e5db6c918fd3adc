"""Arranges passages into forward passes that compute a shared prefix once, in bounded memory."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from itertools import pairwise, repeat
from typing import Any

import torch

from copes.engines.transformers.attention import ROOT, Packing, TokenCache, packed_attention
from copes.engines.transformers.packed import MAX_NUM_BATCHED_TOKENS, forward
from copes.engines.transformers.padded import COHORT_SIZE, cache_name, empty_cache, select_rows
from copes.engines.transformers.tap import Recording, Targets
from copes.kernels.cpu_ops import Span
from copes.weights.reading import Passage

# In padded batches, a prefix gets passes of its own only if that saves this many tokens.
MIN_SAVED_TOKENS = 128


@dataclass
class _Branch:
    """A passage's tokens, of which the first `shared` are also those of the branch before it."""

    tokens: tuple[int, ...]
    shared: int
    wanted: dict[int, Targets] = field(default_factory=dict)
    """By the index of the token that predicts them, which is never a shared one."""


def _branches(passages: Sequence[Passage]) -> list[_Branch]:
    """Return the passages as a prefix tree in depth-first order, so that no prefix comes twice."""
    texts, row = [], 0
    for tokens, positions in passages:
        if positions:
            texts.append((tuple(tokens[: positions[-1]]), row, tokens, positions))
        row += len(positions)
    branches: list[_Branch] = []
    owners: list[_Branch] = []
    for text, first_row, tokens, positions in sorted(texts):
        before = branches[-1].tokens if branches else ()
        pairs = enumerate(zip(before, text, strict=False))
        shared = next((at for at, (one, other) in pairs if one != other), len(before))
        if shared < len(text):
            branches.append(_Branch(text, shared))
            owners[shared:] = repeat(branches[-1], len(text) - shared)
        for row, at in enumerate(positions, first_row):
            owners[at - 1].wanted.setdefault(at - 1, []).append((row, tokens[at]))
    return branches


@torch.inference_mode()
def read_packed(model: Any, recording: Recording, cache: TokenCache, reuse: bool) -> None:
    """Read in passes of a serving batch's size. With `reuse`, take what the cache holds."""
    tokens: list[int] = []
    positions: list[int] = []
    spans: list[Span] = []
    wanted: dict[int, Targets] = {}
    slots: list[int] = []

    def run() -> None:
        # The block keeps torch to one thread beside the CPU kernel, for the logits too.
        with packed_attention(model), recording.forward_pass(len(tokens), wanted):
            forward(model, Packing(cache, spans, model.device), tokens, positions, [])
        for each in (tokens, positions, spans, wanted):
            each.clear()
        if cache.is_full:
            cache.compact([slots])

    for branch in _branches(recording.passages):
        # A slot allotted earlier in this pass counts: each layer writes all rows before it reads.
        del slots[branch.shared :]
        if reuse:
            own = branch.tokens[branch.shared :]
            slots += cache.match(slots[-1] if slots else ROOT, own, repeat(recording.lora))
        # Of the cached tokens, such as a game's observations, only the wanted are computed again.
        needed = sorted(branch.wanted.keys() | range(len(slots), len(branch.tokens)))
        seen: list[int] = []
        for index in needed:
            token = branch.tokens[index]
            if not spans or len(seen) != index or not seen:
                seen = slots[:index]
                spans.append((seen, 0))
            seen.append(cache.allot(slots[index - 1] if index else ROOT, token, recording.lora))
            spans[-1] = seen, spans[-1][1] + 1
            if index == len(slots):
                slots.append(seen[-1])
            if index in branch.wanted:
                wanted[len(tokens)] = branch.wanted[index]
            tokens.append(token)
            positions.append(index)
            if len(tokens) == MAX_NUM_BATCHED_TOKENS:
                run()
    if tokens:
        run()


@torch.inference_mode()
def read_padded(model: Any, recording: Recording, takes_pieces: bool) -> None:
    """Read on the model's own cache. Unless it `takes_pieces`, read whole passages, as it serves.

    Rows are padded on the right, where causality hides the padding.
    """
    name = cache_name(model.__class__)

    def advance(batch: Sequence[_Branch], start: int, stop: int, cache: Any) -> Any:
        """Compute the branches' tokens from start to stop, after a cache of one sequence."""
        if cache is not None:
            cache = deepcopy(cache)
            select_rows(cache, torch.zeros(len(batch), dtype=torch.long, device=model.device))
        elif takes_pieces:
            cache = empty_cache(model)
        size = MAX_NUM_BATCHED_TOKENS if takes_pieces else stop
        for first in range(start, stop, size):
            piece = range(first, min(first + size, stop))
            rows = [each.tokens[first : piece.stop] for each in batch]
            padded = [(*row, *repeat(0, len(piece) - len(row))) for row in rows]
            ids = torch.tensor(padded, device=model.device)
            wanted = {
                row * len(piece) + index - first: targets
                for row, branch in enumerate(batch)
                for index, targets in branch.wanted.items()
                if index in piece
            }
            with recording.forward_pass(ids.numel(), wanted):
                result = model(
                    input_ids=ids,
                    position_ids=ids.new_tensor([piece] * len(batch)),
                    use_cache=takes_pieces,
                    logits_to_keep=1,
                    **{name: cache},
                )
            cache = getattr(result, name) if takes_pieces else None
        return cache

    # Each entry has branches that are alike up to `start`, and a cache of their first `cached`.
    waiting: list[tuple[list[_Branch], int, int, Any]] = [
        (_branches(recording.passages), 0, 0, None)
    ]
    while waiting:
        branches, start, cached, cache = waiting.pop()
        if cached < start:
            cache = advance(branches[:1], cached, start, cache)
        cuts = [at for at, each in enumerate(branches) if at == 0 or each.shared == start]
        rest: list[_Branch] = []
        for group in (branches[at:to] for at, to in pairwise([*cuts, len(branches)])):
            shared = [each.shared for each in group[1:]]
            saved = sum(shared) - start * len(shared)
            # The first prefix is always shared, so that the start-up check takes this way too.
            if takes_pieces and saved >= (MIN_SAVED_TOKENS if start else 1):
                waiting.append((group, min(shared), start, cache))
            else:
                rest += (each for each in group if len(each.tokens) > start)
        rest.sort(key=lambda each: -len(each.tokens))
        while rest:
            stop = len(rest[0].tokens)
            count = min(max(MAX_NUM_BATCHED_TOKENS // (stop - start), 1), COHORT_SIZE)
            advance(rest[:count], start, stop, cache)
            del rest[:count]
