"""The commands that judge a model: `copes eval`, `copes grade` and `copes report`."""

import json
from contextlib import closing
from pathlib import Path

import click

from copes.cli.options import ListsCommand, encoding_option, set_option


@click.command("eval", cls=ListsCommand)
@click.argument("name", metavar="MODEL_OR_RUN")
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    required=True,
    metavar="DIR",
    help="The evaluation's folder.",
)
@click.option("--task", type=click.Choice(["math", "qa"]), help="Default: the config's.")
@click.option(
    "--data",
    multiple=True,
    metavar="[NAME=]FILE...",
    help="Benchmarks: files, hub data sets, or names from the config. Default: all of those.",
)
@click.option("--validation", is_flag=True, help="Score the config's validation split, greedily.")
@click.option(
    "--step", metavar="N|best|last|examples", help="Of a run. 0 is the base. Default: last."
)
@click.option(
    "--config", "source", metavar="PRESET_OR_TOML", help="The agent. Default: the run's or task's."
)
@set_option
@click.option(
    "--samples",
    type=click.IntRange(1),
    metavar="N",
    help="For each problem. Default: 32, and 256 for AIME.",
)
@click.option("--size", type=click.IntRange(1), metavar="N", help="Take a subset of N problems.")
@click.option("--temperature", type=click.FloatRange(0), metavar="T", help="Default: 0.3.")
@click.option(
    "--against",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Compare with this evaluation on the same problems, paired by problem.",
)
@click.option("--json", "as_json", is_flag=True, help="Print every figure as JSON, not a table.")
def eval_command(
    name: str,
    out: Path,
    task: str | None,
    data: tuple[str, ...],
    validation: bool,
    step: str | None,
    source: str | None,
    assignments: tuple[str, ...],
    samples: int | None,
    size: int | None,
    temperature: float | None,
    against: Path | None,
    as_json: bool,
) -> None:
    """Score a model or a run's step by repeated sampling, or resume the evaluation in DIR."""
    from copes.config.loading import parse_overrides
    from copes.evaluation.benchmarks import Choice, EvalTarget
    from copes.evaluation.results import markdown
    from copes.evaluation.sampling import evaluate

    overrides = parse_overrides(assignments) | ({"task": task} if task else {})
    target = EvalTarget.find(name, source, overrides, step)
    results = evaluate(target, Choice(data, validation, samples, size, temperature), out, against)
    click.echo(json.dumps(results) if as_json else markdown(results))


@click.command("grade")
@click.argument("file")
@click.option("--task", type=click.Choice(["math", "qa"]), required=True)
@encoding_option
def grade_command(file: str, task: str, encoding: str | None) -> None:
    """Grade model outputs against their gold answers.

    FILE (- for standard input) has JSON Lines with output, answer and optionally used_tool.
    """
    from copes.data.reading import read_attempts
    from copes.rewards.math import MathTask
    from copes.rewards.qa import QATask

    attempts = read_attempts("/dev/stdin" if file == "-" else file, task, encoding)
    with closing(MathTask() if task == "math" else QATask()) as grader:
        for attempt in attempts:
            grade = grader.grade(attempt.example, attempt.outputs, attempt.used_tool)
            line = {"extracted": grade.extracted, "score": grade.score, "reward": grade.reward}
            click.echo(json.dumps({**line, **grade.metrics}))


@click.command("report")
@click.argument("folders", nargs=-1, required=True, metavar="RUN...", type=Path)
@click.option("--out", type=Path, required=True, metavar="FILE.html", help="The page to write.")
def report_command(folders: tuple[Path, ...], out: Path) -> None:
    """Write one self-contained page about runs and evaluations.

    Each RUN is a folder of copes train or of copes eval. Evaluations inside a run come with it.
    """
    from copes.report import write_report

    write_report(folders, out)
    click.echo(out)
