"""The tables of the configuration that no lower layer owns. The defaults are the paper's."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from copes.data import ReadOptions
from copes.strategy.settings import MAX_RANK
from copes.utils.settings import Settings

Count = Annotated[int, Field(ge=0, strict=True)]
Share = Annotated[float, Field(gt=0, lt=1)]


class DataSettings(ReadOptions):
    train: str | tuple[str, ...] | None = None
    """The training problems: a file, a folder, a hub data set, `reasoning-gym:NAME` or
    `builtin:arithmetic`, or a list of these."""
    validation: str | None = None
    """The source of the validation problems. If unset, they are held out of `data.train`."""
    validation_size: Count | Share | None = None
    """The number or share of problems to validate on, or 0 for no validation. If unset, it is all
    of `data.validation`, or else a tenth of `data.train` and at most 750."""
    split_seed: int = Field(1088, ge=0)
    """This seed decides which problems are held out."""


class WeightSettings(Settings):
    include: tuple[str, ...] = ()
    """The tensors that train, as patterns over checkpoint names such as `*.mlp.*`. If empty, the
    whole language model trains, but only a part of its upper layers for a fresh adapter or with
    `strategy.fork_gap`."""
    exclude: tuple[str, ...] = ()
    """Tensors whose names match these patterns do not train."""


class AdapterSettings(Settings):
    rank: Annotated[int, Field(ge=1, le=MAX_RANK, strict=True)] | Literal["auto"] | None = None
    """Train a LoRA adapter of this rank, from 1 to 512, and leave the base frozen. `auto` takes
    `strategy.rank`. If it is 0 or unset, the weights train, unless the base is quantised."""
    init: str | None = None
    """A PEFT adapter to start from, as a folder or a hub name, or a run's folder for its last
    step. Its A stays fixed, and its B trains from where it is."""

    @field_validator("rank", mode="before")
    @classmethod
    def _zero_is_unset(cls, rank: object) -> object:
        """Let a TOML file, which has no null, take back the rank of a preset that it extends."""
        return None if rank == 0 and rank is not False else rank


class FeedbackSettings(Settings):
    enabled: bool | Literal["auto"] = False
    """If true, the last projection also learns from every token that the model wrote. `auto` is
    true wherever an adapter trains and the engine can read."""
    rank: int | None = Field(None, ge=1, le=MAX_RANK)
    """The rank of what that projection learns. If unset, it is 64."""
    kl: float | None = Field(None, gt=0)
    """A step moves the model by this KL divergence, in nats an episode, and by less once gains
    stop. If unset, it is from 0.3 to 6, by the number of choices in an episode."""
    temperature: float | None = Field(None, gt=0)
    """Training episodes are sampled at this temperature. If unset, it is from 0.6 to 1, and
    the higher the fewer choices an episode has."""


class SpeedSettings(Settings):
    prefix_cache: bool = True
    """If true, shared prompts and an episode's earlier turns are computed only once."""
    drafts: bool = True
    """If true, the transformers engine decodes speculatively, with drafts taken from what earlier
    members wrote."""
    tool_cache: bool = True
    """If true, equal searches and equal deterministic programs are answered from a cache."""
    cut_loops: bool = False
    """If true, an output that repeats itself exactly is stopped, which can change its reward. The
    prefix cache, drafts and slots can too, rarely, since an engine's rounding varies with its
    batch."""
    member_slots: int | None = Field(None, ge=1)
    """The number of low-rank or adapter members that an engine holds at once. If unset, it is the
    population, up to 128 (1,024 with `strategy.fork_gap`), and is halved until they fit."""


class SnapshotSettings(Settings):
    every: int = Field(0, ge=0)
    """An ES run takes a snapshot after every this many steps, which shortens replay, or never with
    0. GRPO cannot be replayed, so it takes one at every step."""
    keep: int = Field(2, ge=1)
    """This many of the latest snapshots are kept. GRPO also keeps the best step's."""


class LoggingSettings(Settings):
    trajectories: int = Field(2, ge=0)
    """This many whole episodes are kept from each step. A validation keeps all of its own."""
    tensorboard: bool | None = None
    """If true, events are written to the run's `tensorboard` folder. If unset, they are written
    where TensorBoard is installed."""
    wandb: str | None = None
    """The Weights & Biases project to log to."""


class GrpoSettings(Settings):
    lora: bool = False
    """If true, GRPO trains LoRA adapters instead of the weights."""
    full_learning_rate: float = Field(1e-6, gt=0)
    """AdamW has this constant learning rate when GRPO trains the weights."""
    lora_learning_rate: float = Field(5e-6, gt=0)
    """AdamW has this constant learning rate when GRPO trains LoRA adapters."""
    lora_rank: int = Field(32, ge=1)
    """The rank of each of GRPO's LoRA adapters."""
    lora_alpha: int = Field(64, ge=1)
    """GRPO's LoRA adapters are scaled by this number divided by their rank."""
    group: int = Field(8, ge=2)
    """The number of episodes that are sampled for each problem."""
    mini_batch: int = Field(32, ge=1)
    """The number of problems, with their groups of episodes, in each AdamW update."""
    temperature: float = Field(1.0, gt=0)
    """Training episodes are sampled at this temperature. Validation is greedy."""
    kl: float = Field(1e-3, ge=0)
    """The weight in the loss of the KL divergence from the base."""
    push: bool = False
    """If true, and rewards are only right or wrong, a problem whose episodes are all wrong counts
    against them, as in token feedback. The paper's GRPO learns nothing from such a problem."""
    clip_low: float = Field(0.8, ge=0, le=1)
    """A token's probability ratio is clipped from below at this value."""
    clip_high: float = Field(1.2, ge=1)
    """A token's probability ratio is clipped from above at this value."""
    weight_decay: float = Field(0.01, ge=0)
    """AdamW applies this much decoupled weight decay."""
    max_gradient_norm: float = Field(1.0, gt=0)
    """Gradients are clipped to this norm."""
    seed: int = Field(42, ge=0)
    """This seed decides GRPO's batches, its samples and its adapters' first values."""

    @property
    def learning_rate(self) -> float:
        return self.lora_learning_rate if self.lora else self.full_learning_rate


class BenchmarkSettings(ReadOptions):
    data: str
    """The source of the benchmark's problems, in any form that `data.validation` takes."""
    samples: int | None = Field(None, ge=1)
    """The number of episodes for each problem of this benchmark, in place of `eval.samples`."""
    size: int | None = Field(None, ge=1)
    """The most problems to take from this benchmark, in place of `eval.size`."""


class EvalSettings(Settings):
    samples: int | None = Field(None, ge=1)
    """The number of episodes for each problem. If unset, it is 32, but 256 for a benchmark named
    AIME, and 1 at temperature 0."""
    size: int | None = Field(None, ge=1)
    """A benchmark with more problems than this is cut to a random subset of this size."""
    temperature: float = Field(0.3, ge=0)
    """Evaluation samples at this temperature, where 0 is greedy."""
    top_p: float = Field(1.0, gt=0, le=1)
    """Nucleus sampling keeps the likeliest tokens that make up this much probability."""
    seed: int = Field(1088, ge=0)
    """This seed decides the benchmarks' subsets and the samples."""
    batch_size: int = Field(512, ge=1)
    """The most episodes that a replica is given at a time."""
    benchmarks: dict[str, BenchmarkSettings] = Field(default_factory=dict)
    """By name: what `copes eval` runs when it is given no `--data`."""
