"""What follows each step of any method: validation, the metrics line, and the decision to go on."""

import logging
import math
import statistics
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from copes.config.schema import Config
from copes.data.example import Example
from copes.rewards.protocol import Grade
from copes.rollouts.jobs import Job
from copes.runs.folder import Run
from copes.runs.storage import Record
from copes.training import measures
from copes.training.advice import Diagnostics
from copes.training.measures import episode_measures
from copes.training.preparation import RunContext
from copes.training.trackers import Trackers
from copes.utils import progress
from copes.utils.seeds import derive_seed
from copes.workers.pool import Pool

LARGEST_JOB = 1024

log = logging.getLogger(__name__)


class Budget:
    def __init__(self, config: Config, run: Run) -> None:
        self._config = config
        self._run = run

    def cost(self, seconds: float) -> float:
        """In GPU-hours."""
        return seconds * self._config.replicas * self._config.gpus_a_replica / 3600

    def steps_left(self, spent: float | None = None) -> float:
        """No step is begun that the mean so far says would overrun the GPU-hours."""
        done, limit = self._run.ledger.last_step, self._config.step_limit
        spent = self._run.metrics.gpu_hours if spent is None else spent
        left = math.inf if limit is None else limit - done
        if self._config.gpu_hours is not None and spent > 0:
            left = min(left, math.floor((self._config.gpu_hours - spent) * done / spent))
        return max(left, 0)

    def is_spent(self) -> bool:
        return self.steps_left() == 0


def validate(
    run: Run, pool: Pool, examples: Sequence[Example], sampled: int, seed: int
) -> dict[str, Any]:
    """The metrics of the base that the pool holds. `sampled` episodes are kept whole."""
    start = time.perf_counter()
    size = min(math.ceil(len(examples) / pool.size), LARGEST_JOB)
    seeds = tuple(derive_seed(seed, "sample", n, 0) for n in range(len(examples)))  # As in eval.
    jobs = [
        Job(
            tuple(examples[first : first + size]),
            seeds=seeds[first : first + size],
            transcripts=0 if first else sampled,
        )
        for first in range(0, len(examples), size)
    ]
    grades: list[Grade] = []
    tally: Counter[str] = Counter()
    for index, outcome in pool.run(jobs):
        run.keep_trajectories(run.ledger.last_step, "validation", outcome.trajectories(jobs[index]))
        grades += [result.grade for result in outcome.results]
        tally.update(outcome.tally())
    if unscored := tally["unscored"]:
        log.warning(
            "no reward applies to %d of %d validation episodes, which score 0",
            unscored,
            len(grades),
        )
    rewards = [grade.reward for grade in grades]
    return {
        "validation_score": statistics.fmean(grade.score for grade in grades),
        "validation": {
            "seconds": time.perf_counter() - start,
            "reward_mean": statistics.fmean(rewards),
            "reward_std": statistics.pstdev(rewards),
            **episode_measures(tally),
        },
    }


class Recorder:
    def __init__(self, context: RunContext, run: Run, trackers: Trackers) -> None:
        self.budget = Budget(context.config, run)
        self._config = context.config
        self._examples = context.problems.validation
        self._run = run
        self._trackers = trackers
        self._diagnostics = Diagnostics(context.config)

    def record(self, pool: Pool, seconds: float, tally: Mapping[str, float], **more: Any) -> None:
        """Of the ledger's last step, whose weights the pool holds."""
        row = self._row(self._run.ledger.last_step, seconds)
        if tally:
            row |= {"time": measures.time_split(tally, seconds, pool.size)}
            row |= measures.episode_measures(tally) | more
        self._finish(pool, row)

    def catch_up(self, pool: Pool) -> None:
        """Measure step 0 of a new run, or what a crash or a lowered `steps` left unmeasured."""
        metrics, last = self._run.metrics, self._run.ledger.last_step
        for lost in range(metrics.last_step + 1, last):
            metrics.write(self._row(lost, 0.0))
        if metrics.last_step == last:
            if self._lacks_validation(metrics.rows[-1]):
                self._finish(pool, metrics.rows[-1])
        elif last == 0:
            self.record(pool, 0.0, {})
        else:
            journal = self._run.journal(last)
            self.record(pool, journal.elapsed(), journal.tally)

    def _row(self, step: int, seconds: float) -> Record:
        return {
            "step": step,
            "seconds": seconds,
            "gpu_hours": self._run.metrics.gpu_hours + self.budget.cost(seconds),
            **measures.reward_measures(self._run.ledger.steps[step - 1].rewards if step else ()),
        }

    def _lacks_validation(self, row: Record) -> bool:
        is_last = self.budget.steps_left(row["gpu_hours"]) == 0
        is_due = is_last or row["step"] % self._config.validate_every == 0
        return is_due and bool(self._examples) and "validation_score" not in row

    def _finish(self, pool: Pool, row: Record) -> None:
        metrics = self._run.metrics
        if self._lacks_validation(row):
            with progress.waiting(f"validating step {row['step']}"):
                row = row | validate(
                    self._run,
                    pool,
                    self._examples,
                    self._config.logging.trajectories,
                    self._config.eval.seed,
                )
            if row["step"] == 0:
                row["reward_mean"] = row["validation"]["reward_mean"]
        if best := metrics.best(row):
            row["best_step"] = best["step"]
        row["peak_memory_mb"] = measures.peak_memory_mb()
        metrics.write(row)
        self._trackers.log(row)
        measures.report(metrics.rows, self.budget.steps_left(), self._config.validate_every)
        self._diagnostics.review(metrics.rows)


def is_complete(context: RunContext, run: Run) -> bool:
    """Whether resuming would have nothing to do, so that no engine need start."""
    last = run.ledger.last_step
    return (
        Budget(context.config, run).is_spent()
        and run.metrics.last_step == last
        and last in run.ledger.checksums
        and (not context.problems.validation or "validation_score" in run.metrics.rows[-1])
    )
