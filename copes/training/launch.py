"""Starting a run or resuming it: one path for both."""

import logging
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Protocol

from copes.config.schema import Config
from copes.runs.folder import Run
from copes.runs.lock import locked
from copes.training.evolution import Evolution
from copes.training.grpo.checks import check_grpo
from copes.training.preparation import RunContext, TrainRequest, prepare, run_to_resume
from copes.training.recorder import Recorder, is_complete
from copes.training.trackers import Trackers, check_trackers
from copes.utils import progress
from copes.utils.signals import sigterm_as_interrupt
from copes.workers.history import History
from copes.workers.pool import Pool, start_pool

log = logging.getLogger(__name__)


class Loop(Protocol):
    def train(self) -> None: ...


def launch(request: TrainRequest, folder: Path) -> Run:
    with sigterm_as_interrupt(), locked(folder):
        check_trackers(request.config.logging)
        check_grpo(request.config)
        resume_from = run_to_resume(folder)
        context = prepare(request, resume_from)
        if resume_from:
            resume_from.ledger.trim()
            resume_from.metrics.trim()
            if is_complete(context, resume_from):
                resume_from.save_config(context.config)
                log.info(
                    "%s has ended at step %d: raise steps to go on",
                    folder,
                    resume_from.ledger.last_step,
                )
                return resume_from
            log.info("resuming %s from step %d", folder, resume_from.ledger.last_step)
        try:
            return _train(context, resume_from, folder)
        except KeyboardInterrupt:
            log.info("stopping: run the same command to go on")
            raise


def _train(context: RunContext, resume_from: Run | None, folder: Path) -> Run:
    config = context.config
    with progress.waiting("starting the engine"):
        pool, loop = start_method(context, resume_from, config.replicas)
    with closing(pool):
        log.info("%s", describe(context))
        log.info("%s", pool.description)
        if config.rank:
            log.info("%s", describe_members(config))
        # Only now, so that a model that does not start leaves no folder behind.
        run = resume_from or Run.create(folder, context.header)
        run.save_config(config)
        with Trackers(config, run) as trackers:
            loop(context, run, pool, Recorder(context, run, trackers)).train()
        return run


def start_method(
    context: RunContext, resume_from: Run | None, replicas: int
) -> tuple[Pool, Callable[..., Loop]]:
    """The method's pool, at the last step of `resume_from`, and the class of its step loop."""
    if context.config.method == "grpo":
        from copes.training.grpo.loop import Grpo
        from copes.training.grpo.pool import LearningPool

        return LearningPool(context, resume_from), Grpo
    history = resume_from.history(resume_from.ledger.last_step) if resume_from else History()
    return start_pool(context.spec, history, replicas, context.config.cluster), Evolution


def describe(context: RunContext) -> str:
    parameters = sum(spec.size for spec in context.header.layout)
    is_adapted = context.config.method == "grpo" and context.config.grpo.lora
    role = "under the adapters" if is_adapted else "train"
    return (
        f"{context.config.model}: {parameters:,} parameters {role}; context "
        f"{context.spec.engine.context_length:,}; {len(context.problems.train):,} training and "
        f"{len(context.problems.validation):,} validation problems"
    )


def describe_members(config: Config) -> str:
    """Return the start-up line of a run with low-rank members."""
    low_rank = config.low_rank
    assert low_rank is not None
    reader = "each member" if low_rank.perturb_prompt else "the base"
    forks = f"members choose within {low_rank.fork_gap} logits of the base's best; "
    return (
        f"members of rank {low_rank.rank}, {low_rank.slots} at a time; "
        f"{reader} reads the prompt (perturb_prompt = {str(low_rank.perturb_prompt).lower()}); "
        f"{forks if low_rank.fork_gap else ''}embeddings, the head, norms and biases do not train"
    )
