"""Whether the trained tensors can be written in place, must be reloaded, or are out of reach."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from copes.engines.spec import EngineSpec
from copes.errors import UserError
from copes.weights.tracing import Parts, unreached


@dataclass(frozen=True)
class WeightCoverage:
    """What one rank does with the trained tensors."""

    loaded: frozenset[str]
    """Those that vLLM's loader reads at all."""
    held: Parts
    """What lies unchanged in its parameters."""
    obstacle: str | None
    """Why writing there would not be enough."""
    copied: frozenset[str] = frozenset()
    """Those of which a layer made a copy as it ran, which neither a write nor a reload reaches."""


def reload_reason(spec: EngineSpec, ranks: Sequence[WeightCoverage]) -> str | None:
    """Why weights have to go through vLLM's reload; None if they can be written in place."""
    loaded = {name for rank in ranks for name in rank.loaded}
    if lost := [tensor.name for tensor in spec.layout if tensor.name not in loaded]:
        raise UserError(
            f"vLLM does not load {lost[0]} of {spec.model}, so it cannot be trained "
            f"({len(lost)} such tensors): leave them out with weights.exclude"
        )
    if copied := sorted(name for rank in ranks for name in rank.copied):
        raise UserError(
            f"vLLM computes with a copy of {copied[0]} that it never renews, so it cannot be "
            f"trained ({len(set(copied))} such tensors): leave them out with weights.exclude"
        )
    if obstacle := next((rank.obstacle for rank in ranks if rank.obstacle), None):
        return obstacle
    held: Parts = defaultdict(set)
    for rank in ranks:
        for name, parts in rank.held.items():
            held[name] |= parts
    partial = unreached(spec.layout, held)
    return f"vLLM converts {partial[0]}" if partial else None
