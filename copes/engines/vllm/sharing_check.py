"""The start-up check that members which share a prompt compute what they would without a cache."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from copes.engines.probe import MEMBER, mean_gap
from copes.engines.protocol import EngineSpec, Lora, Request
from copes.weights.lora import LoraFactors

if TYPE_CHECKING:  # It imports vLLM, and the trainer imports this file.
    from copes.engines.vllm.requests import Requests

_SCALES = tuple(0.002 * 2**doublings for doublings in range(9))
# In mean log-probability: enough to stand clear of 16-bit rounding.
_MIN_EFFECT = 0.5
# Two runs may differ by this share of a member's effect. A wrong adapter differs by all of it.
_MAX_GAP = 0.25
_MIN_CHECKED_TOKENS = 8


def check_sharing(
    spec: EngineSpec,
    block: int,
    requests: "Requests",
    write_slots: Callable[[Sequence[tuple[Lora, LoraFactors]]], None],
    drop_cache: Callable[[], None],
) -> str | None:
    """Compare shared prompts with runs that use no cache. Return what differs, or None."""
    assert spec.slots is not None
    lora_rank, names = spec.slots.lora_rank, itertools.count(-1, -1)  # An allocator's are positive.

    def load(slot: int, seed: int, scale: float) -> Lora:
        lora = Lora(next(names), slot)
        member = replace(MEMBER, seed=seed, scale=scale, rank=lora_rank)
        write_slots([(lora, LoraFactors(member))])
        return lora

    # The first block is shared, and the second holds tokens of both the reader and the member.
    # Only whole blocks are cached, so where the context has room for just one, it holds both.
    blocks = min(2, (spec.context_length - 3) // block)
    length = blocks * block + 2 if blocks > 0 else spec.context_length - 1
    if length < _MIN_CHECKED_TOKENS:
        return "the context is too short for the check"
    tokens, shared = tuple(1 + 7 * place % 61 for place in range(length)), 5 * length // 8
    for scale in _SCALES:
        reader = None if spec.layout else load(1, 1, scale)
        whole = Request(tokens, 1, lora=load(0, 2, scale))
        by_reader = requests.prompt_logprobs(replace(whole, lora=reader))
        by_member = requests.prompt_logprobs(whole)
        if (effect := mean_gap(by_reader[:shared], by_member[:shared])) >= _MIN_EFFECT:
            break
    request = replace(whole, shared_tokens=shared, shared_lora=reader)
    found = requests.prompt_logprobs(request)
    if not (gap := mean_gap(by_reader[:shared], found[:shared])) < _MAX_GAP * effect:
        return f"a member moves the shared prompt's log-probabilities by {gap:.2g}"
    if not mean_gap(by_reader[shared:], found[shared:]) > max(2 * gap, _MAX_GAP**2 * effect):
        return "a member does not act after the shared prompt"

    drop_cache()
    cold, _ = requests.next_logprobs(request)
    drop_cache()
    another, _ = requests.next_logprobs(replace(request, lora=load(0, 3, scale)))
    warm, cached = requests.next_logprobs(replace(request, lora=load(0, 2, scale)))
    drop_cache()
    # The count is exact, whereas a model that leans on its last tokens can hide a wrong block.
    if cached > shared:
        return "after another member, a member is given blocks that the other one computed"
    if not (gap := _likeliest_gap(cold, warm)) < _MAX_GAP * _likeliest_gap(cold, another):
        return f"after another member, a member's log-probabilities are off by {gap:.2g}"
    return None


def _likeliest_gap(first: Mapping[int, float], second: Mapping[int, float]) -> float:
    floor = min(second.values())
    return mean_gap([*first.values()], [second.get(token, floor) for token in first])
