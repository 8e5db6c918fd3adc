"""Write docs/configuration.md and docs/reference.md from the code, below each page's mark."""

import inspect
import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import click
from pydantic.fields import FieldInfo

import copes
from copes.cli.main import COMMANDS, group
from copes.config.features import ENGINES, FEATURES
from copes.config.schema import Config
from copes.data import ReadOptions
from copes.strategy.settings import Schedule
from copes.utils.settings import dotted_fields

DOCS = Path(__file__).resolve().parents[1] / "docs"
MARK = "<!-- What follows is written by scripts/write_config_docs.py. -->\n"
# The page's introduction says that these repeat other keys.
REPEATED = {f"eval.benchmarks.NAME.{name}" for name in ReadOptions.model_fields} | {
    f"strategy.alpha_schedule.{name}" for name in Schedule.model_fields
}
FUNCTIONS = (
    "train",
    "evaluate",
    *("play", "export", "CoPES", "CoPES.ask", "CoPES.tell", "Weights", "Weights.perturb"),
    *("Weights.restore", "Weights.apply", "Weights.load_base", "Weights.checksum"),
)


def row(key: str, field: FieldInfo) -> str:
    if field.description is None:
        raise ValueError(f"{key} has no docstring")
    value = None if field.is_required() else field.get_default(call_default_factory=True)
    default = (
        "required" if field.is_required() else "" if value is None else f"`{json.dumps(value)}`"
    )
    meaning = " ".join(field.description.split()).replace("|", "\\|")
    if get_origin(field.annotation) is Literal:
        # The row already shows the default, and may have named others.
        shown = [value, *re.findall(r"`(.+?)`", meaning)]
        if others := [f"`{each}`" for each in get_args(field.annotation) if each not in shown]:
            meaning += f" {'One of' if field.is_required() else 'Also'} {', '.join(others)}."
    return f"| `{key}` | {default} | {meaning} |"


def keys() -> str:
    tables: dict[str, list[str]] = {}
    for key, field in dotted_fields(Config):
        title = f"`[{key.partition('.')[0]}]`" if "." in key else "Top level"
        if key not in REPEATED:
            tables.setdefault(title, []).append(row(key, field))
    head = "| key | default | meaning |\n| --- | --- | --- |"
    sections = ["\n".join([f"\n## {title}\n", head, *rows, ""]) for title, rows in tables.items()]
    return "".join(sections)


def features() -> str:
    rows = [["feature", "key", *ENGINES.values()], ["---"] * (2 + len(ENGINES))]
    for feature in FEATURES:
        marks = ("yes" if engine in feature.engines else "no" for engine in ENGINES)
        rows.append([feature.name, f"`{feature.key}`", *marks])
    return "\n## Engines and features\n\n" + "".join(f"| {' | '.join(row)} |\n" for row in rows)


def summary(docstring: str | None) -> str:
    if docstring is None:
        raise ValueError("a command or a public function has no docstring")
    return " ".join(docstring.partition("\n\n")[0].split())


def commands() -> Iterator[str]:
    for name in COMMANDS:
        command = group.get_command(click.Context(group), name)
        context, words = click.Context(command), ["copes", name]
        for parameter in command.params:
            if isinstance(parameter, click.Option):
                value = "" if parameter.is_flag else f" {parameter.make_metavar(context)}"
                option = parameter.opts[0] + value.replace("INTEGER RANGE", "N")
                words.append(option if parameter.required else f"[{option}]")
            else:
                words += parameter.get_usage_pieces(context)
        yield f"- `{' '.join(words)}`  \n  {summary(command.help)}\n"


def functions() -> Iterator[str]:
    for name in FUNCTIONS:
        owner, _, method = name.partition(".")
        function: Callable[..., Any] = getattr(copes, owner)
        function = getattr(function, method) if method else function
        parameters = inspect.signature(function).parameters.values()
        bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
        yield f"- `{name}{inspect.Signature(bare)}`  \n  {summary(inspect.getdoc(function))}\n"


def pages() -> dict[Path, str]:
    """Return what each page should hold."""
    reference = "".join(["\n## Commands\n\n", *commands(), "\n## Python\n\n", *functions()])
    written = {DOCS / "configuration.md": features() + keys(), DOCS / "reference.md": reference}
    return {
        page: page.read_text(encoding="utf-8").partition(MARK)[0] + MARK + text
        for page, text in written.items()
    }


if __name__ == "__main__":
    for page, text in pages().items():
        page.write_text(text, encoding="utf-8")
