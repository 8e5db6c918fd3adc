"""One copy of the model that can score any member and follows every update."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace

from copes.engines import start_engine
from copes.engines.protocol import EngineSpec
from copes.envs.factory import EnvironmentFactory
from copes.envs.spec import EnvironmentSpec
from copes.rewards.custom import RewardSpec
from copes.rollouts.adapter_policy import start_policy
from copes.rollouts.controls import Controls
from copes.rollouts.failures import FailureSettings
from copes.rollouts.jobs import Job, Report, UpdateResult
from copes.rollouts.scheduler import Scheduler
from copes.rollouts.sensitivity import unit_sigma
from copes.strategy import Update
from copes.utils import progress
from copes.weights.reading import Passage, Reading
from copes.workers.history import History


@dataclass(frozen=True)
class ReplicaSpec:
    """What is needed to start a replica, in a form that can be sent to another machine."""

    engine: EngineSpec
    environment: EnvironmentSpec
    failures: FailureSettings = field(default_factory=FailureSettings)
    base_digest: str | None = None
    """The digest of a frozen base on a cluster, which the trained tensors' checksum omits."""


class Replica:
    def __init__(self, spec: ReplicaSpec, history: History) -> None:
        self.progress = 0
        """Rises for as long as the replica is not stuck."""
        self.spec = spec
        task = spec.environment.task
        if callable(task):
            task = RewardSpec((task,))
        if isinstance(task, RewardSpec):
            # The other episodes of a problem may be played elsewhere, or after a restart.
            task = replace(task, leaves_groups=True)
        self._has_judge = isinstance(task, RewardSpec) and task.judge is not None
        environment = replace(spec.environment, task=task)
        self._scheduler: Scheduler | None = None
        with ExitStack() as opened:
            # First, since its mistakes are found in a moment and an engine takes minutes.
            self.environments = opened.enter_context(EnvironmentFactory(environment))
            self.environments.step = history.step
            self._controls = opened.enter_context(closing(Controls(self.environments)))
            self.engine = start_engine(spec.engine)
            opened.callback(self.engine.close)
            self.policy = start_policy(self.engine, spec.engine)
            self.checksum = self._catch_up(history)
            self._opened = opened.pop_all()
        self.description, agent = self.engine.description, self.environments.agent
        if agent.tools:
            self.description += f"; tools are called in the {agent.dialect.name} dialect"

    def run(self, jobs: Sequence[Job], report: Callable[[Report], None]) -> Iterator[None]:
        """Run the jobs, and yield after each pass. The next call abandons what is left.

        `report` gets each episode as it ends, in the thread that graded it.
        """
        self._abandon()
        scheduler = Scheduler(
            jobs,
            self.engine,
            self.policy,
            self.environments,
            report,
            self.spec.failures,
            self._controls,
            self._has_judge,
        )
        self._scheduler = scheduler
        with closing(scheduler):
            while not scheduler.is_done:
                scheduler.step()
                self.progress += 1
                yield

    def apply(self, update: Update) -> UpdateResult:
        self._abandon()
        kept = self.policy.apply(update)
        self.environments.step = update.step + 1
        self.checksum = self.policy.checksum()
        self.progress += 1
        return UpdateResult(kept, self.checksum)

    def unit_sigma(self, texts: Sequence[Sequence[int]]) -> float:
        self._abandon()
        return unit_sigma(self.policy, texts)

    def read(self, passages: Sequence[Passage], under_adapter: bool) -> Reading:
        self._abandon()
        reading = self.policy.read(passages, under_adapter)
        self.progress += 1
        return reading

    def close(self) -> None:
        with self._opened:
            if self._scheduler:
                self._scheduler.close()

    def _abandon(self) -> None:
        if self._scheduler:
            self._scheduler.close()
        self.policy.clear()

    def _catch_up(self, history: History) -> str:
        snapshot, updates = history.route()
        if snapshot is not None:
            self.policy.load_snapshot(snapshot)
        with progress.counting("replaying the ledger's steps", len(updates)) as advance:
            for update in updates:
                self.policy.apply(update)
                advance()
        checksum = self.policy.checksum()
        history.verify(checksum)
        return checksum
