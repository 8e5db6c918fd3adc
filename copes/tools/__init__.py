"""Tools that an agent may call: a Python sandbox, wiki search, and users' own functions."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from copes.tools.protocol import InvalidCall
    from copes.tools.sandbox.client import PythonSandbox

__all__ = ["InvalidCall", "PythonSandbox"]

_HOMES = {"InvalidCall": "protocol", "PythonSandbox": "sandbox.client"}


def __getattr__(name: str) -> Any:
    # Lazy: the sandbox's server imports this package, and all that it loads slows each fork.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
