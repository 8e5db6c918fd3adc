"""How an engine serves an adapter: its members in slots, and its feedback term beside them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import cast

import safetensors.torch
import torch

from copes.engines.protocol import EngineSpec, LocalEngine, Lora, LoraEngine, ReadingEngine, Request
from copes.engines.slots import SlotAllocator
from copes.errors import UserError
from copes.kernels.lora import split_factors
from copes.kernels.placement import whole
from copes.rollouts.policy import FrozenPolicy, LowRankPolicy, Policy, WeightPolicy
from copes.strategy import Member, Update
from copes.weights import Weights
from copes.weights.adapter import TERM_NAMES, Adapter, factor_name
from copes.weights.lora import LoraFactors
from copes.weights.reading import Passage, Reading, Term
from copes.weights.replay import checksum_of
from copes.weights.tensor_file import read_safetensors


class TermPolicy(Policy):
    """Serves a frozen base with the feedback term, if the adapter has one, and no members."""

    def __init__(self, engine: LoraEngine, adapter: Adapter) -> None:
        super().__init__(engine)
        self._reader = cast(ReadingEngine, engine)  # Any other has a `reading_obstacle`.
        self._term = {
            each.name: adapter.first_value(None, each.name) for each in adapter.term_layout
        }
        self._set_term(self._term)  # A run that continues another starts with that one's term.

    def read(self, passages: Sequence[Passage], under_adapter: bool) -> Reading:
        if under_adapter:
            return self._reader.read(passages, self._current_lora())
        self._reader.set_term(None)
        try:
            return self._reader.read(passages, None)
        finally:
            self._set_term(self._term)

    def logprobs(self, tokens: Sequence[int], member: Member | None) -> list[float]:
        return self._reader.logprobs(tokens)

    def apply(self, update: Update) -> float:
        if file := update.tensors:
            self._set_term(safetensors.torch.load(file.content or file.path.read_bytes()))
        return 1.0

    def load_snapshot(self, path: Path) -> None:
        self._set_term(dict(read_safetensors(path)))

    def checksum(self) -> str:
        return checksum_of(self._tensors().items())

    def tensor(self, name: str) -> torch.Tensor:
        return self._tensors()[name]

    def _current_lora(self) -> Lora | None:
        return None

    def _tensors(self) -> Mapping[str, torch.Tensor]:
        return self._term

    def _set_term(self, tensors: Mapping[str, torch.Tensor]) -> None:
        before, self._term = self._term, {name: tensors[name] for name in self._term}
        if not any(map(torch.any, (*before.values(), *self._term.values()))):
            return  # The term is still as it began.
        if obstacle := self._reader.reading_obstacle:
            raise UserError(
                f"this run has learned from token feedback, which this engine cannot apply, since "
                f"{obstacle}: use the engine that trained it, or export the step and serve that"
            )
        self._reader.set_term(Term(*(self._term[name] for name in TERM_NAMES)))

    def _load(self, member: Member | None) -> bool:
        return True

    def _unload(self, member: Member | None) -> None:
        """Do nothing, since the current model holds no slot."""


class AdapterPolicy(TermPolicy):
    """Keeps the current adapter in one slot, and in others that adapter with a member's noise on B.

    The adapter lives here, in float32 on the CPU. The engine only ever sees finished factors.
    """

    def __init__(self, engine: LoraEngine, adapter: Adapter, slots: int) -> None:
        super().__init__(engine, adapter)
        self._engine = engine
        self._slots = SlotAllocator(engine, slots)
        self._loras: dict[Member | None, Lora] = {}
        shapes, lora_rank = adapter.matrices, adapter.lora_rank
        self._values = torch.empty(lora_rank * sum(map(sum, shapes.values())), dtype=torch.float32)
        views = split_factors(shapes, self._values, lora_rank)
        base = {spec.name: adapter.first_value(None, spec.name) for spec in adapter.layout}
        placements, downs = [], {}
        for layer in adapter.layers:
            down, up = adapter.factors(layer, base.__getitem__)
            left, right = views[layer.module]
            left.copy_(up.T)
            downs[layer.module] = right.copy_(down * adapter.scaling)
            if (name := factor_name(layer.module, "B")) in base:
                placements.append(whole(name, left.T))
        self._down_key = checksum_of(downs.items())
        # The kernels write each member's B straight into the values that go to a slot.
        self._weights = Weights.placed(base, placements)

    def route(self, request: Request, member: Member | None, shared_tokens: int) -> Request:
        lora, current = self._loras[member], self._loras[None]
        return replace(request, lora=lora, shared_tokens=shared_tokens, shared_lora=current)

    def logprobs(self, tokens: Sequence[int], member: Member | None) -> list[float]:
        return self._slots.logprobs(tokens, [self._factors(member)])[0]

    def apply(self, update: Update) -> float:
        if update.directions:  # The term alone leaves what the engine has cached valid.
            self._forget_current()
        super().apply(update)
        return self._weights.apply(update)

    def load_snapshot(self, path: Path) -> None:
        self._forget_current()
        tensors = dict(read_safetensors(path))
        self._set_term(tensors)
        self._weights.load_base(pair for pair in tensors.items() if pair[0] not in self._term)

    def _current_lora(self) -> Lora:
        self._load(None)
        return self._loras[None]

    def _tensors(self) -> Mapping[str, torch.Tensor]:
        return {**self._weights.base, **self._term}

    def _load(self, member: Member | None) -> bool:
        for each in (None, member):
            if each not in self._loras:
                if not self._slots.free:
                    return False
                self._loras[each] = self._slots.load(self._factors(each))
        return True

    def _unload(self, member: Member | None) -> None:
        if member is not None:
            self._slots.unload(self._loras.pop(member))

    def _forget_current(self) -> None:
        if None in self._loras:
            self._slots.unload(self._loras.pop(None))
            self._engine.abort()  # Frees what an engine cached under it.

    def _factors(self, member: Member | None) -> LoraFactors:
        if member is None:
            self._weights.restore()
        else:
            self._weights.perturb(member)
        return LoraFactors(self._values.numpy().copy(), down_key=self._down_key)


def start_policy(engine: LoraEngine, spec: EngineSpec) -> Policy:
    if isinstance(adapter := spec.trainable, Adapter):
        slots = spec.slots
        return AdapterPolicy(engine, adapter, slots.count) if slots else TermPolicy(engine, adapter)
    # The plan gives a server no weights to write, and a frozen policy never writes any.
    local = cast(LocalEngine, engine)
    if spec.slots is None:
        return WeightPolicy(local) if spec.layout else FrozenPolicy(local)
    return LowRankPolicy(local, spec.slots.lora_rank, spec.slots.count)
