"""Replicas that hold the same base, whether in this process or on a cluster."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import torch

from copes.engines.protocol import Fingerprint
from copes.rollouts.episode import Episode
from copes.rollouts.groups import GroupGrader
from copes.rollouts.jobs import Job, JobCollector, OnEpisode, UpdateResult
from copes.strategy import Update
from copes.utils.imports import check_release
from copes.weights.reading import Passage, Reading
from copes.workers.history import History
from copes.workers.replica import Replica, ReplicaSpec
from copes.workers.settings import ClusterSettings


class Pool(Protocol):
    size: int
    description: str
    """One line for start-up."""
    sharing_obstacle: str | None
    """The reason why members cannot share the reading of a prompt, or None if they can."""
    reading_obstacle: str | None
    """The reason why the engine cannot read for token feedback, or None if it can."""
    fingerprint: Fingerprint | None
    """The base's, if an adapter runs on it."""
    groups: GroupGrader
    """It grades whole groups, in this process."""

    @property
    def step(self) -> int:
        """The updates that the weights have had."""

    @property
    def checksum(self) -> str:
        """The checksum of the unperturbed weights that every replica holds."""

    def run(
        self, jobs: Sequence[Job], on_episode: OnEpisode | None = None
    ) -> Iterator[tuple[int, list[Episode]]]:
        """Yield each job's index and episodes as it ends, after `on_episode` has had them."""

    def apply(self, update: Update) -> UpdateResult: ...

    def unit_sigma(self, texts: Sequence[Sequence[int]]) -> float:
        """Return the sigma at which a member moves the log-odds of these tokens by 1."""

    def read(self, passages: Sequence[Passage], under_adapter: bool = True) -> Reading:
        """Return what the current model computes at the passages' positions.

        Unless `under_adapter`, it is the bare base that reads, with no term either.
        """

    def tensor(self, name: str) -> torch.Tensor:
        """Return one of the trained tensors that every replica holds."""

    def close(self) -> None: ...


class LocalPool:
    """One replica, in this process."""

    size = 1

    def __init__(self, replica: Replica) -> None:
        self.replica = replica
        self.description = replica.description
        self.sharing_obstacle = replica.engine.sharing_obstacle
        self.reading_obstacle = replica.engine.reading_obstacle
        self.fingerprint = replica.engine.fingerprint
        self.groups = GroupGrader(replica.spec.environment, replica.spec.failures)

    @property
    def step(self) -> int:
        return self.replica.environments.step

    @property
    def checksum(self) -> str:
        return self.replica.checksum

    def run(
        self, jobs: Sequence[Job], on_episode: OnEpisode | None = None
    ) -> Iterator[tuple[int, list[Episode]]]:
        collector = JobCollector(jobs, on_episode)
        for _ in self.replica.run(jobs, collector.add):
            while collector.done:
                yield collector.done.popleft()
        yield from collector.done  # Jobs without examples need no pass.

    def apply(self, update: Update) -> UpdateResult:
        return self.replica.apply(update)

    def unit_sigma(self, texts: Sequence[Sequence[int]]) -> float:
        return self.replica.unit_sigma(texts)

    def read(self, passages: Sequence[Passage], under_adapter: bool = True) -> Reading:
        return self.replica.read(passages, under_adapter)

    def tensor(self, name: str) -> torch.Tensor:
        return self.replica.policy.tensor(name)

    def close(self) -> None:
        self.groups.close()
        self.replica.close()


def start_pool(
    spec: ReplicaSpec, history: History, replicas: int, cluster: ClusterSettings
) -> Pool:
    if replicas == 1 and cluster.address is None:
        return LocalPool(Replica(spec, history))
    check_release("ray", "copes.workers.ray.pool", "copes.workers.ray.local_node")
    from copes.workers.ray.pool import RayPool

    return RayPool(spec, history, replicas, cluster)
