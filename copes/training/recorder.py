"""What follows each step of any method: validation, the metrics line, and the decision to go on."""

import logging
import math
import statistics
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from typing import Any

from copes import __version__
from copes.config.schema import Config
from copes.data.example import Example
from copes.errors import UserError
from copes.rollouts.episode import Episode, by_problem, informative_problems
from copes.rollouts.groups import Opponents
from copes.rollouts.jobs import Job
from copes.runs.folder import OPPONENTS, Run
from copes.runs.journal import RESCORING
from copes.runs.problems import copies_among
from copes.runs.storage import Record
from copes.runs.validations import AFTER_EXAMPLES, best_of, is_win_rate, step_name
from copes.training import measures
from copes.training.advice import Diagnostics
from copes.training.budget import Budget, Deadline
from copes.training.preparation import RunContext
from copes.training.step_line import step_lines
from copes.training.trackers import Trackers
from copes.utils.seeds import derive_seed
from copes.workers.pool import Pool
from copes.workers.rollouts import run_jobs

MAX_JOB_SIZE = 1024

log = logging.getLogger(__name__)


def validate(
    run: Run, pool: Pool, examples: Sequence[Example], config: Config, again: int | None = None
) -> dict[str, Any]:
    """Return the metrics of the model that the pool holds, running what the journal lacks.

    That is the last step's model, unless an earlier validation's step is scored `again`.
    """
    seed, step = config.eval.seed, run.ledger.last_step if again is None else again
    seeds = tuple(derive_seed(seed, "sample", n, 0) for n in range(len(examples)))  # As in eval.
    whole = Job(tuple(examples), seeds=seeds, transcripts=len(examples))
    jobs = whole.split(min(math.ceil(len(examples) / pool.size), MAX_JOB_SIZE))
    is_relative = pool.groups.is_relative(examples)
    opponents = _opponents(run, step) if is_relative else None
    with closing(run.validation_journal(seed, len(examples), again)) as journal:
        label = f"validating {step_name(step)}"
        run_jobs(pool, jobs, label, config.failures.max_share, journal, opponents)
    episodes = journal.episodes
    if is_relative and not opponents:
        run.save_opponents(episodes, examples)
    run.keep_trajectories(step, "validation", episodes, examples)
    if unscored := sum(each.stop is not None and not each.grade.applies for each in episodes):
        log.warning(
            "no reward applies to %d of %d validation episodes, which get the worst score",
            unscored,
            len(episodes),
        )
    scores = [each.grade.score if each.stop else None for each in episodes]
    forfeits = [at for at, each in enumerate(episodes) if each.scores_worst]
    if not (rewards := [each.grade.reward for each in episodes if each.stop]):
        raise UserError("no validation problem has a score: run the same command to try again")
    names = dict.fromkeys(name for each in episodes for name in each.grade.metrics)
    by_metric = {name: [each.grade.metrics.get(name) for each in episodes] for name in names}
    return {
        "validation_score": statistics.fmean(score for score in scores if score is not None),
        "validation": {
            "seconds": journal.elapsed(),
            "reward_mean": statistics.fmean(rewards),
            "reward_std": statistics.pstdev(rewards),
            **measures.episode_measures(episodes),
            "code": run.code(),
            "copes": __version__,
            "scores": scores,
            **({"is_win_rate": True} if is_relative else {}),
            **({"metric_scores": by_metric} if by_metric else {}),
            **({"forfeits": forfeits} if forfeits else {}),
            **({"copies": copies} if (copies := copies_among(examples)) else {}),
        },
    }


def _opponents(run: Run, step: int) -> Opponents:
    """Return the base's episodes, or none for the base itself."""
    if step == 0:
        return {}
    if (opponents := run.opponents()) is None:
        raise UserError(
            f"{run.folder / OPPONENTS} is missing or damaged: run the same command, which plays "
            "the base's episodes again"
        )
    return opponents


class Recorder:
    def __init__(
        self, context: RunContext, run: Run, trackers: Trackers, deadline: Deadline | None = None
    ) -> None:
        self.budget = Budget(context.config, run, deadline)
        self._config = context.config
        self._examples = context.problems.validation
        self._has_tools = bool(context.agent.get("tools"))
        self._run = run
        self._trackers = trackers
        self._diagnostics = Diagnostics(context.config)

    def record(
        self,
        pool: Pool,
        seconds: float,
        episodes: Sequence[Episode],
        update_seconds: Mapping[str, float],
        rule_measures: Mapping[str, Any],
    ) -> None:
        """Write the metrics of the ledger's last step, whose weights the pool holds."""
        row = self._row(self._run.ledger.last_step, seconds)
        if episodes:
            row["time"] = measures.time_split(episodes, update_seconds, seconds, pool.size)
            row |= measures.episode_measures(episodes)
            row["informative"] = len(informative_problems(episodes)) / len(by_problem(episodes))
        self._finish(pool, row | dict(rule_measures))

    def catch_up(self, pool: Pool, rule_measures: Callable[[int], Mapping[str, Any]]) -> None:
        """Measure step 0 of a new run, or what a crash or an early end left unmeasured."""
        metrics, last = self._run.metrics, self._run.ledger.last_step
        for lost in range(metrics.last_step + 1, last):
            metrics.write(self._row(lost, 0.0) | dict(rule_measures(lost) if lost else {}))
        if metrics.last_step == last:
            if self._lacks_validation(metrics.rows[-1]):
                self._finish(pool, metrics.rows[-1])
        elif last == 0:
            self.record(pool, 0.0, (), {}, {})
        else:
            journal = self._run.journal(last)
            self.record(pool, journal.elapsed(), journal.episodes, {}, rule_measures(last))

    def record_examples(self, pool: Pool) -> None:
        """Add what the examples did to step 0's row, if the pool holds that model and it is due."""
        run, config = self._run, self._config
        if run.ledger.steps or not _lacks_example_metrics(run, bool(self._examples)):
            return
        lessons, first = run.ledger.lessons, run.metrics.rows[0]
        checked, seconds = lessons[:-1] or lessons, sum(each.seconds for each in lessons)
        measured = first.get("examples", {}) | {
            "lessons": len(lessons),
            "seconds": seconds,
            "gpu_hours": self.budget.cost(seconds),
            "loss_before": checked[0].loss_before,
            "loss": checked[-1].loss,
        }
        if self._examples:
            measured |= validate(run, pool, self._examples, config, AFTER_EXAMPLES)
            kind = "win rate" if is_win_rate(measured) else "score"
            log.info("examples  validation %s %.3f", kind, measured["validation_score"])
        row = first | {"examples": measured, "peak_memory_mb": measures.peak_memory_mb()}
        row |= {"best_step": best["step"]} if (best := best_of([row])) else {}
        run.metrics.write(row)
        run.drop_journals(RESCORING)
        self._trackers.log(row)

    def _row(self, step: int, seconds: float) -> Record:
        lessons = sum(each.seconds for each in self._run.ledger.lessons) if step == 1 else 0
        return {
            "step": step,
            "seconds": seconds,
            "gpu_hours": self._run.metrics.gpu_hours + self.budget.cost(seconds + lessons),
            **measures.reward_measures(self._run.ledger.steps[step - 1].rewards if step else ()),
        }

    def _lacks_validation(self, row: Record) -> bool:
        is_last = self.budget.steps_left(row["gpu_hours"]) == 0
        is_due = is_last or row["step"] % self._config.validate_every == 0
        return is_due and bool(self._examples) and "validation_score" not in row

    def _finish(self, pool: Pool, row: Record) -> None:
        metrics = self._run.metrics
        if self._lacks_validation(row):
            row = row | validate(self._run, pool, self._examples, self._config)
            if row["step"] == 0:
                row["reward_mean"] = row["validation"]["reward_mean"]
        if best := metrics.best(row):
            row["best_step"] = best["step"]
        row["peak_memory_mb"] = measures.peak_memory_mb()
        metrics.write(row)
        self._trackers.log(row)
        steps_left, every = self.budget.steps_left(), self._config.validate_every
        for line in step_lines(metrics.rows, steps_left, every, self._has_tools):
            log.info("%s", line)
        self._diagnostics.review(metrics.rows)


def _lacks_example_metrics(run: Run, is_validated: bool) -> bool:
    """Return whether step 0's row has yet to say what the examples did."""
    measured = run.metrics.rows[0].get("examples")
    return not measured or (is_validated and "validation_score" not in measured)


def is_complete(context: RunContext, run: Run) -> bool:
    """Return whether resuming would have nothing to do, so that no engine has to start."""
    last = run.ledger.last_step
    return (
        Budget(context.config, run).is_spent()
        and run.metrics.last_step == last
        and last in run.ledger.checksums
        and not (
            context.config.data.target
            and not last
            and _lacks_example_metrics(run, bool(context.problems.validation))
        )
        and (not context.problems.validation or "validation_score" in run.metrics.rows[-1])
    )
