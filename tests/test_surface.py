"""What programs may rely on. A released line of surface.txt is never removed."""

import dataclasses
import inspect
import typing
from pathlib import Path

import click

import copes
import copes.tools
from copes.cli.main import COMMANDS, group
from copes.config.loading import preset_names
from copes.config.schema import Config
from copes.engines.vllm.arguments import PROPOSER
from copes.engines.vllm.proposer import Proposer
from copes.utils.settings import dotted_fields

PROMISED = Path(__file__).with_name("surface.txt")
# These serve the engines, and docs/contributing.md says so.
FOR_ENGINES = {"placed", "member_tensor"}


def calls(name, function):
    yield name
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for place, parameter in enumerate(parameters):
        is_placed = parameter.kind is parameter.POSITIONAL_OR_KEYWORD
        yield f"{name}({parameter.name})" + (f" at {place}" if is_placed else "")


def python_names(module):
    for name in module.__all__:
        value, dotted = getattr(module, name), f"{module.__name__}.{name}"
        if dataclasses.is_dataclass(value):
            yield from (f"{dotted}.{field.name}" for field in dataclasses.fields(value))
        elif inspect.isclass(value) and issubclass(value, Exception):
            yield dotted
        else:
            yield from calls(dotted, value)
            for member, method in vars(value).items():
                if not member.startswith("_") and member not in FOR_ENGINES:
                    inner = f"{dotted}.{member}"
                    yield from calls(inner, method) if callable(method) else [inner]


def surface():
    # The manual tells users to type this name, and shows the sandbox's result.
    yield f"{Proposer.__module__}.{Proposer.__name__}"
    result = typing.get_type_hints(copes.tools.PythonSandbox.run)["return"]
    names = (field.name for field in dataclasses.fields(result))
    yield from (f"copes.tools.PythonSandbox.run().{name}" for name in names if name[0] != "_")
    yield from python_names(copes)
    yield from python_names(copes.tools)
    for name in COMMANDS:
        yield f"copes {name}"
        options = [p for p in group.get_command(None, name).params if isinstance(p, click.Option)]
        yield from (f"copes {name} {flag}" for option in options for flag in option.opts)
    yield from (f"key {key}" for key, _ in dotted_fields(Config))
    yield from (f"preset {name}" for name in preset_names())


def test_nothing_that_was_promised_is_gone():
    assert set(PROMISED.read_text().splitlines()) - set(surface()) == set()


def test_nothing_is_exported_by_accident():
    new = set(surface()) - set(PROMISED.read_text().splitlines())
    assert not new, f"if these are meant to be kept for good, add them to {PROMISED.name}"


def test_the_host_knows_the_proposer_by_the_name_that_users_type():
    assert PROPOSER in PROMISED.read_text().splitlines()
