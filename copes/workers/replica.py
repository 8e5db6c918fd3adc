"""One copy of the model that can score any member and follows every update."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path

from copes.engines import start_engine
from copes.engines.protocol import Engine
from copes.engines.sensitivity import unit_sigma
from copes.envs.factory import EnvironmentFactory
from copes.rollouts.jobs import FinishedEpisode, Job, OnEpisode, UpdateResult
from copes.rollouts.members import LoadedMembers
from copes.rollouts.scheduler import Scheduler
from copes.strategy import Update
from copes.workers.history import History
from copes.workers.spec import ReplicaSpec


class Replica:
    def __init__(self, spec: ReplicaSpec, history: History) -> None:
        self.progress = 0
        """Rises for as long as the replica is not stuck."""
        self._scheduler: Scheduler | None = None
        with ExitStack() as opened:
            # First, since its mistakes are found in a moment and an engine takes minutes.
            self.environments = opened.enter_context(EnvironmentFactory(spec.environment))
            self.environments.step = len(history.updates)
            self.engine: Engine = start_engine(spec.engine)
            opened.callback(self.engine.close)
            self._members = LoadedMembers(self.engine)
            self.checksum = self._catch_up(history)
            self._opened = opened.pop_all()
        self.description = (
            f"{self.engine.description}; {self.environments.agent.dialect.name} dialect"
        )

    def run(
        self, jobs: Sequence[Job], on_episode: OnEpisode | None = None
    ) -> Iterator[FinishedEpisode]:
        """Yield each episode of the jobs as it ends. The next call abandons what is left."""
        self._abandon()
        scheduler = Scheduler(jobs, self.engine, self._members, self.environments, on_episode)
        self._scheduler = scheduler
        with closing(scheduler):
            while not scheduler.is_done:
                yield from scheduler.step()
                self.progress += 1

    def apply(self, update: Update) -> UpdateResult:
        self._abandon()
        kept = self.engine.apply(update)
        self.environments.step += 1
        self._members.note_base()
        self.checksum = self.engine.checksum()
        self.progress += 1
        return UpdateResult(kept, self.checksum)

    def unit_sigma(self, texts: Sequence[Sequence[int]], rank: int | None) -> float:
        self._abandon()
        self.engine.restore()
        self._members.note_base()
        return unit_sigma(self.engine, texts, rank)

    def load(self, snapshot: Path) -> None:
        """Take a snapshot's weights as the base."""
        self._abandon()
        self.engine.load_base(snapshot)
        self._members.note_base()
        self.checksum = self.engine.checksum()

    def close(self) -> None:
        with self._opened:
            if self._scheduler:
                self._scheduler.close()

    def _abandon(self) -> None:
        if self._scheduler:
            self._scheduler.close()
        self._members.clear()

    def _catch_up(self, history: History) -> str:
        snapshot, updates = history.route()
        if snapshot is not None:
            self.engine.load_base(snapshot)
        for update in updates:
            self.engine.apply(update)
        checksum = self.engine.checksum()
        history.verify(checksum)
        return checksum
