"""What the `auto` preset would train on a model, chosen by the code that a run uses."""

from dataclasses import dataclass, replace
from typing import Self

from copes.config.feedback import RANK as FEEDBACK_RANK
from copes.config.loading import load_config
from copes.config.schema import Config
from copes.memory.sizes import factor_count, feedback_bytes, slot_bytes
from copes.weights.adapter import Adapter
from copes.weights.checkpoint import Checkpoint
from copes.weights.head import Unreadable, feedback_projection
from copes.weights.new_adapter import Selection, fresh_adapter
from copes.weights.skeleton import adaptable_layers
from copes.weights.trained import depth_of


@dataclass(frozen=True)
class AutoRun:
    config: Config
    adapter: Adapter
    feedback_obstacle: str | None
    slot_bytes: int
    """The size of one member's slot in vLLM, which spans every linear layer at its depths."""

    @classmethod
    def on(cls, base: Checkpoint, lora_rank: int | None) -> Self:
        config = load_config("auto", {"model": str(base.folder)})
        lora_rank = lora_rank or config.strategy.rank or 1
        adapter, obstacle = fresh_adapter(base, Selection(), lora_rank, 0, "bfloat16"), None
        try:
            layer = feedback_projection(base)
            term_rank = min(FEEDBACK_RANK, layer.inputs, layer.outputs)
            adapter = replace(adapter, projection=layer, term_rank=term_rank)
        except Unreadable as error:
            obstacle = str(error)
        depths = set(map(depth_of, adapter.matrices))
        spanned = [each for each in adaptable_layers(base) if depth_of(each.module) in depths]
        factors = factor_count((each.outputs, each.inputs) for each in spanned)
        return cls(config, adapter, obstacle, slot_bytes(factors, lora_rank))

    @property
    def episodes(self) -> int:
        """The number of episodes in a step."""
        strategy = self.config.strategy
        return strategy.population * self.config.batch_size // strategy.groups

    @property
    def feedback_bytes(self) -> int:
        if (layer := self.adapter.projection) is None:
            return 0
        return feedback_bytes(layer.inputs, layer.outputs, self.adapter.term_rank)
