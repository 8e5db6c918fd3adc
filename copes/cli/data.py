"""`copes data`: the problems of a source, as the model will get them."""

import json
import logging
from typing import TYPE_CHECKING, Any

import click

from copes.cli.options import ListsCommand, encoding_option, set_option

if TYPE_CHECKING:
    from copes.config.schema import Config
    from copes.data.example import Example
    from copes.envs.agent import Prompter

log = logging.getLogger(__name__)


@click.command("data", cls=ListsCommand)
@click.argument("source", required=False)
@click.option("--task", type=click.Choice(["math", "qa", "custom"]), help="Default: the config's.")
@click.option(
    "--config", "preset", metavar="PRESET_OR_TOML", help="The model, the agent and the [data] keys."
)
@click.option("--model", metavar="NAME", help="Also print each prompt as this model gets it.")
@set_option
@click.option("--question-column", metavar="NAME", help="If its name is not a usual one.")
@click.option("--answer-column", metavar="NAME", help="If its name is not a usual one.")
@encoding_option
@click.option("--delimiter", metavar="CHAR", help="If not a comma, semicolon, tab or bar.")
def data_command(
    source: str | None,
    task: str | None,
    preset: str | None,
    model: str | None,
    assignments: tuple[str, ...],
    **options: str | None,
) -> None:
    """Print a data set's problems and answers as JSON Lines.

    SOURCE is a CSV, TSV, JSON, JSON Lines, Parquet, Arrow or Excel file, a folder, or a hub data
    set. It defaults to the config's data.train.
    """
    from copes.config.loading import parse_overrides
    from copes.config.schema import OWN_TASK_KEYS
    from copes.data.reading import read_examples

    flags = {"task": task, "model": model} | {f"data.{k}": v for k, v in options.items()}
    overrides = parse_overrides(assignments) | {k: v for k, v in flags.items() if v is not None}
    if preset is None and not overrides.keys() & {"task", *OWN_TASK_KEYS}:
        raise click.UsageError("the task is not known: add --task, or --config PRESET_OR_TOML")
    config = _config(preset, overrides)
    if (data := config.data.train if source is None else source) is None:
        raise click.UsageError("there is no data to print: name a SOURCE, or set data.train")
    examples = read_examples(data, config.reading, config.data, config.agent.prompt)
    prompter = _prompter(config, examples, str(data)) if config.model else None
    for example in examples:
        click.echo(json.dumps(_record(example, prompter), default=str))


def _config(preset: str | None, overrides: dict[str, Any]) -> "Config":
    """Reading needs neither a model nor a reward, so stand-ins do for those that are not given."""
    from copes.config.loading import load_config

    stand_ins = {"model": ""} if preset is None else {}
    if overrides.get("task") == "custom":
        stand_ins["reward"] = "unused:reward"
    return load_config(preset, stand_ins | overrides)


def _prompter(config: "Config", examples: list["Example"], name: str) -> "Prompter":
    from copes.config.environment import environment_spec
    from copes.config.plan import open_base
    from copes.envs.factory import FIX, PromptLengths

    base = open_base(config)
    unrewarded = config.model_copy(update={"reward": None})
    lengths = PromptLengths(environment_spec(unrewarded, base))
    if places := lengths.too_long(examples):
        log.warning("%s: %s", lengths.describe(examples, places, name), FIX)
    return lengths.prompter


def _record(example: "Example", prompter: "Prompter | None") -> dict[str, Any]:
    more = {
        "gold": example.gold,
        "history": example.history,
        "fields": example.fields,
        "prompt": prompter and prompter.prompt_text(example),
    }
    return {"question": example.question, "answers": example.answers} | {
        key: value for key, value in more.items() if value
    }
