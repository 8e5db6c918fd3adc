"""The small records that stand in for weights: all that the kernels need, and nothing else."""

from dataclasses import dataclass
from typing import Literal

Rounding = Literal["nearest", "stochastic"]


@dataclass(frozen=True)
class Member:
    """One perturbed model: the base plus `scale` times the noise of `seed`, in one subspace."""

    step: int
    index: int
    seed: int
    subspace: int
    subspaces: int
    partition_seed: int
    scale: float
    """sqrt(K) * sigma; negative for the second member of a mirrored pair."""
    rank: int | None = None
    """The noise's rank, or None if it is dense. A matrix gets `scale * A @ B.T / sqrt(rank)`."""
    group: int = 0
    """The members of a group answer the same problems."""


@dataclass(frozen=True)
class Direction:
    """One term of an update: `coefficient` times the noise of `seed`, in one subspace."""

    seed: int
    subspace: int
    coefficient: float


@dataclass(frozen=True)
class Update:
    """One step's change of the base. The directions of a subspace are summed in this order."""

    step: int
    subspaces: int
    partition_seed: int
    directions: tuple[Direction, ...]
    """Empty when the rewards were all equal."""
    rounding: Rounding = "nearest"
    rounding_seed: int = 0
    rank: int | None = None
    """The rank of the members whose noise the directions name."""
