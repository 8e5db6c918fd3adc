"""Trying everything that a run needs, with nothing written."""

import math
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from copes.chat.messages import Message
from copes.data.example import Example
from copes.envs.demonstration import Demonstrations
from copes.envs.factory import EnvironmentFactory
from copes.envs.protocol import Role, Turn
from copes.envs.spec import EnvironmentSpec
from copes.errors import UserError
from copes.rewards.judge.prompt import request_messages
from copes.rewards.protocol import Grade
from copes.rollouts.episode import Episode, Place
from copes.rollouts.jobs import Job
from copes.runs.folder import is_run
from copes.tools.python import isolation_status
from copes.training.advice import looping_risk
from copes.training.estimate import time_estimate
from copes.training.launch import start_replicas
from copes.training.preparation import RunContext, TrainRequest, prepare, run_to_resume
from copes.training.trackers import check_trackers
from copes.utils.concurrency import sigterm_as_interrupt
from copes.workers.rollouts import run_jobs

if TYPE_CHECKING:
    from copes.rewards.judge.client import Judge

CHECKED_GOLD_ANSWERS = 16
# For a judge that reports no usage.
CHARACTERS_PER_TOKEN = 4
ANSWER_TOKENS_PER_EPISODE = 40


def print_dry_run(request: TrainRequest, folder: Path | None) -> None:
    with closing(_dry_run_lines(request, folder)) as pieces:
        for piece in pieces:
            print(piece, flush=True)


def _dry_run_lines(request: TrainRequest, folder: Path | None) -> Generator[str, None, None]:
    """Yield a line of the dry run as each check passes."""
    with sigterm_as_interrupt():
        config = request.config
        check_trackers(config.logging)
        resume_from = run_to_resume(folder) if folder else None
        context = prepare(request, resume_from)
        resuming = f"; {folder} would be resumed" if folder and is_run(folder) else ""
        yield f"config   valid{resuming}"
        yield f"data     {context.describe_data()}"
        yield f"memory   {context.memory}"
        if estimate := time_estimate(context.plan):
            yield f"time     {estimate}"
        if risk := looping_risk(context.plan):
            yield f"loops    {risk}"
        example = context.problems.batch(1)[0]
        with EnvironmentFactory(context.spec.environment) as environment:
            yield from _check_tools(environment, example)
            if context.spec.environment.task in ("math", "qa"):
                yield _check_gold_answers(environment, context)
        pool = start_replicas(context, None, replicas=1)
        with closing(pool):
            yield f"engine   {pool.description}"
            for line in context.on(pool).describe_learning():
                yield f"method   {line}"
            # A relative reward needs a second episode to compare the first with.
            places = (Place(0), Place(0, 1))[: 1 + pool.groups.is_relative([example])]
            job = Job((example,) * len(places), transcripts=1, places=places)
            result = run_jobs(pool, [job], "playing an episode", max_failed_share=0)[0]
            if pool.groups.judge:
                yield from _check_judge(pool.groups.judge, result, context)
        yield render_episode(
            example, result.transcript or (), str(result.stop), result.grade, result.turns
        )
        if context.examples:
            yield _render_example(context.examples.batches[0][0], context.spec.environment)


def _render_example(example: Example, spec: EnvironmentSpec) -> str:
    with closing(Demonstrations(spec)) as demonstrations:
        runs, decode = demonstrations.runs(example), demonstrations.codec.decode
    lines = ["", f"The example of {example.place}:"]
    for role, tokens in runs:
        heading = "learned" if role == "model" else "context"
        lines += [f"--- {heading} ---", printable(decode(tokens))]
    return "\n".join(lines)


def _check_tools(environment: EnvironmentFactory, example: Example) -> Iterator[str]:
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


def _check_gold_answers(environment: EnvironmentFactory, context: RunContext) -> str:
    assert environment.task is not None
    examples = [each for each in context.problems.train if each.answers][:CHECKED_GOLD_ANSWERS]
    right = sum(
        environment.task.grade(
            each, [f"<answer>\\boxed{{{each.answers[0]}}}</answer>"], False
        ).score
        == 1
        for each in examples
    )
    fix = "" if right == len(examples) else ": look at the others with copes data"
    return f"grader   {right} of the first {len(examples)} gold answers score 1{fix}"


def _check_judge(judge: "Judge", episode: Episode, context: RunContext) -> Iterator[str]:
    """Have the episode compared with an empty answer, and scale that request up to the run."""
    config, usage = context.config, Counter[str]()
    assert episode.messages and episode.alone and episode.alone.evidence
    played, prompt = episode.messages, len(episode.alone.evidence.prompt_messages())
    empty = [*played[:prompt], {"role": "assistant", "content": "(no answer)"}]
    ours, theirs = judge.compare([played, empty], None, usage)
    yield (
        f"judge    {config.judge.model} gives the episode below {ours.score:g} "
        f"({printable(ours.reason)!r:.200}), and no answer {theirs.score:g}"
    )

    def length(transcripts: Sequence[Sequence[Message]]) -> int:
        request = request_messages(config.judge.rubric or "", transcripts)
        return sum(len(message["content"]) for message in request)

    measured, tries = length([played, empty]), usage["judge.requests"]
    scale = usage["judge.prompt_tokens"] / tries / measured or 1 / CHARACTERS_PER_TOKEN
    answer = usage["judge.completion_tokens"] / tries / 2 or ANSWER_TOKENS_PER_EPISODE
    each = length([played, played, empty]) - measured

    def cost(requests: int, episodes: int) -> tuple[int, float]:
        size = scale * (length([empty, empty]) + episodes * each) + episodes * answer
        return requests, requests * size

    def in_words(requests: float, tokens: float) -> str:
        return f"{requests:,.0f} requests and about {float(f'{tokens:.2g}'):,.0f} tokens"

    step = cost(context.problems.batch_size, config.episodes_per_problem)
    validation = cost(2 * len(context.problems.validation), 2)
    yield f"judge    a step takes up to {in_words(*step)}, and a validation {in_words(*validation)}"
    if steps := config.step_limit:
        validations = math.ceil(steps / config.validate_every)
        total = (steps * a + validations * b for a, b in zip(step, validation, strict=True))
        yield f"judge    {steps} steps take up to {in_words(*total)}, if episodes are like this one"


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
