"""The commands that make a model: `copes train`, `copes play` and `copes export`."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import click

from copes.cli.options import ListsCommand, set_option

if TYPE_CHECKING:
    from copes.envs.protocol import Turn


@click.command("train", cls=ListsCommand)
@click.argument("source", metavar="PRESET_OR_TOML")
@click.option("--out", type=click.Path(path_type=Path), metavar="RUN", help="The run's folder.")
@set_option
@click.option(
    "--dry-run", is_flag=True, help="Check everything and show one episode; write nothing."
)
def train_command(
    source: str, out: Path | None, assignments: tuple[str, ...], dry_run: bool
) -> None:
    """Train an agent, or resume the run in RUN."""
    from copes.config.loading import load_config, on_one_line, parse_overrides

    config = load_config(source, parse_overrides(assignments))
    if out is None and not dry_run:
        raise click.UsageError("there is nowhere to keep the run: add --out FOLDER")
    from copes.training.api import summary_of
    from copes.training.dry_run import print_dry_run
    from copes.training.launch import launch
    from copes.training.preparation import TrainRequest

    words = ("--set", *map(on_one_line, assignments)) if assignments else ()
    request = TrainRequest(config, command=("copes", "train", source, *words))
    if dry_run or out is None:
        print_dry_run(request, out)
    else:
        click.echo(json.dumps(asdict(summary_of(launch(request, out))), default=str))


@click.command("play", cls=ListsCommand)
@click.argument("source", metavar="PRESET_OR_TOML")
@click.option("--turn", "turns", multiple=True, metavar="TEXT", help="The model's next turn.")
@click.option("--row", metavar="JSON", help="The problem. Default: the first for training.")
@set_option
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def play_command(
    source: str,
    turns: tuple[str, ...],
    row: str | None,
    assignments: tuple[str, ...],
    as_json: bool,
) -> None:
    """Play one episode with scripted turns, and no weights.

    With no --turn, an environment in Gymnasium's form is played by hand, a line for each action.
    """
    from copes.config.loading import load_config, parse_overrides

    config = load_config(source, parse_overrides(assignments))
    try:
        cells = {} if row is None else json.loads(row)
    except (ValueError, RecursionError):
        cells = None
    if not isinstance(cells, dict):
        raise click.UsageError('--row is not a JSON object: write, say, \'{"question": "Why?"}\'')
    from copes.data import read_examples
    from copes.envs.protocol import Turn
    from copes.rewards.protocol import Grade
    from copes.runs.problems import load_problems
    from copes.training.dry_run import render_episode
    from copes.training.play import play_example
    from copes.training.preparation import TrainRequest

    if row is None:
        example = load_problems(config).train[0]
    else:
        (example,) = read_examples([cells], config.reading, config.data, config.agent.prompt)
    played = play_example(TrainRequest(config), example, turns, _ask_for_action)
    if as_json:
        click.echo(json.dumps(vars(played)))
    else:
        stop = played.stop or "the turns ran out"
        grade = Grade(played.extracted, played.score, played.reward)
        steps = [Turn(**each) for each in played.turns]
        click.echo(render_episode(example, played.transcript, stop, grade, steps).lstrip("\n"))


def _ask_for_action(turn: "Turn") -> str | None:
    """Show a step's outcome, and read the next action. Results alone go to standard output."""
    from copes.training.dry_run import printable

    reward = "" if turn.reward is None else f"reward {turn.reward:g}\n"
    click.echo(f"{reward}{printable(turn.observation)}\n> ", nl=False, err=True)
    try:
        return input()
    except (EOFError, OSError):
        click.echo(err=True)
        return None


@click.command("export")
@click.argument("run", type=click.Path(path_type=Path))
@click.argument("destination", metavar="DIR", type=click.Path(path_type=Path))
@click.option(
    "--step",
    default="last",
    metavar="N|best|last|examples",
    show_default=True,
    help="0 is the base.",
)
@click.option("--model", metavar="MODEL", help="Where the base checkpoint is now, if it has moved.")
@click.option("--adapter", is_flag=True, help="Write a PEFT adapter, and not a whole model.")
def export_command(
    run: Path, destination: Path, step: str, model: str | None, adapter: bool
) -> None:
    """Write a step of RUN as a Hugging Face checkpoint or adapter, with a model card."""
    from copes.runs.folder import Run
    from copes.runs.validations import step_name
    from copes.training.api import as_path, export
    from copes.utils.concurrency import sigterm_as_interrupt

    with sigterm_as_interrupt():
        number = export(run, destination, step, model=model, adapter=adapter)
    shown = number or Run.open(as_path(run)).find_step(step)
    click.echo(f"{step_name(shown)} is in {destination}")
