"""Loads users' functions by the names that a config gives them, and makes those names."""

import ast
import functools
import hashlib
import importlib
import importlib.util
import os
import re
import sys
from collections.abc import Callable
from contextvars import ContextVar
from pathlib import Path
from types import ModuleType
from typing import Any

from copes.errors import UserError, first_line
from copes.utils.scripts import ADD_MAIN_GUARD, has_unguarded_call, setup_of

Function = Callable[..., Any]

_PREFIX = "copes_user_"

_importing: ContextVar[str | None] = ContextVar("importing", default=None)


def load_function(reference: str) -> Function:
    """Return the function that `path/to/file.py:name` or `package.module:name` names."""
    place, _, name = reference.rpartition(":")
    if not place or not name:
        raise UserError(f"{reference!r} names no function: write file.py:name or module:name")
    is_file = place.endswith(".py")
    if is_file and not Path(place).is_file():
        raise UserError(f"there is no file {place}: check the path in {reference!r}")
    importing = _importing.set(place)
    try:
        module = _import_file(Path(place).resolve()) if is_file else importlib.import_module(place)
    except UserError:
        raise
    except SystemExit as error:  # As when it parses the command line.
        raise UserError(f"importing {place} exits ({error}): {ADD_MAIN_GUARD}") from error
    except Exception as error:
        raise missing_math_verify(place, error) or UserError(
            f"importing {place} fails with {type(error).__name__}: {first_line(error)}"
        ) from error
    finally:
        _importing.reset(importing)
    function: Function | None = getattr(module, name, None)
    if not callable(function):
        raise UserError(
            f"{place} has no function {name}: check the name in {reference!r}, or define the "
            "function at the top level of a file, above any call to CoPES, and set the key to that"
        )
    return function


def missing_math_verify(name: str, error: BaseException) -> UserError | None:
    """Return the error for code that lacks Math-Verify, as TRL's and verl's math rewards may.

    Other import errors are left alone, since code that the model wrote can cause them.
    """
    if isinstance(error, ImportError) and re.search("math[-_]verify", str(error)):
        return UserError(f"{name} needs Math-Verify ({first_line(error)}): pip install math-verify")
    return None


def refuse_while_importing(name: str) -> None:
    """Keep a file that is only imported for one of its functions from calling `copes.<name>`."""
    if place := _importing.get():
        raise UserError(f"importing {place} calls copes.{name}: {ADD_MAIN_GUARD}")


def reference_to(function: Function) -> str:
    """Return the name under which a run's config records a function that was passed in Python."""
    name = getattr(function, "__name__", type(function).__name__)
    module = getattr(function, "__module__", None) or "__main__"
    file = getattr(sys.modules.get(module), "__file__", None)
    # A module of an installed package cannot be run as a file: it imports relatively.
    is_installed = "." in module and {"site-packages", "dist-packages"} & {*Path(file or "").parts}
    return f"{os.path.abspath(file) if file and not is_installed else module}:{name}"


def without_partial(function: Function) -> Function:
    """Return the function that a `functools.partial` wraps, or any other function as it is."""
    return function.func if isinstance(function, functools.partial) else function


def function_name(function: Function) -> str:
    """Return the name of a function, of the one in a partial, or of a callable object's class."""
    named = without_partial(function)
    return getattr(named, "__name__", type(named).__name__)


def is_loaded_file(module: str) -> bool:
    """Return whether this is the name under which `load_function` imported a file."""
    return module.startswith(_PREFIX)


def _import_file(path: Path) -> ModuleType:
    source = path.read_bytes()
    # Named by content, so that an edited file is imported again and two `task.py` do not clash.
    name = f"{_PREFIX}{hashlib.sha256(bytes(path) + source).hexdigest()[:16]}"
    if name in sys.modules:
        return sys.modules[name]
    script = ast.parse(source, str(path))
    if has_unguarded_call(script):
        running = getattr(sys.modules.get("__main__"), "__file__", None)
        if running and Path(running).resolve() == path:
            return sys.modules["__main__"]
        script = setup_of(script, path)
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # As for a script: it may import its neighbours.
    try:
        exec(compile(script, str(path), "exec", dont_inherit=True), vars(module))
    except BaseException:
        del sys.modules[name]
        raise
    return module
