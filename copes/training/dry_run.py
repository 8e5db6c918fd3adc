"""Everything that a run needs, tried once, with nothing written."""

from collections.abc import Generator, Iterator
from contextlib import closing
from pathlib import Path

from copes.errors import UserError
from copes.interrupts import sigterm_as_interrupt
from copes.runs.folder import is_run
from copes.tasks.protocol import Example
from copes.tools.python import sandbox_strength
from copes.training.grpo.checks import check_grpo
from copes.training.launch import describe, start_method
from copes.training.preparation import Order, Prepared, earlier_run, prepare
from copes.training.trackers import check_trackers
from copes.workers.environment import Environment
from copes.workers.jobs import Job, Result

GOLDS_TRIED = 16


def print_dry_run(order: Order, folder: Path | None) -> None:
    with closing(_report(order, folder)) as pieces:
        for piece in pieces:
            print(piece, flush=True)


def _report(order: Order, folder: Path | None) -> Generator[str, None, None]:
    """A piece as each check passes."""
    with sigterm_as_interrupt():
        config = order.config
        check_trackers(config.logging)
        check_grpo(config)
        earlier = earlier_run(folder) if folder else None
        prepared = prepare(order, earlier)
        resuming = f"; {folder} would be resumed" if folder and is_run(folder) else ""
        yield f"config   valid{resuming}"
        yield f"data     {describe(prepared)}"
        yield f"memory   {prepared.memory}"
        example = prepared.problems.batch(1)[0]
        with Environment(prepared.spec.environment) as environment:
            yield from _try_tools(environment, example)
            if config.reward is None:
                yield _try_golds(environment, prepared)
        pool, _ = start_method(prepared, None, replicas=1)
        with closing(pool):
            yield f"engine   {pool.description}"
            ((_, outcome),) = pool.run([Job((example,), transcripts=1)])
        yield _render(example, outcome.results[0])


def _try_tools(environment: Environment, example: Example) -> Iterator[str]:
    for name, tool in environment.agent.tools.items():
        if name == "python" and "python" in environment.agent.settings.tools:
            result = tool.call({"code": "print(6 * 7)"})
            if result.output.strip() != "42":
                raise UserError(
                    f"the sandbox gave {result.output!r:.200} for 6 * 7: run copes doctor"
                )
            yield f"sandbox  {sandbox_strength()}"
        elif name == "search" and "search" in environment.agent.settings.tools:
            found = tool.call({"query": example.question}).output
            yield f"search   the first question finds: {found!r:.100}"
        else:
            yield f"tool     {name}({', '.join(tool.parameters.get('properties', ()))})"


def _try_golds(environment: Environment, prepared: Prepared) -> str:
    examples = prepared.problems.train[:GOLDS_TRIED]
    right = sum(
        environment.task.grade(
            each, [f"<answer>\\boxed{{{each.answers[0]}}}</answer>"], False
        ).score
        == 1
        for each in examples
    )
    mend = "" if right == len(examples) else ": look at the others with copes data"
    return f"grader   {right} of the first {len(examples)} gold answers score 1{mend}"


def _render(example: Example, result: Result) -> str:
    lines = [""]
    for role, text in result.transcript or ():
        lines += [f"--- {role} ---", _printable(text)]
    lines += [
        "--- result ---",
        f"stop       {result.stop}",
        f"extracted  {result.grade.extracted!r:.200}",
        *([f"gold       {', '.join(map(repr, example.answers))}"] if example.answers else []),
        f"score      {result.grade.score:g}",
        f"reward     {result.grade.reward:g}",
    ]
    return "\n".join(lines)


def _printable(text: str) -> str:
    """A model's escape sequences must not reach the terminal."""
    return "".join(c if c.isprintable() or c in "\n\t" else ascii(c)[1:-1] for c in text)
