"""What follows each step of any method: validation, the metrics line, and the decision to go on."""

import logging
import math
import statistics
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from typing import Any

from copes.config.schema import Config
from copes.data.example import Example
from copes.rollouts.failures import FailureLimit
from copes.rollouts.jobs import EpisodeResult, Job, add_up
from copes.runs.folder import Run
from copes.runs.journal import Journal
from copes.runs.storage import Record
from copes.training import measures
from copes.training.advice import Diagnostics
from copes.training.budget import Budget, Deadline
from copes.training.measures import episode_measures
from copes.training.preparation import RunContext
from copes.training.trackers import Trackers
from copes.utils import progress
from copes.utils.seeds import derive_seed
from copes.workers.pool import Pool

MAX_JOB_SIZE = 1024

log = logging.getLogger(__name__)


def validate(run: Run, pool: Pool, examples: Sequence[Example], config: Config) -> dict[str, Any]:
    """Return the metrics of the model that the pool holds, running what the journal lacks."""
    seed, sampled = config.eval.seed, config.logging.trajectories
    journal = run.validation_journal(seed, len(examples))
    journal.forget_incomplete(len(examples))
    episodes = journal.episodes[0]
    missing = [problem for problem in range(len(examples)) if problem not in episodes]
    size = min(math.ceil(len(missing) / pool.size), MAX_JOB_SIZE) or 1
    parts = [missing[first : first + size] for first in range(0, len(missing), size)]
    seeds = tuple(derive_seed(seed, "sample", n, 0) for n in range(len(examples)))  # As in eval.
    whole = Job(tuple(examples), seeds=seeds, transcripts=sampled)
    failures = FailureLimit(len(examples), config.failures.max_share)

    def keep(index: int, position: int, result: EpisodeResult) -> None:
        failures.add(result.failure)
        problem = parts[index][position]
        record = {"reward": result.grade.reward, "tally": result.tally()}
        text = {"trajectory": result.record(examples[problem])} if result.transcript else {}
        journal.keep_episode(0, problem, record | text)

    with closing(journal):
        costs = [outcome.costs for _, outcome in pool.run(list(map(whole.only, parts)), keep)]
    records = [episodes[problem] for problem in range(len(examples))]
    kept = (record["trajectory"] for record in records if "trajectory" in record)
    run.keep_trajectories(run.ledger.last_step, "validation", kept)
    tally = Counter(add_up([*costs, *(record["tally"] for record in records)]))
    if unscored := tally["unscored"] - tally["failed"]:
        log.warning(
            "no reward applies to %d of %d validation episodes, which score 0",
            unscored,
            len(records),
        )
    scores = [None if "failed" in each["tally"] else each["tally"]["score"] for each in records]
    rewards = [record["reward"] for record in records if "failed" not in record["tally"]]
    return {
        "validation_score": statistics.fmean(score for score in scores if score is not None),
        "validation": {
            "seconds": journal.elapsed(),
            "reward_mean": statistics.fmean(rewards),
            "reward_std": statistics.pstdev(rewards),
            **episode_measures(tally),
            "scores": scores,
        },
    }


class Recorder:
    def __init__(
        self, context: RunContext, run: Run, trackers: Trackers, deadline: Deadline | None = None
    ) -> None:
        self.budget = Budget(context.config, run, deadline)
        self._config = context.config
        self._examples = context.problems.validation
        self._run = run
        self._trackers = trackers
        self._diagnostics = Diagnostics(context.config)

    def record(self, pool: Pool, seconds: float, tally: Mapping[str, float], **more: Any) -> None:
        """Write the metrics of the ledger's last step, whose weights the pool holds."""
        row = self._row(self._run.ledger.last_step, seconds)
        if tally:
            row |= {"time": measures.time_split(tally, seconds, pool.size)}
            row |= measures.episode_measures(tally)
        self._finish(pool, row | more)

    def catch_up(
        self, pool: Pool, measures_of: Callable[[int, Journal], Mapping[str, Any]]
    ) -> None:
        """Measure step 0 of a new run, or what a crash or an early end left unmeasured.

        `measures_of` gives the method's own keys of a step's row.
        """
        metrics, last = self._run.metrics, self._run.ledger.last_step
        for lost in range(metrics.last_step + 1, last):
            more = measures_of(lost, self._run.journal(lost)) if lost else {}
            metrics.write(self._row(lost, 0.0) | dict(more))
        if metrics.last_step == last:
            if self._lacks_validation(metrics.rows[-1]):
                self._finish(pool, metrics.rows[-1])
        elif last == 0:
            self.record(pool, 0.0, {})
        else:
            journal = self._run.journal(last)
            self.record(pool, journal.elapsed(), journal.tally, **measures_of(last, journal))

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
                row = row | validate(self._run, pool, self._examples, self._config)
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
    """Return whether resuming would have nothing to do, so that no engine has to start."""
    last = run.ledger.last_step
    return (
        Budget(context.config, run).is_spent()
        and run.metrics.last_step == last
        and last in run.ledger.checksums
        and (not context.problems.validation or "validation_score" in run.metrics.rows[-1])
    )
