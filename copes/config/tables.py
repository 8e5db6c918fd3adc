"""The tables of the configuration that no lower layer owns."""

from typing import Annotated

from pydantic import Field

from copes.data import ReadOptions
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
    """Patterns such as `*.mlp.*` over checkpoint names. Empty: the whole language model, or
    with `strategy.fork_gap` a part of its upper layers."""
    exclude: tuple[str, ...] = ()
    """Patterns of tensors that do not train."""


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
    """Low-rank members that an engine holds at once. Unset: the population, up to 128, or 1,024
    with `strategy.fork_gap`, and halved until they fit."""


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
