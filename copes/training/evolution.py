"""The step loop of CoPES."""

import logging
import time

from copes.runs.folder import Run
from copes.runs.identity import changed_settings
from copes.strategy.control import StepSizes
from copes.strategy.schedule import scheduled
from copes.training.controller import Controller
from copes.training.curriculum import Curriculum
from copes.training.preparation import RunContext
from copes.training.recorder import Recorder
from copes.training.scoring import score_members, trajectories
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
        journal, batch = self.run.journal(step, self.changed), self.curriculum.batch(step)
        settings, sigma = self.context.config.strategy, self.controller.sigma(self.changed)
        members = self.controller.strategy(sigma).ask(step - 1)
        rewards = score_members(self.pool, members, batch, journal, self.context.config)
        self.run.keep_trajectories(step, "training", trajectories(journal))
        informative = journal.informative()
        alpha = self.controller.alpha(len(informative) * len(members) // settings.groups)
        update = self.controller.strategy(sigma, alpha).tell(members, rewards)
        sizes = StepSizes(sigma, alpha, len(informative) / len(batch))
        to_revisit = informative if self.context.config.revisits else ()
        chosen = sizes if self.controller.is_active else None
        # Durable before any replica moves.
        self.run.ledger.append_step(rewards, update, to_revisit, self.changed, chosen)
        self.changed = {}
        applying = time.perf_counter()
        applied = self.pool.apply(update)
        journal.tally.update({"time.weights": (time.perf_counter() - applying) * self.pool.size})
        self.run.ledger.append_checksum(applied.checksum)
        measures = {
            "update_kept": applied.kept,
            "informative": sizes.informative,
            "sigma": scheduled(sigma, settings.sigma_schedule, step - 1),
            "alpha": scheduled(alpha, settings.alpha_schedule, step - 1),
            "distance": self.controller.distance(),
        }
        self.recorder.record(self.pool, journal.elapsed(), journal.tally, **measures)

    def snapshot_if_due(self) -> None:
        settings = self.context.config.snapshots
        if settings.every and self.run.ledger.last_step % settings.every == 0:
            self.run.take_snapshot(self.context.base)
            self.run.snapshots.prune(settings.keep)
