"""The step loop of CoPES."""

import logging
import time

from copes.runs.folder import Run
from copes.runs.identity import changed_settings
from copes.runs.journal import Journal
from copes.strategy import Update
from copes.strategy.control import StepSizes
from copes.training.controller import Controller
from copes.training.curriculum import Curriculum
from copes.training.preparation import RunContext
from copes.training.recorder import Recorder
from copes.training.scoring import credit_members, score_members, trajectories
from copes.workers.pool import Pool

log = logging.getLogger(__name__)


class Evolution:
    def __init__(self, context: RunContext, run: Run, pool: Pool, recorder: Recorder) -> None:
        self.context = context
        self.run = run
        self.pool = pool
        self.recorder = recorder
        self.controller = Controller(context.config, run.ledger)
        self.curriculum = Curriculum(context.problems, run.ledger, context.config.revisits)
        self.changed = changed_settings(run.ledger, context.config)

    def train(self) -> None:
        self.run.ledger.append_checksum(self.pool.checksum)
        self.recorder.catch_up(self.pool)
        for key, value in self.changed.items():
            log.info("%s goes from %s to %s", key, self.run.ledger.settings()[key], value)
        while not self.recorder.budget.is_spent():
            self.controller.probe(self.pool, self.context.problems)
            self.run_step(self.run.ledger.last_step + 1)
            self.snapshot_if_due()

    def run_step(self, step: int) -> None:
        """Ask, score, tell and apply: the paper's Algorithm 1."""
        journal, batch = self.run.journal(step, self.changed), self.curriculum.batch(step)
        sigma = self.controller.sigma(self.changed)
        members = self.controller.strategy(sigma).ask(step - 1)
        rewards = score_members(self.pool, members, batch, journal, self.context.config)
        self.run.keep_trajectories(step, "training", trajectories(journal))
        informative = journal.informative()
        sizes = self.controller.sizes(sigma, len(informative), len(batch))
        is_credited = self.context.config.strategy.credits_forks
        fitness = credit_members(members, journal) if is_credited else rewards
        update = self.controller.update(members, fitness, sizes)
        self.commit(rewards, update, informative, sizes)  # Durable before any replica moves.
        kept = self.apply(update, journal)
        measures = {"update_kept": kept, **self.controller.measures(step, sizes)}
        self.recorder.record(self.pool, journal.elapsed(), journal.tally, **measures)

    def commit(
        self, rewards: list[float], update: Update, informative: list[int], sizes: StepSizes
    ) -> None:
        """Write the step's line of the ledger, with only those keys that this run needs."""
        to_revisit = informative if self.context.config.revisits else ()
        chosen = sizes if self.context.config.strategy.has_auto_sizes else None
        self.run.ledger.append_step(rewards, update, to_revisit, self.changed, chosen)
        self.changed = {}

    def apply(self, update: Update, journal: Journal) -> float:
        """Move every replica, and return the share of the update that rounding kept."""
        start = time.perf_counter()
        applied = self.pool.apply(update)
        journal.tally.update({"time.weights": (time.perf_counter() - start) * self.pool.size})
        self.run.ledger.append_checksum(applied.checksum)
        return applied.kept

    def snapshot_if_due(self) -> None:
        settings = self.context.config.snapshots
        if settings.every and self.run.ledger.last_step % settings.every == 0:
            self.run.take_snapshot(self.context.base)
            self.run.snapshots.prune(settings.keep)
