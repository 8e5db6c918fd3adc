"""A place for one replica on the cluster, as the driver sees it. It outlasts its actors."""

import logging
import re
import time
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import ray
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from copes import __version__
from copes.errors import first_line
from copes.strategy import Update
from copes.workers.history import History
from copes.workers.ray.actor import Actor, Reply
from copes.workers.ray.failure import Failure
from copes.workers.ray.job_queue import Assignment, subspace_of
from copes.workers.ray.resources import ReplicaResources
from copes.workers.ray.serialization import SerializedSpec
from copes.workers.settings import ClusterSettings

_ACTOR = ray.remote(concurrency_groups={"pulse": 1}, enable_task_events=False)(Actor)
_CAUSES = re.compile(r"^\w+Error: .*|node (has died|was terminated)", re.MULTILINE)


class ReplicaHandle:
    def __init__(
        self, number: int, resources: ReplicaResources, say: Callable[[int, str], None]
    ) -> None:
        self.name = f"replica {number}"
        self._resources = resources
        self._say = say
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
        """None while it starts."""
        self.kept = 1.0
        self.is_awaited = True
        """False for a replacement until it has caught up: the others go on without it."""
        self.failures = 0
        """Those since its last outcome that no job is to blame for."""
        self.placed_at = time.monotonic()
        self._pulse: Any = None
        self._progress: int | None = None
        self._asked_at = self._moved_at = 0.0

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
        self._moved_at = time.monotonic()

    def catch_up(self, updates: Sequence[Update]) -> None:
        self.ask(Actor.catch_up, updates[self.step :])
        self.step = len(updates)

    def ask(self, method: Callable[..., Any], *arguments: Any) -> None:
        self.call = self.actor.call.remote(method, *arguments)
        self._moved_at = time.monotonic()

    def answer(self) -> Any:
        """Return the call's answer, or its next episode, which has arrived."""
        answer = self._value(next(self.call) if self.assignment else self.call)
        if not self.assignment or self.assignment.episodes_left == 1 or isinstance(answer, Failure):
            self.call = None
        return answer

    def watch(self, settings: ClusterSettings) -> Failure | None:
        """Take the pulse of the call under way. A failure if it has stood still for too long."""
        now, is_starting = time.monotonic(), self.checksum is None
        if not is_starting or self.is_placed:
            self.placed_at = now
        else:
            self._moved_at = now
        # Judged by when it was asked: that the driver was away is no fault of the replica's.
        if self._pulse is None:
            still_for = 0.0
        elif _has_ended(self._pulse):
            progress, self._pulse = self._value(self._pulse), None
            if progress != self._progress:
                self._progress, self._moved_at = progress, now
            still_for = self._asked_at - self._moved_at
        else:
            still_for = now - max(self._asked_at, self._moved_at)
        if self._pulse is None:
            self._pulse, self._asked_at = self.actor.pulse.remote(), now
        key = "start_timeout" if is_starting else "hang_timeout"
        if still_for > (limit := getattr(settings, key)) and not _has_ended(self.call):
            return Failure(f"it made no progress in {limit:g} seconds (cluster.{key})")
        return None

    def stop(self) -> None:
        if self.actor is not None:
            ray.kill(self.actor)
        self.actor = self.call = self._pulse = None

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
            self._say(level, line)
        return reply.value


def _has_ended(call: Any) -> bool:
    return bool(ray.wait([call], timeout=0)[0])
