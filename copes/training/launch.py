"""Starting a run, resuming it, or trying everything that it needs with nothing written."""

import logging
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Protocol

from copes.data.example import Example
from copes.envs.factory import EnvironmentFactory
from copes.envs.protocol import Role, Turn
from copes.errors import UserError
from copes.rewards.protocol import Grade
from copes.rollouts.jobs import Job
from copes.runs.folder import Run, is_run
from copes.runs.storage import locked
from copes.runs.verdict import verdict
from copes.tools.python import isolation_status
from copes.training.advice import looping_risk
from copes.training.budget import Budget, Deadline
from copes.training.evolution import Evolution
from copes.training.preparation import RunContext, TrainRequest, prepare, run_to_resume
from copes.training.recorder import Recorder, is_complete
from copes.training.trackers import Trackers, check_trackers
from copes.utils import progress
from copes.utils.concurrency import Terminated, sigterm_as_interrupt
from copes.workers.history import History
from copes.workers.pool import Pool, start_pool

GOLDS_TRIED = 16

log = logging.getLogger(__name__)


class Loop(Protocol):
    def train(self) -> None: ...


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
    log.info("%s", verdict(run.metrics.rows))
    return run


def _start_or_resume(request: TrainRequest, folder: Path, deadline: Deadline) -> Run:
    check_trackers(request.config.logging)
    resume_from = run_to_resume(folder)
    context = prepare(request, resume_from)
    if resume_from:
        resume_from.ledger.trim()
        resume_from.metrics.trim()
        step = resume_from.ledger.last_step
        if is_complete(context, resume_from):
            _save_settings(resume_from, context, request)
            early_end = Budget(context.config, resume_from).early_end()
            log.info(
                "%s has ended at step %d: %s", folder, step, early_end or "raise steps to go on"
            )
            return resume_from
        log.info("resuming %s from step %d", folder, step)
    try:
        return _train(request, context, resume_from, folder, deadline)
    except KeyboardInterrupt:
        cause = " for max_hours" if deadline.has_interrupted else ""
        log.info("stopping%s: run the same command to go on", cause)
        raise


def _train(
    request: TrainRequest,
    context: RunContext,
    resume_from: Run | None,
    folder: Path,
    deadline: Deadline,
) -> Run:
    with progress.waiting("starting the engine"):
        pool, loop = start_method(context, resume_from, context.config.replicas)
    with closing(pool):
        context = _as_the_pool_can(context, pool)
        log.info("%s", describe(context))
        log.info("%s", pool.description)
        if members := context.plan.describe_members():
            log.info("%s", members)
        # Only now, so that a model that does not start leaves no folder behind.
        header = replace(context.header, fingerprint=pool.fingerprint)
        run = resume_from or Run.create(folder, header, context.plan.adapter)
        _save_settings(run, context, request)
        with Trackers(context.config, run) as trackers:
            recorder = Recorder(context, run, trackers, deadline)
            loop(context, run, pool, recorder).train()
        if early_end := recorder.budget.early_end():
            log.info("ending at step %d, since %s", run.ledger.last_step, early_end)
        return run


def _save_settings(run: Run, context: RunContext, request: TrainRequest) -> None:
    run.save_config(context.config)
    run.save_agent(context.agent)
    if request.has_rows and context.problems.validation:
        run.save_held_out(context.problems.validation)


def start_method(
    context: RunContext, resume_from: Run | None, replicas: int
) -> tuple[Pool, Callable[..., Loop]]:
    """Return the method's pool, at the last step of `resume_from`, and its step loop's class."""
    if context.config.method == "grpo":
        from copes.training.grpo.loop import Grpo, LearningPool

        return LearningPool(context, resume_from), Grpo
    history = resume_from.history(resume_from.ledger.last_step) if resume_from else History()
    return start_pool(context.spec, history, replicas, context.config.cluster), Evolution


def _as_the_pool_can(context: RunContext, pool: Pool) -> RunContext:
    slots = context.plan.engine.slots
    if slots and slots.shares_prompt and pool.sharing_obstacle:
        return context.without_sharing(pool.sharing_obstacle)
    return context


def describe(context: RunContext) -> str:
    parameters = sum(spec.size for spec in context.header.layout)
    is_adapted = context.config.method == "grpo" and context.config.grpo.lora
    role = "under the adapters" if is_adapted else "train"
    if context.plan.adapter:
        method = context.plan.base.quantisation
        role = "train in an adapter" + (f", over a quantised base ({method})" if method else "")
    return (
        f"{context.config.model}: {parameters:,} parameters {role}; context "
        f"{context.spec.engine.context_length:,}; {len(context.problems.train):,} training and "
        f"{len(context.problems.validation):,} validation problems"
    )


def print_dry_run(request: TrainRequest, folder: Path | None) -> None:
    with closing(_report(request, folder)) as pieces:
        for piece in pieces:
            print(piece, flush=True)


def _report(request: TrainRequest, folder: Path | None) -> Generator[str, None, None]:
    """Yield a line of the dry run as each check passes."""
    with sigterm_as_interrupt():
        config = request.config
        check_trackers(config.logging)
        resume_from = run_to_resume(folder) if folder else None
        context = prepare(request, resume_from)
        resuming = f"; {folder} would be resumed" if folder and is_run(folder) else ""
        yield f"config   valid{resuming}"
        yield f"data     {describe(context)}"
        yield f"memory   {context.memory}"
        if risk := looping_risk(context.plan):
            yield f"loops    {risk}"
        example = context.problems.batch(1)[0]
        with EnvironmentFactory(context.spec.environment) as environment:
            yield from _try_tools(environment, example)
            if context.spec.environment.task in ("math", "qa"):
                yield _try_golds(environment, context)
        pool, _ = start_method(context, None, replicas=1)
        with closing(pool):
            yield f"engine   {pool.description}"
            if members := _as_the_pool_can(context, pool).plan.describe_members():
                yield f"members  {members}"
            ((_, outcome),) = pool.run([Job((example,), transcripts=1)])
        (result,) = outcome.results
        if result.failure:
            raise result.failure.error
        yield render_episode(
            example, result.transcript or (), str(result.stop), result.grade, result.turns
        )


def _try_tools(environment: EnvironmentFactory, example: Example) -> Iterator[str]:
    methods = environment.user_class.tools if environment.user_class else {}
    for name, tool in (environment.agent.tools | methods).items():
        if name == "python" and "python" in environment.agent.settings.tools:
            result = tool.call({"code": "print(6 * 7)"})
            if result.output.strip() != "42":
                raise UserError(
                    f"the sandbox gave {result.output!r:.200} for 6 * 7: run copes doctor"
                )
            yield f"sandbox  {isolation_status()}"
        elif name == "search" and "search" in environment.agent.settings.tools:
            found = tool.call({"query": example.question}).output
            yield f"search   the first question finds: {found!r:.100}"
        else:
            yield f"tool     {name}({', '.join(tool.parameters.get('properties', ()))})"


def _try_golds(environment: EnvironmentFactory, context: RunContext) -> str:
    assert environment.task is not None
    examples = [each for each in context.problems.train if each.answers][:GOLDS_TRIED]
    right = sum(
        environment.task.grade(
            each, [f"<answer>\\boxed{{{each.answers[0]}}}</answer>"], False
        ).score
        == 1
        for each in examples
    )
    fix = "" if right == len(examples) else ": look at the others with copes data"
    return f"grader   {right} of the first {len(examples)} gold answers score 1{fix}"


def render_episode(
    example: Example,
    transcript: Sequence[tuple[Role, str]],
    stop: str,
    grade: Grade,
    turns: Sequence[Turn] = (),
) -> str:
    lines, rewards = [""], (turn.reward for turn in turns[1:])
    for role, text in transcript:
        reward = next(rewards, None) if role == "model" else None
        heading = role if reward is None else f"{role}, for a reward of {reward:g}"
        lines += [f"--- {heading} ---", printable(text)]
    if turns[1:] and transcript[-1][0] == "model" and turns[-1].observation:
        lines += ["--- last observation, which the model is not shown ---"]
        lines += [printable(turns[-1].observation)]
    lines += [
        "--- result ---",
        f"stop       {stop}",
        f"extracted  {grade.extracted!r:.200}",
        *([f"gold       {', '.join(map(repr, example.answers))}"] if example.answers else []),
        f"score      {grade.score:g}",
        f"reward     {grade.reward:g}",
    ]
    return "\n".join(lines)


def printable(text: str) -> str:
    """Escape control characters, so that a model's escape sequences do not reach the terminal."""
    return "".join(c if c.isprintable() or c in "\n\t" else ascii(c)[1:-1] for c in text)
