"""The engine for machines without vLLM."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from copes.engines.protocol import Completion, EngineError, EngineSpec, Fingerprint, Lora, Request
from copes.engines.tokenizer import load_tokenizer, tokenizer_folder
from copes.engines.transformers.forks import ForkedBatch
from copes.engines.transformers.grammar import Grammars
from copes.engines.transformers.linear import describe_dtype
from copes.engines.transformers.loading import load
from copes.engines.transformers.output import Output
from copes.engines.transformers.packed import PackedBatch
from copes.engines.transformers.padded import PaddedBatches
from copes.engines.transformers.reading import read_packed, read_padded
from copes.engines.transformers.slots import LoraTables, name_of
from copes.engines.transformers.tap import Tap
from copes.errors import UserError
from copes.strategy import Member, Update
from copes.weights import Weights
from copes.weights.lora import LoraFactors
from copes.weights.reading import Passage, Reading, Term
from copes.weights.tensor_file import read_safetensors
from copes.weights.trunk import Unreadable

# Each needs a row of logits.
PROBE_TOKENS = 256


class TransformersEngine:
    sharing_obstacle: str | None = None
    reading_obstacle: str | None = None
    fingerprint: Fingerprint | None = None

    def __init__(self, spec: EngineSpec) -> None:
        self.model: Any
        self.model, self._weights, layers = load(spec)
        self._loras = LoraTables(self.model, layers, spec)
        self._tap = None
        if spec.feedback:
            try:
                self._tap = Tap(self.model, self._loras, spec.feedback)
            except Unreadable as error:
                self.reading_obstacle = str(error)
        self.context_length = spec.context_length
        self._prefix_cache = spec.prefix_cache
        self._cut_loops = spec.cut_loops
        self._tokenizer = load_tokenizer(tokenizer_folder(spec))
        self._grammars = Grammars(self._tokenizer, self.model.config.get_text_config().vocab_size)
        packed = PackedBatch.suits(self.model)
        self._batch = (
            PackedBatch(self.model, self._loras, spec.prefix_cache, spec.drafts)
            if packed
            else PaddedBatches(self.model, self._loras)
        )
        self._forked = None
        if spec.slots and spec.slots.fork_gap:
            # A pass that starts at an upper layer would take other layers' types for theirs.
            kinds = getattr(self.model.config.get_text_config(), "layer_types", None) or ()
            if not packed or len(set(kinds)) > 1:
                raise UserError(
                    "strategy.fork_gap needs plain attention in every layer, which this "
                    "architecture lacks: unset it"
                )
            self._forked = ForkedBatch(self.model, self._loras, spec.slots.fork_gap)
        self._batches: list[PackedBatch | PaddedBatches | ForkedBatch] = [
            self._batch,
            *([self._forked] if self._forked else []),
        ]
        self.max_running = max(batch.max_running for batch in self._batches)
        self.description = (
            f"transformers on {self.model.device} in {describe_dtype(self.model, spec.dtype)}"
        )
        if self._weights and self._weights.is_resident:
            self.description += ", with a copy of the base weights on the GPU"
        if not packed:
            self.description += "; this architecture has no prefix cache or drafts here"

    @property
    def weights(self) -> Weights:
        if self._weights is None:
            raise EngineError("this engine was started with frozen weights")
        return self._weights

    @property
    def tap(self) -> Tap:
        if self._tap is None:
            reason = self.reading_obstacle or "it was started without token feedback"
            raise EngineError(f"this engine cannot read, since {reason}")
        return self._tap

    def submit(self, key: int, request: Request) -> None:
        is_member = request.lora != request.shared_lora
        batch = self._forked if self._forked and is_member else self._batch
        constraint = self._grammars.constraint(request)
        batch.add(Output(key, request, self._tokenizer.decode, self._cut_loops, constraint))

    def step(self) -> list[tuple[int, Completion]]:
        return [(each.key, each.completion()) for batch in self._batches for each in batch.step()]

    def abort(self) -> None:
        for batch in self._batches:
            batch.clear()

    def end_episode(self, episode: int) -> None:
        for batch in self._batches:
            if not isinstance(batch, PaddedBatches):
                batch.cache.unpark(episode)

    def logprobs(self, tokens: Sequence[int]) -> list[float]:
        return self._logprobs(tokens, copies=1)[0]

    def load_lora(self, lora: Lora, factors: LoraFactors) -> None:
        self._loras.load(lora, factors)

    def unload_lora(self, lora: Lora) -> None:
        """Do nothing, since the slot's next occupant writes over it."""

    def lora_logprobs(self, tokens: Sequence[int], loras: Sequence[Lora]) -> list[list[float]]:
        rows: list[list[float]] = []
        at_once = max(PROBE_TOKENS // len(tokens), 1)
        for start in range(0, len(loras), at_once):
            part = loras[start : start + at_once]
            with self._loras.active_loras([lora.name for lora in part for _ in tokens[1:]]):
                rows += self._logprobs(tokens, len(part))
        return rows

    def read(self, passages: Sequence[Passage], lora: Lora | None) -> Reading:
        recording = self.tap.recording(passages, name_of(lora))
        # Under forks, the current model's text is in the forked batch's cache.
        batch = self._forked or self._batch
        if self._forked:
            self._forked.forget_choices()  # Reading may renumber the slots that they name.
        try:
            if isinstance(batch, PaddedBatches):
                read_padded(self.model, recording, batch.takes_pieces)
            else:
                read_packed(self.model, recording, batch.cache, self._prefix_cache)
        except BaseException:
            batch.clear()  # Some slots may have been allotted and never written.
            raise
        return recording.reading

    def set_term(self, term: Term | None) -> None:
        self.tap.set_term(term)
        if self.tap.term_changes_cache:
            self.abort()
        elif self._forked:
            self._forked.forget_choices()
        elif isinstance(self._batch, PackedBatch):
            self._batch.cache.expire()

    def perturb(self, member: Member) -> None:
        self.abort()
        self.weights.perturb(member)

    def restore(self) -> None:
        self.abort()
        self.weights.restore()

    def apply(self, update: Update) -> float:
        self.abort()
        if isinstance(self._batch, PackedBatch):
            self._batch.forget_drafts()  # The next step asks other questions.
        return self.weights.apply(update)

    def checksum(self) -> str:
        return self.weights.checksum()

    def base_tensor(self, name: str) -> torch.Tensor:
        return self.weights.base[name]

    def load_base(self, path: Path) -> None:
        self.abort()
        self.weights.load_base(read_safetensors(path))

    def close(self) -> None:
        self.abort()

    @torch.inference_mode()
    def _logprobs(self, tokens: Sequence[int], copies: int) -> list[list[float]]:
        if len(tokens) < 2:
            return [[] for _ in range(copies)]
        ids = torch.tensor([tokens] * copies, device=self.model.device)
        logits = self.model(input_ids=ids[:, :-1], use_cache=False).logits
        picked = logits.float().log_softmax(-1).gather(2, ids[:, 1:, None])
        return list(picked[:, :, 0].tolist())
