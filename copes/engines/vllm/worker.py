"""The methods that vLLM adds to each of its workers. Importing this installs our hooks."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from vllm.config import set_current_vllm_config

from copes.engines.vllm.loader import LOADINGS
from copes.engines.vllm.logits import LogitWatch
from copes.engines.vllm.lora import LoraSlots
from copes.engines.vllm.lora_kernel import KernelChoice, hook_into_vllm
from copes.engines.vllm.reading import PassReader, Rows
from copes.engines.vllm.sharing import share_tokens
from copes.engines.vllm.tap import Tap, tap_after_loading
from copes.engines.vllm.weights import (
    PlacementScan,
    RankWeights,
    WeightCoverage,
    finish_writes,
)
from copes.errors import CopesError
from copes.weights.layout import Layout
from copes.weights.lora import LoraFactors
from copes.weights.reading import Term
from copes.weights.tensor_file import PackedTensor
from copes.weights.trainable import Trainable

hook_into_vllm()
tap_after_loading()


class Extension:
    """Our methods on vLLM's worker. They share a class with its own, hence the prefix."""

    device: torch.device
    model_runner: Any
    rank: int
    vllm_config: Any
    copes_tap: Any

    def copes_scan(self, layout: Layout) -> WeightCoverage:
        self._copes_scan = PlacementScan(self, layout, LOADINGS[self.model_runner.get_model()])
        return self._copes_scan.coverage()

    def copes_adopt(self, in_place: bool) -> bool:
        """Take the weights over, and return whether the GPU holds a copy of the base."""
        LOADINGS[self.model_runner.get_model()].reserved.clear()
        self._copes_weights = RankWeights(self, self._copes_scan, in_place)
        del self._copes_scan
        return self._copes_weights.is_resident

    def copes_finish_start(self) -> None:
        self._copes_logits = LogitWatch(self.model_runner.get_model(), self.device)
        if self.device.type == "cpu" and self.vllm_config.model_config.enforce_eager:
            # Even then vLLM compiles a few small helpers, which takes a minute and a C++ compiler.
            torch.compiler.set_stance("force_eager")

    def copes_forget_logits(self) -> None:
        self._copes_logits.reset()

    def copes_logits_are_finite(self) -> bool:
        return self._copes_logits.are_finite

    def copes_weights(
        self, method: Callable[..., Any], arguments: Sequence[Any]
    ) -> tuple[Any, Any]:
        """Return the result or our error, as a pair. vLLM would pass on only an error's text."""
        try:
            with torch.no_grad(), set_current_vllm_config(self.vllm_config):
                return method(self._copes_weights, *arguments), None
        except CopesError as error:
            return None, error

    def copes_open_slots(self, trainable: Trainable, lora_rank: int) -> None:
        placed = LOADINGS[self.model_runner.get_model()].adapters if trainable.base_layout else None
        self._copes_slots = LoraSlots(self, placed, trainable.matrices, lora_rank)

    def copes_kernel(self) -> KernelChoice:
        unhooked = KernelChoice(False, "this release makes its LoRA layers in another way")
        return getattr(self.model_runner, "copes_kernel", unhooked)

    def copes_share(self) -> str | None:
        return share_tokens(self.model_runner)

    def copes_write_slots(self, writes: Sequence[tuple[int, LoraFactors]]) -> None:
        for lora_id, factors in writes:
            self._copes_slots.write(lora_id, factors)
        finish_writes(self.device)

    def copes_open_reading(self) -> str | None:
        """Follow the passes from now on. Return why they cannot be read, or None."""
        tap = getattr(self, "copes_tap", "this release of vLLM loads its model in another way")
        if not isinstance(tap, Tap):
            return str(tap)
        if not hasattr(self.model_runner, "execute_model_state"):
            return "this release of vLLM keeps a pass's hidden states in another way"
        self._copes_reader = PassReader(self.model_runner, tap, self.rank == 0)
        return None

    def copes_term_problem(self) -> str | None:
        return getattr(getattr(self, "copes_tap", None), "kernel_problem", None)

    def copes_take_rows(self) -> list[Rows]:
        return self._copes_reader.take()

    def copes_set_term(self, factors: Sequence[PackedTensor]) -> bool:
        """Set the term, and return whether that makes the prefix cache stale."""
        tap: Tap = self.copes_tap
        tap.set_term(Term(*(each.unpack() for each in factors)) if factors else None)
        return tap.changes_cache
