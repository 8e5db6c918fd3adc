"""The engine for machines without vLLM."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from copes.engines.protocol import Completion, Request
from copes.engines.spec import EngineSpec
from copes.engines.tokenizer import load_tokenizer
from copes.engines.transformers.loading import load
from copes.engines.transformers.output import Output
from copes.engines.transformers.packed import PackedBatch
from copes.engines.transformers.padded import PaddedBatches
from copes.strategy import Member, Update
from copes.weights.tensor_file import read_safetensors


class TransformersEngine:
    def __init__(self, spec: EngineSpec) -> None:
        self.model: Any
        self.model, self.weights = load(spec)
        self.context_length = spec.context_length
        self._cut_loops = spec.cut_loops
        self._tokenizer = load_tokenizer(spec.model)
        packed = PackedBatch.suits(self.model)
        self._batch = (
            PackedBatch(self.model, spec.prefix_cache, spec.drafts)
            if packed
            else PaddedBatches(self.model)
        )
        self.description = (
            f"transformers on {self.model.device} in {spec.dtype}, weights written in place"
            + ("" if packed else "; this architecture has no prefix cache or drafts here")
        )

    def submit(self, key: int, request: Request) -> None:
        self._batch.add(Output(key, request, self._tokenizer.decode, self._cut_loops))

    def step(self) -> list[tuple[int, Completion]]:
        return [(output.key, output.completion()) for output in self._batch.step()]

    def abort(self) -> None:
        self._batch.clear()

    @torch.inference_mode()
    def logprobs(self, tokens: Sequence[int]) -> list[float]:
        ids = torch.tensor([tokens], device=self.model.device)
        logits = self.model(input_ids=ids, use_cache=False).logits[0, :-1]
        picked: list[float] = (
            logits.float().log_softmax(-1).gather(1, ids[0, 1:, None])[:, 0].tolist()
        )
        return picked

    def perturb(self, member: Member) -> None:
        self._batch.clear()
        self.weights.perturb(member)

    def restore(self) -> None:
        self._batch.clear()
        self.weights.restore()

    def apply(self, update: Update) -> float:
        self._batch.clear()
        if isinstance(self._batch, PackedBatch):
            self._batch.forget_drafts()  # The next step asks other questions.
        return self.weights.apply(update)

    def checksum(self) -> str:
        return self.weights.checksum()

    def load_base(self, path: Path) -> None:
        self._batch.clear()
        self.weights.load_base(read_safetensors(path))

    def close(self) -> None:
        self._batch.clear()
