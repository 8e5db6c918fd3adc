"""A run whose budget is its own processor time, which other jobs on the machine do not move."""

import math
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import psutil

from copes.config.schema import Config
from copes.data.example import Example
from copes.runs.folder import Run
from copes.training.budget import Budget
from copes.training.launch import make_rule, start_replicas
from copes.training.preparation import RunContext, TrainRequest, prepare
from copes.training.recorder import Recorder, validate
from copes.training.trackers import Trackers
from copes.training.trainer import Trainer
from copes.workers.pool import Pool


def processor_seconds() -> float:
    """Return the time of this process and of those below it, such as the sandbox's."""
    own, total = psutil.Process(), 0.0
    for process in (own, *own.children(recursive=True)):
        with suppress(psutil.NoSuchProcess):
            total += sum(process.cpu_times()[:4])
    return total


class ProcessorBudget(Budget):
    """Ends at the step nearest to `seconds`, or before a step that would pass another limit."""

    def __init__(self, config: Config, run: Run) -> None:
        super().__init__(config, run)
        self.spent = [0.0]
        """The processor time of training at the end of each step, from step 0 on."""
        self.allow(0, 0, 0)

    def allow(self, seconds: float, episodes: float, steps: float) -> None:
        """Start the clock again, with limits that count from the start of the run."""
        self._seconds, self._episodes, self._steps = seconds, episodes, steps
        self._start = processor_seconds() - self.spent[-1]

    def uncounted(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Return the function, with the clock stopped while it runs."""

        def call(*arguments: Any) -> Any:
            before, result = processor_seconds(), function(*arguments)
            self._start += processor_seconds() - before
            return result

        return call

    def is_spent(self) -> bool:
        step = self._run.ledger.last_step
        if step == len(self.spent):
            self.spent.append(processor_seconds() - self._start)
        episodes = [row.get("episodes", 0) for row in self._run.metrics.rows]
        return (
            super().is_spent()
            or step >= self._steps
            or sum(episodes) + episodes[-1] > self._episodes
            or self.spent[-1] * (1 + 0.5 / max(step, 1)) >= self._seconds
        )


class TimedRun:
    """Trains without validating, so that scoring is no part of the time."""

    def __init__(
        self, context: RunContext, run: Run, pool: Pool, trackers: Trackers, rows: Sequence[Example]
    ) -> None:
        self.run, self.config, self.budget = (
            run,
            context.config,
            ProcessorBudget(context.config, run),
        )
        self._pool, self._held_out = pool, rows
        if self.config.method == "grpo":  # These move a whole model to the disk and back.
            run.snapshots.write = self.budget.uncounted(run.snapshots.write)
            pool.apply = self.budget.uncounted(pool.apply)
        recorder = Recorder(context, run, trackers)
        recorder.budget = self.budget
        self._trainer = Trainer(context, run, pool, make_rule(context, run, pool), recorder)

    def train(
        self, seconds: float = math.inf, episodes: float = math.inf, steps: float = math.inf
    ) -> None:
        self.budget.allow(seconds, episodes, steps)
        self._trainer.train()

    def score(self, size: int | None = None) -> float:
        """Return the current model's score on the first `size` held-out problems, or on all."""
        measured = validate(self.run, self._pool, self._held_out[:size], self.config)
        return float(measured["validation_score"])


@contextmanager
def timed_run(request: TrainRequest, folder: Path) -> Iterator[TimedRun]:
    shutil.rmtree(folder, ignore_errors=True)  # A resumed run would not know the time it had used.
    folder.mkdir(parents=True)
    context = prepare(request, None)
    held_out = context.problems.validation
    context = replace(context, problems=replace(context.problems, validation=()))
    with closing(start_replicas(context, None, 1)) as pool:
        context = context.on(pool)
        run = Run.create(folder, context.header(pool), context.plan.adapter)
        run.save_config(context.config)
        run.save_agent(context.agent)
        with Trackers(context.config, run) as trackers:
            timed = TimedRun(context, run, pool, trackers, held_out)
            timed.score(2)  # Tools start, outside the budget.
            yield timed
