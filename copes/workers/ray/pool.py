"""Replicas on Ray, kept on the same weights and replaced when they fail.

All of it happens in the caller's thread, while that waits for an outcome or an update.
"""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

import ray
import torch

from copes.engines.protocol import EngineSpec, Fingerprint
from copes.errors import UserError
from copes.rewards.protocol import GraderError
from copes.rollouts.episode import Episode
from copes.rollouts.groups import GroupGrader
from copes.rollouts.jobs import Job, OnEpisode, UpdateResult
from copes.strategy import Update
from copes.tools.protocol import ToolError
from copes.weights.checkpoint import Checkpoint
from copes.weights.reading import Passage, Reading
from copes.workers.history import History, Replay
from copes.workers.ray.actor import Actor, Answer, Failure, ReplicaError, ReplicaInfo
from copes.workers.ray.cluster import live_nodes, reserved
from copes.workers.ray.handle import JobQueue, ReplicaHandle
from copes.workers.ray.resources import counted, no_room, within_resources
from copes.workers.ray.serialization import SerializedSpec
from copes.workers.replica import ReplicaSpec
from copes.workers.settings import ClusterSettings

HEARTBEATS_PER_TIMEOUT = 10
CLOSE_SECONDS = 20.0

log = logging.getLogger(__name__)


class ChecksumConsensus:
    def __init__(self, engine: EngineSpec, history: History) -> None:
        self._engine = engine
        self._history = history
        self.updates: list[Update] = []
        """Since `history`."""
        self.checksum = history.checksum
        """The checksum that replicas must have, or None until it is decided."""
        self._is_proven = history.checksum is not None

    def advance(self, update: Update) -> None:
        self.updates.append(update)
        self.checksum, self._is_proven = None, False

    def vote(self, votes: Sequence[str]) -> None:
        """Settle the checksum by majority or, if there is none, by a replay in this process."""
        for checksum, count in Counter(votes).most_common(1):
            if 2 * count > len(votes):
                self.checksum, self._is_proven = checksum, count > 1
                return
            log.warning("the replicas disagree: replaying the ledger to see which is right")
        self.checksum, self._is_proven = self._replay(expected=None), True

    def prove(self) -> None:
        """Verify a checksum that only one replica gave, before another is blamed for differing."""
        if not self._is_proven:
            self._replay(expected=self.checksum)
            self._is_proven = True

    def _replay(self, expected: str | None) -> str:
        history = self._history.then(self.updates, expected)
        base = Checkpoint.open(self._engine.model)
        return Replay(base, self._engine.trainable, history).checksum()


class RayPool:
    def __init__(
        self, spec: ReplicaSpec, history: History, replicas: int, cluster: ClusterSettings
    ) -> None:
        self.size = replicas
        self.description = ""
        self.sharing_obstacle: str | None = None
        self.reading_obstacle: str | None = None
        self.fingerprint: Fingerprint | None = None
        if cluster.address and not spec.engine.layout:
            spec = replace(spec, base_digest=Checkpoint.open(spec.engine.model).digest())
        self._settings = cluster
        self._history = history
        self._consensus = ChecksumConsensus(spec.engine, history)
        self._has_started = False
        self._answers: list[Any] = []
        self._watched_at = time.monotonic()
        shortest = min(cluster.hang_timeout, cluster.start_timeout, cluster.room_timeout)
        self._heartbeat_seconds = shortest / HEARTBEATS_PER_TIMEOUT
        with ExitStack() as opened:
            groups = GroupGrader(spec.environment, spec.failures)
            self.groups = opened.enter_context(closing(groups))
            self._resources, self.handles = opened.enter_context(
                reserved(spec.engine, replicas, cluster)
            )
            self._serialized = SerializedSpec.pack(
                replace(spec, engine=within_resources(spec.engine, self._resources))
            )
            for handle in self.handles:
                handle.start(self._serialized, history)
            if self._consensus.checksum is None and not history.updates:
                self._consensus.vote([])  # Other nodes may have another model under the same path.
            self._await_consensus()
            self._has_started = True
            self._opened = opened.pop_all()

    @property
    def step(self) -> int:
        return self._history.then(self._consensus.updates, None).step

    @property
    def checksum(self) -> str:
        assert self._consensus.checksum is not None
        return self._consensus.checksum

    def run(
        self, jobs: Sequence[Job], on_episode: OnEpisode | None = None
    ) -> Iterator[tuple[int, list[Episode]]]:
        queue = JobQueue(jobs, on_episode)
        try:
            for _ in jobs:
                self._dispatch(queue)
                while not queue.collector.done:
                    self._poll()
                    self._dispatch(queue)  # Before the caller's turn, so that no replica waits.
                yield queue.collector.done.popleft()
        finally:
            queue.is_abandoned = True
            queue.collector.abandon()

    def apply(self, update: Update) -> UpdateResult:
        self._consensus.advance(update)
        self._await_consensus()
        return UpdateResult(self._ready()[0].kept, self.checksum)

    def unit_sigma(self, texts: Sequence[Sequence[int]]) -> float:
        return float(self._ask_one(Actor.unit_sigma, texts))

    def read(self, passages: Sequence[Passage], under_adapter: bool = True) -> Reading:
        packed = self._ask_one(Actor.read, passages, under_adapter)
        return Reading(*(each.unpack() for each in packed))

    def tensor(self, name: str) -> torch.Tensor:
        tensor: torch.Tensor = self._ask_one(Actor.tensor, name).unpack()
        return tensor

    def close(self) -> None:
        """Give idle replicas time to tidy up, and kill busy ones."""
        with self._opened:
            idle = [
                handle
                for handle in self.handles
                if handle.call is None and handle.actor is not None
            ]
            self.handles = []
            for handle in idle:
                handle.ask(Actor.close)
            if idle:
                ray.wait(
                    [handle.call for handle in idle], num_returns=len(idle), timeout=CLOSE_SECONDS
                )

    def _ask_one(self, method: Callable[..., Answer], *arguments: Any) -> Any:
        """Ask a replica that holds the current weights, and another if that one fails."""
        call = None
        while not self._answers:
            is_asked = call is not None and any(handle.call is call for handle in self.handles)
            if not is_asked and (ready := self._ready()):
                ready[0].ask(method, *arguments)
                call = ready[0].call
            self._poll()
        return self._answers.pop()

    def _up_to_date(self) -> list[ReplicaHandle]:
        """Return the idle replicas that have had every update."""
        step = len(self._consensus.updates)
        return [handle for handle in self.handles if handle.call is None and handle.step == step]

    def _ready(self) -> list[ReplicaHandle]:
        return [
            handle for handle in self._up_to_date() if handle.checksum == self._consensus.checksum
        ]

    def _dispatch(self, queue: JobQueue) -> None:
        ready = self._ready()
        for given, handle in enumerate(ready):
            if queue.waiting:
                held = (each.subspace for each in self.handles)
                handle.run(queue.take(handle.subspace, held, idle=len(ready) - given))

    def _await_consensus(self) -> None:
        """Wait until the replicas have had every update, and those that are left agree."""
        while True:
            current = self._up_to_date()
            if current and all(handle in current for handle in self.handles if handle.is_awaited):
                if self._consensus.checksum is None:
                    self._consensus.vote([str(handle.checksum) for handle in current])
                self._replace_diverged()
                if self._ready():
                    return
            self._poll()

    def _replace_diverged(self) -> None:
        for handle in self._up_to_date() if self._consensus.checksum is not None else ():
            if handle.checksum == self._consensus.checksum:
                handle.is_awaited = True
                continue
            self._consensus.prove()
            if not self._has_started:
                raise UserError(
                    f"{handle.name} on {handle.host} loads other weights than this process does: "
                    "put the same checkpoint at the same path on every node"
                )
            self._replace(
                handle, Failure(f"its weights are {handle.checksum}, not {self.checksum}")
            )

    def _poll(self) -> None:
        """Send updates to those who lack them, and deal with the next answer or hang."""
        if not self.handles:
            raise ReplicaError("the pool has no replicas left")
        for handle in self.handles:
            if handle.call is None and handle.step < len(self._consensus.updates):
                handle.catch_up(self._consensus.updates)
        busy = {handle.call: handle for handle in self.handles if handle.call is not None}
        for call in ray.wait(list(busy), timeout=self._heartbeat_seconds)[0]:
            self._receive(busy[call])
        if time.monotonic() - self._watched_at >= self._heartbeat_seconds:
            self._check_heartbeats()
        self._replace_diverged()

    def _check_heartbeats(self) -> None:
        for handle in list(self.handles):
            if handle.call is None:
                handle.placed_at = time.monotonic()
            elif failure := handle.watch(self._settings):
                self._handle_failure(handle, failure)
        self._watched_at = time.monotonic()
        last_placed = max(handle.placed_at for handle in self.handles)
        if self._watched_at - last_placed > self._settings.room_timeout:
            raise no_room(self._resources, 1, live_nodes())

    def _receive(self, handle: ReplicaHandle) -> None:
        answer = handle.answer()
        if isinstance(answer, Failure):
            self._handle_failure(handle, answer)
        elif isinstance(answer, ReplicaInfo):
            handle.host, handle.checksum = answer.host, answer.checksum
            self.sharing_obstacle = self.sharing_obstacle or answer.sharing_obstacle
            self.reading_obstacle = self.reading_obstacle or answer.reading_obstacle
            self.fingerprint = self.fingerprint or answer.fingerprint
            replicas = counted(self.size, "replica")
            self.description = (
                f"{replicas} on Ray, each with {self._resources}: {answer.description}"
            )
        elif isinstance(answer, Answer):
            self._answers.append(answer.value)
        elif isinstance(answer, UpdateResult):
            handle.kept, handle.checksum = answer.kept, answer.checksum
        else:
            assert handle.assignment is not None
            assignment, handle.failures = handle.assignment, 0
            if handle.call is None:
                handle.assignment = None
            assignment.add(answer)

    def _handle_failure(self, handle: ReplicaHandle, failure: Failure) -> None:
        assignment, handle.assignment = handle.assignment, None
        if assignment is None:
            if failure.kind is not ReplicaError and not self._has_started:
                raise failure.error()
            self._replace(handle, failure)
            return
        queue, unfinished = assignment.queue, assignment.unfinished()
        if not issubclass(failure.kind, UserError | GraderError | ToolError):
            self._replace(handle, failure, counts_as_failure=False)
        if queue.is_abandoned:
            return
        if issubclass(failure.kind, UserError):
            raise failure.error()
        queue.failures.update(unfinished)
        index = max(unfinished, key=queue.failures.__getitem__)
        if queue.failures[index] >= self._settings.tries:
            times = counted(queue.failures[index], "time")
            raise failure.error(f"{queue.name(index)} failed {times}, last on {handle.name}: ")
        log.warning("running %s again: %s", queue.name(index), failure.message)
        queue.put_back(unfinished)

    def _replace(
        self, handle: ReplicaHandle, failure: Failure, counts_as_failure: bool = True
    ) -> None:
        handle.stop()
        handle.is_awaited = False
        handle.failures += counts_as_failure
        if handle.failures < self._settings.tries:
            log.warning("replacing %s: %s", handle.name, failure.message)
            handle.start(self._serialized, self._history)
        else:
            self.handles.remove(handle)
            handle.release()
            if not self.handles:
                raise failure.error(f"no replica is left; the last, {handle.name}, failed: ")
            log.warning("going on without %s: %s", handle.name, failure.message)
        # Its neighbours may be gone too, and a member should not spend its tries finding that out.
        for other in self.handles:
            if other.call is None and other.assignment is None:
                other.catch_up(self._consensus.updates)
