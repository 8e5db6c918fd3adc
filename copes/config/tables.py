"""The tables of the configuration that no lower layer owns. The defaults are the paper's."""

from typing import Annotated, Literal

from pydantic import Field

from copes.data import ReadOptions
from copes.strategy.settings import MAX_RANK
from copes.utils.settings import Settings

Count = Annotated[int, Field(ge=0, strict=True)]
Share = Annotated[float, Field(gt=0, lt=1)]


class DataSettings(ReadOptions):
    train: str | None = None
    """A file, a folder, a hub data set, `reasoning-gym:NAME` or `builtin:arithmetic`."""
    validation: str | None = None
    """Unset, validation problems are held out of `train`."""
    validation_size: Count | Share | None = None
    """A count or a share; 0 for no validation. Unset: all of `validation`, or a tenth of `train`
    and at most 750."""
    split_seed: int = Field(1088, ge=0)
    """Decides which problems are held out."""


class WeightSettings(Settings):
    include: tuple[str, ...] = ()
    """Patterns such as `*.mlp.*` over checkpoint names. Empty: the whole language model, but a
    part of its upper layers for a fresh adapter or with `strategy.fork_gap`."""
    exclude: tuple[str, ...] = ()
    """Patterns of tensors that do not train."""


class AdapterSettings(Settings):
    rank: Annotated[int, Field(ge=1, le=MAX_RANK, strict=True)] | Literal["auto"] | None = None
    """Train a LoRA adapter of this rank, from 1 to 512, and leave the base frozen. `auto` takes
    `strategy.rank`, unless `strategy.sigma`, `strategy.alpha` or `strategy.max_distance` is a
    number. In that case, or if it is unset, the weights train unless the base is quantised."""
    init: str | None = None
    """A PEFT adapter to start from, as a folder or a hub name. Its A stays fixed, and its B trains
    from where it is."""


class SpeedSettings(Settings):
    prefix_cache: bool = True
    """Compute a member's shared prompt, and an episode's earlier turns, once."""
    drafts: bool = True
    """Decode speculatively from what earlier members wrote."""
    tool_cache: bool = True
    """Answer equal searches and equal deterministic programs from a cache."""
    cut_loops: bool = False
    """Stop an output that repeats itself exactly, which can change its reward. The prefix
    cache, drafts and slots can too, rarely, since an engine's rounding varies with its batch."""
    member_slots: int | None = Field(None, ge=1)
    """Low-rank or adapter members that an engine holds at once. Unset: the population, up to 128,
    or 1,024 with `strategy.fork_gap`, and halved until they fit."""


class SnapshotSettings(Settings):
    every: int = Field(0, ge=0)
    """Steps between an ES run's snapshots, which shorten replay; 0 for none. GRPO cannot be
    replayed, so it takes one at every step."""
    keep: int = Field(2, ge=1)
    """How many of the latest are kept. GRPO also keeps the best step's."""


class LoggingSettings(Settings):
    trajectories: int = Field(2, ge=0)
    """Episodes kept whole from each step and validation."""
    tensorboard: bool | None = None
    """Write events to the run's `tensorboard` folder. Unset: if TensorBoard is installed."""
    wandb: str | None = None
    """The Weights & Biases project to log to."""


class GrpoSettings(Settings):
    lora: bool = False
    """Train LoRA adapters instead of the weights."""
    full_learning_rate: float = Field(1e-6, gt=0)
    """AdamW's constant rate without LoRA."""
    lora_learning_rate: float = Field(5e-6, gt=0)
    """AdamW's constant rate with LoRA."""
    lora_rank: int = Field(32, ge=1)
    """The rank of each adapter."""
    lora_alpha: int = Field(64, ge=1)
    """Adapters are scaled by this over the rank."""
    group: int = Field(8, ge=2)
    """Episodes sampled for each problem."""
    mini_batch: int = Field(32, ge=1)
    """Problems, with their groups, for each AdamW update."""
    temperature: float = Field(1.0, gt=0)
    """Of the sampled episodes. Validation is greedy."""
    kl: float = Field(1e-3, ge=0)
    """The weight of the KL divergence from the base."""
    clip_low: float = Field(0.8, ge=0, le=1)
    """The lower clip of a token's probability ratio."""
    clip_high: float = Field(1.2, ge=1)
    """Its upper clip."""
    weight_decay: float = Field(0.01, ge=0)
    """AdamW's decoupled weight decay."""
    max_gradient_norm: float = Field(1.0, gt=0)
    """Gradients are clipped to this norm."""
    seed: int = Field(42, ge=0)
    """Decides the batches, the samples and the adapters' first values."""

    @property
    def learning_rate(self) -> float:
        return self.lora_learning_rate if self.lora else self.full_learning_rate


class BenchmarkSettings(ReadOptions):
    data: str
    """A source, as for `data.train`."""
    samples: int | None = Field(None, ge=1)
    """In place of `eval.samples`."""
    size: int | None = Field(None, ge=1)
    """In place of `eval.size`."""


class EvalSettings(Settings):
    samples: int | None = Field(None, ge=1)
    """Episodes for each problem. Unset: 32, 256 for a benchmark named AIME, 1 at temperature 0."""
    size: int | None = Field(None, ge=1)
    """Larger benchmarks are randomly cut to this many problems."""
    temperature: float = Field(0.3, ge=0)
    """0 is greedy."""
    top_p: float = Field(1.0, gt=0, le=1)
    """The probability mass of nucleus sampling."""
    seed: int = Field(1088, ge=0)
    """Decides the subsets and the samples."""
    batch_size: int = Field(512, ge=1)
    """Episodes that a replica runs together, and loses at most if killed."""
    benchmarks: dict[str, BenchmarkSettings] = Field(default_factory=dict)
    """By name: what `copes eval` runs when it is given no `--data`."""
