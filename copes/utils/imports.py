"""Imports that are optional, put off or prevented."""

import importlib
import shlex
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

from copes.errors import UserError, first_line


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, which the extra `extra` installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UserError(
            f"cannot import {module} ({first_line(error)}): {how_to_install(extra)}"
        ) from error


def how_to_install(extra: str) -> str:
    """By its packages' names: a user may have no checkout, and PyPI's `copes` is not ours."""
    from importlib import metadata  # Slow, and the sandbox's server imports this module.

    try:
        lines = metadata.requires("copes") or []
    except metadata.PackageNotFoundError:
        lines = []
    parts = (line.partition(";") for line in lines)
    packages = [name.strip() for name, _, marker in parts if f'extra == "{extra}"' in marker]
    if not packages:
        return f"run pip install '.[{extra}]' in the CoPES checkout"
    return f"run pip install {shlex.join(packages)}, which is the extra [{extra}]"


def lazy_names(package: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """The package's `__getattr__`. `homes` gives each name's module, within the package."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{package}.{homes[name]}"), name)

    return find
