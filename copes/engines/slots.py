"""Which of an engine's LoRA slots are taken."""

import itertools
from collections.abc import Sequence

from copes.engines.protocol import EngineError, Lora, LoraEngine
from copes.weights.lora import LoraFactors

# For the whole process, since an engine's cache may outlive an allocator.
_NAMES = itertools.count(1)


class SlotAllocator:
    def __init__(self, engine: LoraEngine, count: int) -> None:
        self._engine = engine
        self._count = count
        self._free = list(reversed(range(count)))

    @property
    def free(self) -> int:
        return len(self._free)

    def load(self, factors: LoraFactors) -> Lora:
        if not self._free:
            raise EngineError(f"all {self._count} LoRA slots are taken: unload one first")
        lora = Lora(next(_NAMES), self._free[-1])
        self._engine.load_lora(lora, factors)
        self._free.pop()
        return lora

    def unload(self, lora: Lora) -> None:
        """Free the slot of a LoRA that has no unfinished request."""
        self._engine.unload_lora(lora)
        self._free.append(lora.slot)

    def logprobs(self, tokens: Sequence[int], factors: Sequence[LoraFactors]) -> list[list[float]]:
        """Return the tokens' log-probabilities under each of the factors, using the free slots."""
        # Rounding depends on a batch's size and must not pass for an effect, so all have one size.
        size = max(1, min(self.free, len(factors)))
        padded = [*factors, *list(factors[-1:]) * (-len(factors) % size)]
        rows = []
        for first in range(0, len(padded), size):
            loras = [self.load(each) for each in padded[first : first + size]]
            rows += self._engine.lora_logprobs(tokens, loras)
            for lora in loras:
                self.unload(lora)
        return rows[: len(factors)]
