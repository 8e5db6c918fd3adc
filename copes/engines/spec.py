"""Everything that is needed to start an engine, in a form that can be sent to another machine."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from copes.weights.layout import Layout

EngineName = Literal["vllm", "transformers"]

# With `cut_loops`, an output is cut once it ends in this many copies of a pattern of this length.
LOOP_COPIES = 16
LOOP_SHORTEST = 8
LOOP_LONGEST = 256


@dataclass(frozen=True)
class LowRankSpec:
    """How low-rank members share an engine's batch."""

    rank: int
    slots: int
    """How many members the engine holds at once."""
    perturb_prompt: bool = True
    """If false, requests have `base_tokens`. An engine that cannot honour them does not start."""
    fork_gap: float | None = None
    """If set, a member only chooses among tokens whose logits are this near the base's highest."""


@dataclass(frozen=True)
class EngineSpec:
    engine: EngineName
    model: str
    """A folder or a hub name."""
    layout: Layout
    """The trained tensors, whatever the engine loads, renames or fuses."""
    dtype: str
    """What the engine computes in: bfloat16, float16 or float32."""
    context_length: int
    device: str = "auto"
    """For transformers; vLLM chooses its own."""
    tensor_parallel: int = 1
    prefix_cache: bool = True
    drafts: bool = True
    """Exact speculative decoding from earlier members' outputs."""
    cut_loops: bool = False
    vllm: Mapping[str, Any] = field(default_factory=dict)
    """The user's own vLLM engine arguments."""
    low_rank: LowRankSpec | None = None
    """With it, `layout` holds matrices only."""

    @property
    def ranks(self) -> int:
        return count_ranks(self.tensor_parallel, self.vllm)


def count_ranks(tensor_parallel: int, vllm: Mapping[str, Any]) -> int:
    """The processes, and so the GPUs, that share one model."""
    stages = vllm.get("pipeline_parallel_size")
    # vLLM explains a value that is no count.
    return tensor_parallel * (stages if isinstance(stages, int) and stages > 0 else 1)
