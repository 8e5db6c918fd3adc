"""What the trainer needs of an inference engine, and what an engine is started with."""

import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Protocol, Self, runtime_checkable

from copes.errors import CopesError
from copes.strategy import Member, Update
from copes.strategy.forks import Fork
from copes.weights.layout import Layout
from copes.weights.skeleton import LinearLayer
from copes.weights.tensor_file import byte_size
from copes.weights.trainable import Trainable

if TYPE_CHECKING:
    import torch

    from copes.engines.server.settings import ServerSettings
    from copes.weights.lora import LoraFactors
    from copes.weights.reading import Passage, Reading, Term

EngineName = Literal["vllm", "transformers", "server"]

# With `cut_loops`, an output is cut once it ends in this many copies of a pattern of this length.
LOOP_COPIES = 16
MIN_LOOP_PERIOD = 8
MAX_LOOP_PERIOD = 256
# A resident base may take this share of the GPU memory that would otherwise be KV cache.
MAX_RESIDENT_SHARE = 0.25
# Where it does not fit, the GPU keeps one subspace's share of it. This is that of the paper's four.
MAX_STASHED_SHARE = 0.25
# The mean difference in log-probability that hardware and dtype may make. docs/engines.md has the
# measurements on either side of it.
MAX_FINGERPRINT_GAP = 0.12


@dataclass(frozen=True)
class Fingerprint:
    """What a base computes for a fixed text, by which it is known if its weights cannot be read."""

    tokens: tuple[int, ...]
    logprobs: tuple[float, ...]
    """The log-probability of each token except the first."""

    @classmethod
    def of(cls, tokens: Sequence[int], logprobs: Sequence[float]) -> Self:
        check_finite(logprobs)
        return cls(tuple(tokens), tuple(round(each, 2) for each in logprobs))

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        return cls(tuple(record["tokens"]), tuple(record["logprobs"]))

    def mismatch(self, other: "Fingerprint") -> str | None:
        """Return how far off the other is, in words, if rounding cannot explain that."""
        pairs = zip(self.logprobs, other.logprobs, strict=True)
        gap = statistics.fmean(abs(ours - theirs) for ours, theirs in pairs)
        if gap > MAX_FINGERPRINT_GAP:
            return f"its log-probabilities are off by {gap:.2g} on average"
        return None


@dataclass(frozen=True)
class SlotSpec:
    """An engine's LoRA slots, through which many members share one batch."""

    lora_rank: int
    count: int
    shares_prompt: bool = False
    """Whether requests will have `shared_tokens`."""
    fork_gap: float | None = None
    """If set, a member only chooses among tokens whose logits are this near the highest."""


@dataclass(frozen=True)
class FeedbackSpec:
    """The projection that learns from token feedback, and the largest rank of its term."""

    projection: LinearLayer
    rank: int

    def check(self, term: "Term | None") -> None:
        """Refuse a term that does not fit the projection."""
        if term is None:
            return
        layer, rank = self.projection, len(term.down)
        shapes = (rank, layer.inputs), (layer.outputs, rank)
        if (term.down.shape, term.up.shape) != shapes or rank > self.rank:
            raise EngineError(f"this term does not fit {layer.module} within rank {self.rank}")


@dataclass(frozen=True)
class EngineSpec:
    engine: EngineName
    model: str
    """A folder or a hub name."""
    trainable: Trainable
    dtype: str
    """What the engine computes in: bfloat16, float16 or float32."""
    context_length: int
    device: str = "auto"
    """The device of the transformers engine. vLLM chooses its own."""
    tensor_parallel: int = 1
    prefix_cache: bool = True
    drafts: bool = True
    """Whether the transformers engine decodes speculatively, from earlier members' outputs."""
    cut_loops: bool = False
    vllm: Mapping[str, Any] = field(default_factory=dict)
    """The user's own vLLM engine arguments."""
    slots: SlotSpec | None = None
    server: "ServerSettings | None" = None
    fingerprint: Fingerprint | None = None
    """What the base has to compute, where its weights cannot show that it is the run's."""
    writes_members: bool = False
    """Whether dense members will be written into the weights, which a resident base speeds up."""
    feedback: FeedbackSpec | None = None
    """If set, the engine is a `ReadingEngine`, unless its start-up check finds an obstacle."""

    @property
    def layout(self) -> Layout:
        """The checkpoint's tensors that the engine has to write, however it fuses them."""
        return self.trainable.base_layout

    @property
    def ranks(self) -> int:
        return count_ranks(self.tensor_parallel, self.vllm)

    @property
    def base_bytes(self) -> int:
        return sum(map(byte_size, self.layout))

    def keeps_base_resident(self, free_bytes: float, context_bytes: int) -> bool:
        """Return whether a copy of the base may take its place in what a GPU has free for a cache.

        `context_bytes` is the cache that one episode may need.
        """
        return 0 < self.base_bytes <= self._room_for_base(free_bytes, context_bytes)

    def stash_bytes(self, free_bytes: float, context_bytes: int) -> int:
        """Return how much of that memory holds the current subspace, if the whole base does not."""
        if self.keeps_base_resident(free_bytes, context_bytes):
            return 0
        room = self._room_for_base(free_bytes, context_bytes)
        return int(min(room, MAX_STASHED_SHARE * self.base_bytes))

    def _room_for_base(self, free_bytes: float, context_bytes: int) -> float:
        room = min(MAX_RESIDENT_SHARE * free_bytes, free_bytes - context_bytes)
        return max(room, 0) if self.writes_members and self.ranks == 1 else 0


def count_ranks(tensor_parallel: int, vllm: Mapping[str, Any]) -> int:
    """Return how many processes, and so how many GPUs, share one model."""
    stages = vllm.get("pipeline_parallel_size")
    # vLLM explains a value that is no count.
    return tensor_parallel * (stages if isinstance(stages, int) and stages > 0 else 1)


class EngineError(CopesError):
    """The engine broke. Never scored as a bad answer."""


BROKEN_LOGITS = (
    "the model's logits are NaN or infinite, so it has no answer to score: check its weights, use "
    "bfloat16 or float32 if the dtype is float16, or lower a strategy.sigma that you have set"
)


def check_finite(logprobs: Sequence[float]) -> None:
    if not all(map(math.isfinite, logprobs)):
        raise EngineError(
            "the model's logits are not finite before any training: "
            "check the checkpoint, or use bfloat16 or float32 as the dtype"
        )


class Finish(StrEnum):
    STOP = "stop"
    """A stop string ends in or at the last token."""
    END = "end"
    """The last token is one of the request's end tokens."""
    LENGTH = "length"
    LOOP = "loop"
    """The output was repeating itself exactly."""


@dataclass(frozen=True)
class Lora:
    """The factors that were loaded into a slot, for as long as they stay there."""

    name: int
    """The adapter's id. Ids start at 1 and are never reused, so a cache can be keyed on them."""
    slot: int
    """The index of the LoRA slot that holds the adapter."""


@dataclass(frozen=True)
class Request:
    tokens: tuple[int, ...]
    max_tokens: int
    """The most tokens to write: at least 1, and within the context that `tokens` leave."""
    stop: tuple[str, ...] = ()
    """Looked for in the new text only, decoded with special tokens kept."""
    end_tokens: tuple[int, ...] = ()
    """The only tokens that end the output: the engine adds none of its own."""
    temperature: float = 0.0
    top_p: float = 1.0
    seed: int = 0
    lora: Lora | None = None
    """The adapter that writes the completion, or None for the bare weights."""
    shared_tokens: int = 0
    """How many of the first tokens are read with `shared_lora`. The last token never is."""
    shared_lora: Lora | None = None
    """The current model's adapter, or None if the weights alone are the current model."""
    top_k: int = 0
    """Sample among only this many of the likeliest tokens, or among all if it is 0."""
    grammar: str | None = None
    """An xgrammar structural tag, as JSON, which the output has to follow up to an end token."""
    top_logprobs: int | None = None
    """If set, each new token comes with its log-probability and this many of the likeliest."""
    episode: int = 0
    """The number of the episode whose turn this is, or 0 if no further turn will follow it."""


@dataclass(frozen=True)
class TokenLogprobs:
    """The model's own log-probabilities at one position, before any grammar or temperature."""

    chosen: float
    likeliest: tuple[tuple[int, float], ...]
    """Tokens with their log-probabilities, the likeliest first."""

    @classmethod
    def among(cls, logprobs: Mapping[int, float], token: int, count: int) -> Self:
        ranked = sorted(logprobs.items(), key=lambda pair: -pair[1])
        return cls(logprobs[token], tuple(ranked[:count]))


@dataclass(frozen=True)
class Completion:
    tokens: tuple[int, ...]
    """Every new token, with the end token or the one that completed the stop string."""
    finish: Finish
    reused_tokens: int = 0
    """Tokens of the request that came from a cache instead of being computed."""
    forks: tuple[Fork, ...] = ()
    logprobs: tuple[TokenLogprobs, ...] = ()


class Engine(Protocol):
    """A model that generates in steps. One thread calls it at a time, but not always the same."""

    context_length: int
    max_running: int
    """The number of requests that fill the batch. Any more would wait."""
    description: str
    """One line for start-up: the engine, its device and how weights reach it."""

    def submit(self, key: int, request: Request) -> None:
        """Queue a request; it joins the running batch at the next step."""

    def step(self) -> list[tuple[int, Completion]]:
        """Advance the unfinished requests; return those that finished, by key."""

    def abort(self) -> None:
        """Drop every unfinished request."""

    def logprobs(self, tokens: Sequence[int]) -> list[float]:
        """Return the log-probability of each token but the first, under the weights alone."""

    def close(self) -> None: ...


@runtime_checkable
class EpisodeCache(Protocol):
    """An engine that keeps each episode's keys and values between its turns, until told to stop.

    vLLM needs no telling, since its cache has a fixed size and evicts the oldest blocks.
    """

    def end_episode(self, episode: int) -> None:
        """Let go of what was kept for an episode that will make no more requests."""


class LoraEngine(Engine, Protocol):
    """An engine in whose batch each request may have its own LoRA."""

    sharing_obstacle: str | None
    """The reason why the engine cannot honour a request's `shared_tokens`, if any."""
    reading_obstacle: str | None
    """The reason why it is no `ReadingEngine`, or None if it can read and take a term."""
    fingerprint: Fingerprint | None
    """The base's, taken at start-up if an adapter is to run on it."""

    def load_lora(self, lora: Lora, factors: "LoraFactors") -> None:
        """Fill a slot that no unfinished request uses. Other requests may be running."""

    def unload_lora(self, lora: Lora) -> None:
        """Let go of a LoRA that has no unfinished request, and will get no other."""

    def lora_logprobs(self, tokens: Sequence[int], loras: Sequence[Lora]) -> list[list[float]]:
        """Return `logprobs` under each of the LoRAs."""


class WeightEngine(Engine, Protocol):
    """An engine whose weights follow members and updates.

    Weights change only while no request is unfinished. Each change drops whatever was cached
    under the old weights, and may empty the LoRA slots.
    """

    def perturb(self, member: Member) -> None:
        """Write a member, dense or low-rank, into the weights."""

    def restore(self) -> None:
        """Write the base into the weights."""

    def apply(self, update: Update) -> float:
        """Move the base and hold it; return the share of the update that rounding kept."""

    def checksum(self) -> str:
        """Return the base's checksum, which is equal on every engine and device."""

    def base_tensor(self, name: str) -> "torch.Tensor":
        """Return one of the base's trained tensors on the CPU, which the caller must not change."""

    def load_base(self, path: Path) -> None:
        """Take a safetensors file of the trained tensors as the base, and hold it."""


class ReadingEngine(LoraEngine, Protocol):
    """An engine that shows what enters and leaves the feedback projection, and adds a term to it.

    Both methods are called only while no request is unfinished.
    """

    def read(self, passages: "Sequence[Passage]", lora: Lora | None) -> "Reading":
        """Make one forward pass over the passages under `lora` and the current term.

        The result has a row for each position, in order. Shared prefixes are computed once, and a
        long passage is computed in pieces, so this needs no more memory than serving does.
        """

    def set_term(self, term: "Term | None") -> None:
        """Add this term to the projection for every token, whichever LoRA the token has."""


class LocalEngine(ReadingEngine, WeightEngine, Protocol):
    """An engine that holds the model on this machine, and so can do all of these."""
