"""Inspects a user's environment class, in either form."""

import inspect
from collections.abc import Mapping
from contextlib import closing, suppress
from typing import Any

from copes.envs.protocol import EnvironmentFailure
from copes.errors import UserError
from copes.utils.caller import Caller
from copes.utils.user_code import Function, without_partial


def reset_arguments(
    owner: str, parameters: Mapping[str, inspect.Parameter], row: Mapping[str, Any], seed: int
) -> dict[str, Any]:
    """Return the columns that `reset` takes, and the episode's seed if it names `seed`."""
    offered = {"seed": seed, **row} if "seed" in parameters else dict(row)
    for name, parameter in parameters.items():
        is_open = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        if not is_open and parameter.default is parameter.empty and name not in offered:
            raise UserError(
                f"{owner}.reset needs {name}, which is not among a row's columns "
                f"({', '.join(map(str, row))}): add the column, or give it a default"
            )
    if any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        return offered
    return {name: value for name, value in offered.items() if name in parameters}


def class_of(factory: Function, timeout: float | None) -> type:
    """Return the class of what a factory makes. A function is called once to find out."""
    if inspect.isclass(named := without_partial(factory)):
        return named

    def probe() -> Any:
        instance = factory()
        kinds.append(type(instance))
        with suppress(Exception):  # It has not been reset, which `close` may count on.
            return instance.close()

    kinds: list[type] = []
    try:
        with closing(Caller(timeout)) as caller:
            caller.call(probe, "the environment's factory", error=EnvironmentFailure)
    except EnvironmentFailure:
        if not kinds:
            raise
    return kinds[0]


def needs_no_arguments(method: Function) -> bool:
    try:
        inspect.signature(method).bind()
    except TypeError:
        return False
    return True
