"""`copes.evaluate`."""

import os
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from copes.config.loading import Source
from copes.evaluation import sampling
from copes.evaluation.benchmarks import Choice, EvalTarget
from copes.runs.problems import Rows
from copes.runs.storage import Record
from copes.training.api import PathLike, as_path, name_functions
from copes.utils.progress import log_to_stderr
from copes.utils.user_code import Function, refuse_while_importing


def evaluate(
    model: PathLike,
    out: PathLike | None = None,
    *,
    config: Source = None,
    reward: Function | str | Sequence[Function | str] | None = None,
    environment: Function | str | None = None,
    rollout: Function | str | None = None,
    tools: Sequence[Function | str] | None = None,
    data: Rows | PathLike | Sequence[PathLike] | Mapping[str, Any] | None = None,
    validation: Rows | PathLike | bool | None = None,
    step: int | str | None = None,
    samples: int | None = None,
    size: int | None = None,
    temperature: float | None = None,
    against: PathLike | None = None,
    **settings: Any,
) -> dict[str, Record]:
    """Score a model or a run's step by repeated sampling, or resume the evaluation in `out`.

    Args:
        model: A run's folder, a model's folder or a hub name.
        out: The evaluation's folder. Unset, nothing is kept.
        config: A preset's name, a TOML file or a dict. A run brings its own.
        reward: As for `train`, like the next three. A run's own are found by name.
        environment: A class in the form of TRL's `environment_factory`.
        rollout: An agent that talks to the model and returns the reward.
        tools: Functions, `"python"` or `"search"`.
        data: The problems: a file, several files, a list of dicts, or a dict of those by name.
        validation: True for the run's validation problems, or else a file or a list of dicts. They
            are asked as training asks them: greedily, once.
        step: A number, `best` or `last`, which is the default. Step 0 is the base.
        samples: Episodes for each problem.
        size: Take a random subset of this many problems.
        temperature: 0 is greedy.
        against: The folder of an evaluation on the same problems, to compare with.
        settings: Keys that override the config.

    Returns:
        Each benchmark's figures by its name, as `copes eval --json` prints them. A list of dicts
        is called `data`. With `against`, the figures include the paired `gain`.

    Example:
        >>> sorted(evaluate("runs/first", validation=True)["validation"]["score"])
        ['high', 'low', 'mean']
    """
    refuse_while_importing("evaluate")
    log_to_stderr()
    functions = name_functions(settings, reward, environment, rollout, tools)
    target = EvalTarget.find(os.fspath(model), config, settings, step, functions)
    sources, rows = _benchmarks(data)
    held_out = None if validation is None or isinstance(validation, bool) else validation
    is_validated = held_out is not None or validation is True
    choice = Choice(sources, is_validated, samples, size, temperature, rows, held_out)
    other = None if against is None else as_path(against)
    with tempfile.TemporaryDirectory(prefix="copes-eval-") as scratch:
        return sampling.evaluate(target, choice, as_path(out) if out else Path(scratch), other)


def _benchmarks(data: Any) -> tuple[list[str], dict[str, Rows]]:
    """Return the sources as `--data` takes them, and the rows by name."""
    if data is None:
        return [], {}
    if isinstance(data, Mapping):
        sources = [f"{name}={os.fspath(each)}" for name, each in data.items() if _is_source(each)]
        return sources, {name: each for name, each in data.items() if not _is_source(each)}
    listed = [data] if _is_source(data) else data
    if isinstance(listed, list | tuple) and listed and all(map(_is_source, listed)):
        return list(map(os.fspath, listed)), {}
    return [], {"data": data}


def _is_source(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)
