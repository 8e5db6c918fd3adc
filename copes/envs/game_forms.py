"""Recognises a game, and reads what it returns in Gymnasium's form or in Gym's older one."""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from copes.envs.libraries import LibraryGame, library_of
from copes.envs.user_class import class_of, needs_no_arguments, reset_arguments
from copes.rewards.forms import A_NUMBER, in_range
from copes.utils.user_code import Function

STEP_RETURNS = (
    "(observation, reward, terminated, truncated, info) or (observation, reward, done, info), "
    f"with text and {A_NUMBER}"
)
IF_STEP_IS_A_TOOL = "if step is a tool in TRL's form, annotate it with -> str"

_TOOL_RETURNS = re.compile(r"'?(str|int|float|bool|dict)\b")


class Step(NamedTuple):
    observation: str
    reward: float
    terminated: bool
    truncated: bool


def has_gym_form(factory: Function, has_reward: bool, timeout: float | None) -> bool:
    """Return whether a class is a game, and not in TRL's form, where `step` is just another tool.

    It is a game if it has `reset` and a `step` that takes one action, unless it has another reward
    and `step` is annotated to return a string, a number or a dict.
    """
    if isinstance(factory, LibraryGame):
        return True
    kind: Any = class_of(factory, timeout)
    if library_of(kind):
        return True
    if not all(callable(getattr(kind, name, None)) for name in ("reset", "step")):
        return False
    if not has_reward and not hasattr(kind, "get_reward"):
        return True  # In TRL's form, nothing would grade it.
    signature = inspect.signature(kind.step)
    try:
        signature.bind("self", "action")
    except TypeError:
        return False
    return not _TOOL_RETURNS.match(inspect.formatannotation(signature.return_annotation))


def bound_reset(game: Any, name: str, row: dict[str, Any], seed: int) -> Callable[[], Any]:
    """Return `reset` with the seed, the columns that it names, and the row as `options`."""
    parameters = inspect.signature(game.reset).parameters
    named = {key: each for key, each in parameters.items() if each.kind is not each.VAR_KEYWORD}
    options: Mapping[str, Any] = {"options": row} if row != {"prompt": ""} else {}
    arguments = reset_arguments(name, named, {**options, **row}, seed)
    if len(named) < len(parameters):
        # A wrapper passes its keywords on, to a `reset` that may take nothing but the seed.
        arguments = {"seed": seed, **arguments}

    def reset() -> Any:
        if "seed" not in arguments and callable(getattr(game, "seed", None)):
            game.seed(seed)  # This is how Gym's older form is seeded.
        return game.reset(**arguments)

    return reset


def read_reset(result: Any) -> str | None:
    """Return the first observation, or None if `reset` returned something else."""
    shown = result[0] if _length(result) == 2 else result
    return shown if isinstance(shown, str) else None


def read_step(result: Any) -> Step | None:
    """Return what `step` returned, or None if it has neither form."""
    if _length(result) not in (4, 5) or (reward := in_range(result[1])) is None:
        return None
    shown, _, terminated, truncated = result[:4]
    if len(result) == 4 and not isinstance(truncated, bool | np.bool_):
        info = truncated if isinstance(truncated, Mapping) else {}
        truncated = terminated and info.get("TimeLimit.truncated")
        terminated = terminated and not truncated
    # Some environments have nothing to show once the episode is over.
    if isinstance(shown, str) or (shown is None and (terminated or truncated)):
        return Step(shown or "", reward, bool(terminated), bool(truncated))
    return None


def has_final_reward(game: Any) -> bool:
    """Tell whether a game has a `get_reward` that is not just a helper of its `step`."""
    method = getattr(game, "get_reward", None)
    code = getattr(inspect.unwrap(game.step), "__code__", None)
    is_helper = code is not None and "get_reward" in code.co_names
    return callable(method) and needs_no_arguments(method) and not is_helper


def _length(value: Any) -> int | None:
    return len(value) if isinstance(value, Sequence) and not isinstance(value, str) else None
