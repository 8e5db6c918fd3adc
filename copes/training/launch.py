"""Starting a run, or resuming it."""

import logging
from contextlib import closing, nullcontext
from pathlib import Path

from copes.errors import UserError
from copes.runs.ancestry import starting_model
from copes.runs.folder import Run, is_run
from copes.runs.held_out import save_trained_on
from copes.runs.storage import locked
from copes.runs.verdict import verdict
from copes.training.budget import Budget, Deadline
from copes.training.evolution import Evolution
from copes.training.feedback.rule import Feedback, WithFeedback
from copes.training.preparation import RunContext, TrainRequest, prepare, run_to_resume
from copes.training.recorder import Recorder, is_complete
from copes.training.rescoring import has_changed, rescore
from copes.training.rule import Rule
from copes.training.trackers import Trackers, check_trackers
from copes.training.trainer import Trainer
from copes.utils import progress
from copes.utils.concurrency import Terminated, sigterm_as_interrupt
from copes.workers.history import History
from copes.workers.pool import Pool, start_pool

log = logging.getLogger(__name__)


def launch(request: TrainRequest, folder: Path) -> Run:
    deadline = Deadline(request.config.max_hours)
    with locked(folder):
        try:
            with (
                sigterm_as_interrupt() as is_ours,
                deadline.enforced() if is_ours else nullcontext(),
            ):
                run = _start_or_resume(request, folder, deadline)
        except Terminated:
            if not deadline.has_interrupted:
                raise
            if not is_run(folder):
                raise UserError("max_hours passed before the run had started: raise it") from None
            run = Run.open(folder)
    log.info("%s", verdict(run.metrics.rows, start=starting_model(run)))
    return run


def _start_or_resume(request: TrainRequest, folder: Path, deadline: Deadline) -> Run:
    check_trackers(request.config.logging)
    resume_from = run_to_resume(folder)
    context = prepare(request, resume_from)
    if resume_from:
        resume_from.ledger.trim()
        resume_from.metrics.trim()
        step = resume_from.ledger.last_step
        if is_complete(context, resume_from) and not has_changed(context, resume_from):
            _save_settings(resume_from, context)
            early_end = Budget(context.config, resume_from).early_end()
            log.info(
                "%s has ended at step %d: %s", folder, step, early_end or "raise steps to go on"
            )
            return resume_from
        log.info("resuming %s from step %d", folder, step)
    try:
        return _train(context, resume_from, folder, deadline)
    except KeyboardInterrupt:
        cause = " for max_hours" if deadline.has_interrupted else ""
        log.info("stopping%s: run the same command to go on", cause)
        raise


def _train(context: RunContext, resume_from: Run | None, folder: Path, deadline: Deadline) -> Run:
    if resume_from:
        resume_from.save_code(context.scoring.name)
        rescore(context, resume_from)
    with progress.waiting("starting the engine"):
        pool = start_replicas(context, resume_from, context.config.replicas)
    with closing(pool):
        context = context.on(pool)
        for line in (context.describe_data(), pool.description, *context.describe_learning()):
            log.info("%s", line)
        # Only now, so that a model that does not start leaves no folder behind.
        run = resume_from or Run.create(folder, context.header(pool), context.plan.engine.trainable)
        run.save_code(context.scoring.name)
        _save_settings(run, context)
        with Trackers(context.config, run) as trackers:
            recorder = Recorder(context, run, trackers, deadline)
            Trainer(context, run, pool, make_rule(context, run, pool), recorder).train()
        if early_end := recorder.budget.early_end():
            log.info("ending at step %d, since %s", run.ledger.last_step, early_end)
        return run


def _save_settings(run: Run, context: RunContext) -> None:
    run.save_config(context.config)
    run.save_agent(context.agent)
    context.ancestry.save(run)
    save_trained_on(run, context.problems, context.ancestry.rows.trained)
    if context.problems.validation:
        run.save_held_out(context.problems.validation)


def start_replicas(context: RunContext, resume_from: Run | None, replicas: int) -> Pool:
    """Return a pool that holds the last step of `resume_from`, or else the base."""
    if context.config.method == "grpo":
        from copes.training.grpo.rule import LearningPool

        return LearningPool(context, resume_from)
    history = resume_from.history(resume_from.ledger.latest) if resume_from else History()
    return start_pool(context.spec, history, replicas, context.config.cluster)


def make_rule(context: RunContext, run: Run, pool: Pool) -> Rule:
    if context.config.method == "grpo":
        from copes.training.grpo.rule import Grpo, LearningPool

        assert isinstance(pool, LearningPool)
        return Grpo(context, run, pool)
    if context.config.method == "feedback":
        return Feedback(context, run, pool)
    evolution = Evolution(context, run.ledger, pool)
    if not context.config.feedback.enabled:
        return evolution
    return WithFeedback(evolution, Feedback(context, run, pool), context.config, run.ledger)
