"""Other libraries: optional and lazy imports, their tested releases, and temporary patches."""

import functools
import importlib
import logging
import re
import shlex
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import metadata
from types import ModuleType
from typing import Any

from copes.errors import UserError, first_line

log = logging.getLogger(__name__)


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, which the extra `extra` installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UserError(
            f"cannot import {module} ({first_line(error)}): {how_to_install(extra)}"
        ) from error


def how_to_install(extra: str) -> str:
    """Advise installing an extra by its packages' names, since PyPI's `copes` is not ours."""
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
    """Return a `__getattr__` for the package. `homes` gives each name's module within it."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{package}.{homes[name]}"), name)

    return find


@dataclass(frozen=True)
class Tested:
    lowest: tuple[int, int]
    newest: tuple[int, int]
    risk: str
    """What a user of another release should know."""

    def requirement(self, library: str) -> str:
        (major, minor), (last_major, last_minor) = self.lowest, self.newest
        return f"'{library}>={major}.{minor},<{last_major}.{last_minor + 1}'"


_PROBED = "start-up checks that its model follows the weights"
TESTED = {
    "transformers": Tested((5, 19), (5, 27), _PROBED),
    # Later releases have no CPU build, so only their configs and models have been built.
    "vllm": Tested((0, 32), (0, 32), _PROBED),
    "ray": Tested((2, 61), (2, 61), "a local node of it may contact other machines"),
}


def release(version: str) -> tuple[int, int]:
    """Return the major and minor numbers of a version such as 5.27.0.dev0."""
    major, minor, *_ = *map(int, re.findall(r"\d+", version)), 0, 0
    return major, minor


def untested(library: str) -> str | None:
    """Return a warning if the installed release of `library` is not among the tested ones."""
    tested, version = TESTED.get(library), _installed(library)
    if tested is None or version is None or tested.lowest <= release(version) <= tested.newest:
        return None
    return (
        f"CoPES has not been run with {library} {version}, and {tested.risk}: "
        f"if it fails, run pip install {tested.requirement(library)}"
    )


@functools.cache
def check_release(library: str, *users: str) -> None:
    """Warn once of an untested release, and import `users`, which use its private interfaces."""
    if (warning := untested(library)) is None:
        return
    log.warning("%s", warning)
    try:
        for module in users:
            importlib.import_module(module)
    except (ImportError, AttributeError) as error:
        raise UserError(
            f"{library} {_installed(library)} lacks an interface that CoPES uses "
            f"({first_line(error)}): run pip install {TESTED[library].requirement(library)}"
        ) from error


def _installed(library: str) -> str | None:
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return None


@contextmanager
def replaced(owner: object, name: str, value: object) -> Iterator[None]:
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)
