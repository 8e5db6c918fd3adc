"""Generated problems: the quickstart's arithmetic, and reasoning-gym's as `reasoning-gym:NAME`."""

import base64
import dataclasses
import difflib
import importlib.util
import itertools
import operator
import pickle
import tomllib
from contextlib import closing
from typing import Any

from copes.data.example import Example
from copes.errors import UserError
from copes.utils import progress
from copes.utils.imports import how_to_install
from copes.utils.process import FunctionProcess, ProcessEnded, ProcessRaised
from copes.utils.seeds import derive_seed

ARITHMETIC = "builtin:arithmetic"
_ARITHMETIC_PROBLEMS = 4000

_OPERATIONS = {"plus": operator.add, "minus": operator.sub, "times": operator.mul}

PREFIX = "reasoning-gym:"
SOURCE_COLUMN = "reasoning_gym"
"""Holds the source's name, from which the scorer is made."""
DEFAULT_SIZE = 1000
VALIDATION_SEED, BENCHMARK_SEED = 1, 2


def arithmetic_examples() -> list[Example]:
    """Return distinct problems that no version of Python's random generator can change."""
    examples: dict[str, Example] = {}
    for draw in itertools.takewhile(
        lambda _: len(examples) < _ARITHMETIC_PROBLEMS, itertools.count()
    ):
        word = list(_OPERATIONS)[len(examples) % len(_OPERATIONS)]
        left = 100 + derive_seed(draw, "left") % 400
        right = 11 + derive_seed(draw, "right") % 89
        question, answer = f"What is {left} {word} {right}?", str(_OPERATIONS[word](left, right))
        row = {"question": question, "answer": answer}
        examples[question] = Example(question, (answer,), subject=word, row=row)
    return list(examples.values())


def is_generated(source: object) -> bool:
    """Tell whether reasoning-gym makes a source, or each of a list of them."""
    sources = source if isinstance(source, list | tuple) and source else [source]
    return all(isinstance(each, str) and each.startswith(PREFIX) for each in sources)


def with_default_seed(source: str, seed: int) -> str:
    """Keep a generator that names no seed from giving the training problems again."""
    if not is_generated(source) or "seed" in _parse(source)[1]:
        return source
    name, _, options = source.removeprefix(PREFIX).partition(":")
    return f"{PREFIX}{name}:{options}{',' if options else ''}seed={seed}"


def generated_examples(source: str) -> list[Example]:
    """Return the same problems in every process."""
    _parse(source)
    if importlib.util.find_spec("reasoning_gym") is None:
        raise UserError(f"{source} needs reasoning-gym: {how_to_install('gym')}")
    # Some generators go by the order of a set, which is fixed only in such a process.
    with closing(FunctionProcess(_pickled_entries)) as generate, progress.waiting(source):
        try:
            entries = pickle.loads(base64.b64decode(generate(source)))
        except (ProcessRaised, ProcessEnded) as error:
            cause = " ".join(str(error).removeprefix("UserError: ").split())
            raise UserError(f"{source} gives no problems: {cause}") from error
    return [
        Example(
            entry["question"],
            () if entry["answer"] is None else (str(entry["answer"]),),
            row=entry | {SOURCE_COLUMN: source},
        )
        for entry in entries
    ]


def open_generator(source: str) -> Any:
    """Return the library's data set for `source`."""
    from reasoning_gym.factory import DATASETS, create_dataset

    name, options = _parse(source)
    if name not in DATASETS:
        close = difflib.get_close_matches(name, DATASETS, n=1)
        fix = f"did you mean {close[0]}?" if close else f"use one of {', '.join(sorted(DATASETS))}"
        raise UserError(f"there is no generator {name!r}; {fix}")
    known = [field.name for field in dataclasses.fields(DATASETS[name][1])]
    if unknown := sorted(options.keys() - set(known)):
        raise UserError(f"it has no option {unknown[0]}; use {', '.join(known)}")
    # The library seeds problem i with seed + i, so near seeds would share nearly all problems.
    seed = derive_seed(options.get("seed", 0), "reasoning-gym") % 2**31
    return create_dataset(name, **{"size": DEFAULT_SIZE, **options, "seed": seed})


def _pickled_entries(source: str) -> str:
    return base64.b64encode(pickle.dumps(list(open_generator(source)))).decode()


def _parse(source: str) -> tuple[str, dict[str, Any]]:
    name, _, text = source.removeprefix(PREFIX).partition(":")
    try:
        options = tomllib.loads(f"options = {{{text}}}")["options"]
    except tomllib.TOMLDecodeError:
        options = None
    if options is None or any(type(options.get(key, 0)) is not int for key in ("seed", "size")):
        raise UserError(
            f"the options of {source} cannot be read: write them as in "
            f"{PREFIX}{name}:size=500,seed=1, with quotes around text"
        )
    return name, options
