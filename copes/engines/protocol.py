"""What the trainer needs of an inference engine, and what an engine is started with."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Any, Literal, Protocol

from copes.errors import CopesError
from copes.strategy import Member, Update
from copes.strategy.forks import Fork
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


class EngineError(CopesError):
    """The engine broke. Never scored as a bad answer."""


class Finish(StrEnum):
    STOP = "stop"
    """A stop string ends in or at the last token."""
    END = "end"
    """The last token is one of the request's end tokens."""
    LENGTH = "length"
    LOOP = "loop"
    """The output was repeating itself exactly."""


@dataclass(frozen=True)
class Request:
    tokens: tuple[int, ...]
    max_tokens: int
    """At least 1, and with `tokens` no more than the engine's context length."""
    stop: tuple[str, ...] = ()
    """Looked for in the new text only, decoded with special tokens kept."""
    end_tokens: tuple[int, ...] = ()
    """The only tokens that end the output: the engine adds none of its own."""
    temperature: float = 0.0
    top_p: float = 1.0
    seed: int = 0
    member: Member | None = None
    """A low-rank member that has been added. None for whatever the weights hold."""
    base_tokens: int = 0
    """The base, not the member, reads this many of the first tokens. Fewer than all."""


@dataclass(frozen=True)
class Completion:
    tokens: tuple[int, ...]
    """Every new token, with the end token or the one that completed the stop string."""
    finish: Finish
    reused_tokens: int = 0
    """Tokens of the request that came from a cache instead of being computed."""
    forks: tuple[Fork, ...] = ()


class Engine(Protocol):
    """A model that generates in steps and whose weights follow members and updates.

    One thread calls it at a time, though not always the same one. Weights change only while no
    request is unfinished and no slot is taken, and each change drops whatever was cached under the
    old weights.
    """

    context_length: int
    max_running: int
    """This many requests fill the batch. More would wait."""
    member_slots: int
    """How many low-rank members it can hold at once; 0 if it was not started for them."""
    description: str
    """One line for start-up: the engine, its device and how weights reach it."""

    def submit(self, key: int, request: Request) -> None:
        """Queue a request; it joins the running batch at the next step."""

    def step(self) -> list[tuple[int, Completion]]:
        """Advance the unfinished requests; return those that finished, by key."""

    def abort(self) -> None:
        """Drop every unfinished request."""

    def logprobs(self, tokens: Sequence[int]) -> list[float]:
        """The log-probability of each token but the first, given those before it."""

    def add_member(self, member: Member) -> None:
        """Give a low-rank member a free slot, even while others' requests run."""

    def remove_member(self, member: Member) -> None:
        """Free the slot of a member that has no unfinished request."""

    def member_logprobs(
        self, tokens: Sequence[int], member: Member, subsets: Sequence[Collection[str]]
    ) -> list[list[float]]:
        """Return `logprobs` for each subset of tensors, with the member acting on those alone.

        It goes through the slots, which must all be free.
        """

    def perturb(self, member: Member) -> None:
        """Write a member, dense or low-rank, into the weights."""

    def restore(self) -> None: ...

    def apply(self, update: Update) -> float:
        """Move the base and hold it; return the share of the update that rounding kept."""

    def checksum(self) -> str:
        """Of the base, in checkpoint coordinates: equal on every engine and device."""

    def load_base(self, path: Path) -> None:
        """Take a safetensors file of the trained tensors as the base, and hold it."""

    def close(self) -> None: ...
