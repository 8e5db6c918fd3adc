"""The step loop, which is the same for every rule."""

import logging
import time
from contextlib import closing

from copes.rollouts.episode import informative_problems
from copes.runs.folder import Run
from copes.runs.identity import changed_settings
from copes.training.curriculum import Curriculum
from copes.training.examples.lessons import learn_examples, make_student
from copes.training.preparation import RunContext
from copes.training.recorder import Recorder
from copes.training.rule import Rule
from copes.workers.pool import Pool
from copes.workers.rollouts import run_jobs

log = logging.getLogger(__name__)


class Trainer:
    def __init__(
        self, context: RunContext, run: Run, pool: Pool, rule: Rule, recorder: Recorder
    ) -> None:
        self._context = context
        self._config = context.config
        self._run = run
        self._pool = pool
        self._rule = rule
        self._recorder = recorder
        self._revisits = context.plan.revisits
        self._curriculum = Curriculum(context.problems, run.ledger, self._revisits)

    def train(self) -> None:
        """Learn any examples, and take steps until the budget is spent.

        It begins with whatever a crash left undone.
        """
        run, ledger, context = self._run, self._run.ledger, self._context
        ledger.append_checksum(self._pool.checksum)
        self._recorder.catch_up(self._pool, self._rule.measures)
        if context.examples:
            student = make_student(context, run, self._pool)
            learn_examples(context.examples, context.spec.environment, run, self._pool, student)
        if ledger.lessons:
            self._recorder.record_examples(self._pool)
        for key, value in changed_settings(ledger, self._config).items():
            log.info("%s goes from %s to %s", key, ledger.settings()[key], value)
        run.prune(self._config.snapshots.keep)
        while not self._recorder.budget.is_spent():
            self._step(ledger.last_step + 1)
            if (every := self._config.snapshots.every) and ledger.last_step % every == 0:
                run.take_snapshot(self._pool.tensor)
            run.prune(self._config.snapshots.keep)
        # A run that time has ended is validated too.
        self._recorder.catch_up(self._pool, self._rule.measures)

    def _step(self, step: int) -> None:
        run, config = self._run, self._config
        changed, problems = changed_settings(run.ledger, config), self._curriculum.batch(step)
        jobs = self._rule.jobs(step, problems)
        with closing(run.journal(step, changed)) as journal:
            run_jobs(self._pool, jobs, f"step {step}", config.failures.max_share, journal)
        episodes = journal.episodes
        run.keep_trajectories(step, "training", episodes, problems)

        start = time.perf_counter()
        outcome = self._rule.update(step, episodes)
        to_revisit = informative_problems(episodes) if self._revisits else ()
        run.ledger.append_step(outcome, to_revisit, changed)  # Durable before any replica moves.
        learned = time.perf_counter()
        applied = self._pool.apply(outcome.update)
        seconds = {"learning": learned - start, "weights": time.perf_counter() - learned}
        run.ledger.append_checksum(applied.checksum)

        measures = self._rule.measures(step)
        if outcome.update.directions:
            measures["update_kept"] = applied.kept
        self._recorder.record(self._pool, journal.elapsed(), episodes, seconds, measures)
