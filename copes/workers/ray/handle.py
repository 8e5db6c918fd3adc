"""The driver's view of one replica, which outlasts its actors, and the queue of jobs for them."""

import logging
import math
import re
import time
from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import ray
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from copes import __version__
from copes.errors import first_line
from copes.rollouts.jobs import Job, JobCollector, OnEpisode, Report
from copes.strategy import Update
from copes.workers.history import History
from copes.workers.ray.actor import Actor, Failure, Reply
from copes.workers.ray.resources import ReplicaResources
from copes.workers.ray.serialization import SerializedSpec
from copes.workers.settings import ClusterSettings

BATCHED = "batched"

_ACTOR = ray.remote(concurrency_groups={"heartbeat": 1}, enable_task_events=False)(Actor)
_CAUSES = re.compile(r"^\w+Error: .*|node (has died|was terminated)", re.MULTILINE)


def subspace_of(job: Job) -> Hashable:
    """Return the job's subspace, or None for the base. Changing it costs a replica a restore."""
    if job.member and job.shares_batch:
        return BATCHED
    return job.member and (job.member.partition_seed, job.member.subspace)


class JobQueue:
    def __init__(self, jobs: Sequence[Job], on_episode: OnEpisode | None = None) -> None:
        self.jobs = jobs
        self.collector = JobCollector(jobs, on_episode)
        self.failures: Counter[int] = Counter()
        self.is_abandoned = False
        self.waiting: dict[Hashable, deque[int]] = {}
        for index, job in enumerate(jobs):
            if job.examples:
                self.waiting.setdefault(subspace_of(job), deque()).append(index)

    def take(self, held: Hashable, all_held: Iterable[Hashable], idle: int = 1) -> "Assignment":
        """Return the work for one of `idle` replicas, which holds the subspace `held`.

        That is a share of the batched members. Otherwise it is one job: in the subspace `held`,
        or else in the one with most left for each replica.
        """
        if held not in self.waiting:
            holders = Counter(all_held)
            held = max(self.waiting, key=lambda key: len(self.waiting[key]) / (holders[key] + 1))
        waiting = self.waiting[held]
        count = self._share(waiting, idle) if held == BATCHED else 1
        indices = [waiting.popleft() for _ in range(count)]
        if not waiting:
            del self.waiting[held]
        positions = [self.collector.missing(index) for index in indices]
        return Assignment(self, indices, positions, sum(map(len, positions)))

    def put_back(self, indices: Sequence[int]) -> None:
        for index in reversed(indices):
            self.waiting.setdefault(subspace_of(self.jobs[index]), deque()).appendleft(index)

    def name(self, index: int) -> str:
        member = self.jobs[index].member
        if member is None:
            return f"job {index + 1} of {len(self.jobs)}"
        return f"member {member.index} of step {member.step + 1}"

    def _share(self, waiting: Iterable[int], replicas: int) -> int:
        """Count the jobs of an equal share: of whole groups, if there are enough to go round."""
        members = filter(None, (self.jobs[index].member for index in waiting))
        sizes = list(Counter(member.group for member in members).values())
        if len(sizes) < replicas:
            return math.ceil(sum(sizes) / replicas)
        return sum(sizes[: math.ceil(len(sizes) / replicas)])


@dataclass
class Assignment:
    """The episodes that one replica has been given: some jobs, and the positions in each."""

    queue: JobQueue
    indices: list[int]
    positions: list[list[int]]
    episodes_left: int

    def jobs(self) -> list[Job]:
        pairs = zip(self.indices, self.positions, strict=True)
        return [self.queue.jobs[index].only(positions) for index, positions in pairs]

    def add(self, report: Report) -> None:
        """Take the replica's report, which counts by `jobs()`."""
        index, position = self.indices[report.job], self.positions[report.job][report.position]
        self.episodes_left -= 1
        self.queue.collector.add(Report(index, position, report.episode))

    def unfinished(self) -> list[int]:
        return [index for index in self.indices if self.queue.collector.missing(index)]


class ReplicaHandle:
    def __init__(
        self, number: int, resources: ReplicaResources, relay_log: Callable[[int, str], None]
    ) -> None:
        self.name = f"replica {number}"
        self._resources = resources
        self._relay_log = relay_log
        # A group each, so that the loss of a node moves only the replicas that were on it.
        self._group = ray.util.placement_group([resources.bundle])
        self.actor: Any = None
        self.call: Any = None
        """The call under way. There is never more than one."""
        self.assignment: Assignment | None = None
        self.subspace: Hashable = None
        self.host = ""
        self.step = 0
        """How many of the pool's updates it holds, once the call under way is done."""
        self.checksum: str | None = None
        """The checksum of the replica's weights, or None while it starts."""
        self.kept = 1.0
        self.is_awaited = True
        """False for a replacement until it has caught up: the others go on without it."""
        self.failures = 0
        """Consecutive failures that no job caused."""
        self.placed_at = time.monotonic()
        self._heartbeat: Any = None
        self._progress: int | None = None
        self._asked_at = self._progressed_at = 0.0

    @property
    def is_placed(self) -> bool:
        return bool(ray.util.placement_group_table(self._group)["state"] == "CREATED")

    def start(self, serialized: SerializedSpec, history: History) -> None:
        self.actor = _ACTOR.options(
            num_cpus=self._resources.threads,
            num_gpus=self._resources.gpus,
            scheduling_strategy=PlacementGroupSchedulingStrategy(self._group),
        ).remote(logging.getLogger("copes").getEffectiveLevel())
        self.step, self.checksum, self.subspace, self._progress = 0, None, None, None
        self.placed_at = time.monotonic()
        self.ask(Actor.start, __version__, self._resources, serialized, history)

    def run(self, assignment: Assignment) -> None:
        jobs = assignment.jobs()
        self.assignment, self.subspace = assignment, subspace_of(jobs[0])
        self.call = self.actor.run.remote(jobs)
        self._progressed_at = time.monotonic()

    def catch_up(self, updates: Sequence[Update]) -> None:
        self.ask(Actor.catch_up, updates[self.step :])
        self.step = len(updates)

    def ask(self, method: Callable[..., Any], *arguments: Any) -> None:
        self.call = self.actor.call.remote(method, *arguments)
        self._progressed_at = time.monotonic()

    def answer(self) -> Any:
        """Return the call's answer, or its next episode, which has arrived."""
        answer = self._value(next(self.call) if self.assignment else self.call)
        if not self.assignment or self.assignment.episodes_left == 1 or isinstance(answer, Failure):
            self.call = None
        return answer

    def watch(self, settings: ClusterSettings) -> Failure | None:
        """Check the running call's heartbeat, and fail it if it has stood still for too long."""
        now, is_starting = time.monotonic(), self.checksum is None
        if not is_starting or self.is_placed:
            self.placed_at = now
        else:
            self._progressed_at = now
        # Judged by when it was asked: that the driver was away is no fault of the replica's.
        if self._heartbeat is None:
            stalled_for = 0.0
        elif _has_ended(self._heartbeat):
            progress, self._heartbeat = self._value(self._heartbeat), None
            if progress != self._progress:
                self._progress, self._progressed_at = progress, now
            stalled_for = self._asked_at - self._progressed_at
        else:
            stalled_for = now - max(self._asked_at, self._progressed_at)
        if self._heartbeat is None:
            self._heartbeat, self._asked_at = self.actor.heartbeat.remote(), now
        key = "start_timeout" if is_starting else "hang_timeout"
        if stalled_for > (limit := getattr(settings, key)) and not _has_ended(self.call):
            return Failure(f"it made no progress in {limit:g} seconds (cluster.{key})")
        return None

    def stop(self) -> None:
        if self.actor is not None:
            ray.kill(self.actor)
        self.actor = self.call = self._heartbeat = None

    def release(self) -> None:
        self.stop()
        ray.util.remove_placement_group(self._group)

    def _value(self, call: Any) -> Any:
        try:
            reply: Reply = ray.get(call)
        except ray.exceptions.RayError as error:
            causes = [match[0] for match in _CAUSES.finditer(str(error))]
            died = isinstance(error, ray.exceptions.ActorDiedError)
            otherwise = "killed, crashed or out of memory" if died else first_line(error)
            cause = causes[-1] if causes else otherwise
            return Failure(f"its process died ({cause})", trace=f"from Ray:\n{error}")
        for level, line in reply.lines:
            self._relay_log(level, line)
        return reply.value


def _has_ended(call: Any) -> bool:
    return bool(ray.wait([call], timeout=0)[0])
