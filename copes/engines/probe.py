"""The start-up check that an engine's outputs follow the weights that the trainer writes."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from copes.engines.protocol import EngineError, LoraEngine, SlotSpec, WeightEngine, check_finite
from copes.engines.slots import SlotAllocator
from copes.errors import UserError
from copes.strategy import Member
from copes.weights.lora import LoraFactors

# Low ids are in every vocabulary.
TOKENS = tuple(range(1, 17))
# Large enough that no dtype rounds it away, whatever the run's own sigma.
MEMBER = Member(step=0, index=0, seed=1, subspace=0, subspaces=1, partition_seed=0, scale=0.02)
# Some GPU kernels sum in no fixed order, so restored logits need only be this much nearer.
MAX_RESTORE_ERROR = 0.01
# One matrix alone has to show through the rounding of all the later layers.
SCALE_FOR_ONE_TENSOR = 0.25
# The second token is the first whose attention has a choice, and the third is what it predicts.
MIN_PROBE_TOKENS = 3
MAX_NAMED_TENSORS = 8


def probe(engine: WeightEngine) -> None:
    """Raise unless a perturbation moves the logits and restore brings them back."""
    tokens = TOKENS[: engine.context_length - 1]
    before = engine.logprobs(tokens)
    check_finite(before)
    engine.perturb(MEMBER)
    moved = distance(before, engine.logprobs(tokens))
    engine.restore()
    left = distance(before, engine.logprobs(tokens))
    if moved == 0:
        raise EngineError(
            f"a perturbation does not move the logits ({engine.description}): "
            "widen include and exclude, or use the other engine"
        )
    if left == math.inf or left > MAX_RESTORE_ERROR * moved:
        raise EngineError(
            f"restoring the weights leaves the log-probabilities off by {left:.3g} "
            f"({engine.description}): use the other engine"
        )


def probe_slots(engine: LoraEngine, spec: SlotSpec, matrices: Iterable[str]) -> None:
    """Raise unless factors for each trained matrix, alone in a slot, move the logits."""
    slots, tensors = SlotAllocator(engine, spec.count), list(matrices)
    member = replace(MEMBER, rank=spec.lora_rank, scale=SCALE_FOR_ONE_TENSOR)
    for length in (MIN_PROBE_TOKENS, len(TOKENS)):  # Few tensors need the longer, costlier try.
        tokens = TOKENS[: min(length, engine.context_length - 1)]
        subsets = [(), (), *([name] for name in tensors)]
        factors = [LoraFactors(member, frozenset(subset)) for subset in subsets]
        base, again, *rows = slots.logprobs(tokens, factors)
        check_finite(base)
        noise = 2 * distance(base, again)
        pairs = zip(tensors, rows, strict=True)
        if not (tensors := [name for name, row in pairs if distance(base, row) <= noise]):
            return
    raise UserError(
        f"LoRA factors for {name_some(tensors)} do not move the logits "
        f"({engine.description}): leave them out with weights.exclude, or use the other engine"
    )


def name_some(names: Sequence[str]) -> str:
    more = f" and {len(names) - MAX_NAMED_TENSORS} more" if len(names) > MAX_NAMED_TENSORS else ""
    return ", ".join(names[:MAX_NAMED_TENSORS]) + more


def distance(first: list[float], second: list[float]) -> float:
    """Return the largest absolute difference, or infinity if a value is not finite."""
    gaps = [abs(one - other) for one, other in zip(first, second, strict=True)]
    return max(gaps) if all(map(math.isfinite, gaps)) else math.inf


def mean_gap(first: Sequence[float], second: Sequence[float]) -> float:
    gaps = [abs(one - other) for one, other in zip(first, second, strict=True)]
    return sum(gaps) / max(len(gaps), 1)
