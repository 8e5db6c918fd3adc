"""A replica's spec, packed so that the user's functions work on a node that lacks their files."""

import functools
import importlib.abc
import importlib.util
import inspect
import linecache
import pickle
import re
import sys
import sysconfig
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Self

from ray import cloudpickle

from copes.errors import UserError, first_line
from copes.rewards.custom import RewardSpec
from copes.utils.user_code import Function
from copes.workers.replica import ReplicaSpec

# Every node has these, even where the driver runs them from a checkout.
_INSTALLED_ON_EVERY_NODE = ("copes", "ray", "torch", "transformers", "vllm")
_STANDARD_LIBRARY = sysconfig.get_path("stdlib")
_INSTALLED = re.compile(r"/(site|dist)-packages(/|$)")


@dataclass(frozen=True)
class Source:
    path: str
    code: bytes


@dataclass(frozen=True)
class SerializedSpec:
    pickled: bytes
    sources: Mapping[str, Source]
    """The source of each of the user's modules, for what is imported and not unpickled."""
    search_path: tuple[str, ...]

    @classmethod
    def pack(cls, spec: ReplicaSpec) -> Self:
        environment = spec.environment
        task = environment.task
        rewards = task.functions if isinstance(task, RewardSpec) else (task,)
        functions = [each for each in (*rewards, *environment.tools) if callable(each)]
        functions += filter(None, (environment.user_class, environment.rollout))
        if environment.user_class and not environment.has_gym_form:
            _evaluate_annotations(environment.user_class)
        tools = tuple(_with_types(each) if callable(each) else each for each in environment.tools)
        spec = replace(spec, environment=replace(environment, tools=tools))
        own = _users_modules() if functions else {}
        try:
            # By value, the functions keep the state that the driver gave their modules.
            pickled = _pickle(spec, by_value=own.values())
        except UserError:
            # A module holds a lock or a client, so each replica has to run it for itself.
            pickled = _pickle(spec, by_value=())
        sources = {}
        for name, module in (own | _packages_of(functions)).items():
            with suppress(OSError):
                sources[name] = Source(_path(module), Path(_path(module)).read_bytes())
        folders = [str(Path(each).absolute()) for each in sys.path if _is_users(each)]
        return cls(pickled, sources, tuple(folders))

    def unpack(self) -> ReplicaSpec:
        sys.path += [folder for folder in self.search_path if folder not in sys.path]
        sys.meta_path.append(_Importer(self.sources))
        for source in self.sources.values():  # So that tracebacks show the lines.
            lines = source.code.decode(errors="replace").splitlines(keepends=True)
            linecache.cache[source.path] = (len(source.code), None, lines, source.path)
        try:
            spec: ReplicaSpec = pickle.loads(self.pickled)
        except Exception as error:
            raise UserError(
                f"a replica cannot load the reward or a tool ({type(error).__name__}: "
                f"{first_line(error)}): put what they import and read on every node"
            ) from error
        return spec


class _Importer(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Comes last, so that what the node has installed goes first."""

    def __init__(self, sources: Mapping[str, Source]) -> None:
        self._sources = sources

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        is_package = any(other.startswith(f"{name}.") for other in self._sources)
        if name not in self._sources and not is_package:
            return None
        return importlib.util.spec_from_loader(name, self, is_package=is_package)

    def exec_module(self, module: ModuleType) -> None:
        if source := self._sources.get(module.__name__):
            module.__file__ = source.path
            exec(compile(source.code, source.path, "exec"), vars(module))


def _pickle(spec: ReplicaSpec, by_value: Iterable[ModuleType]) -> bytes:
    registered = cloudpickle.cloudpickle.list_registry_pickle_by_value()
    with ExitStack() as undo:
        for module in by_value:
            if module.__name__ not in registered:
                cloudpickle.register_pickle_by_value(module)
                undo.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            return bytes(cloudpickle.dumps(spec))
        except Exception as error:  # An object's own __reduce__ may raise anything.
            raise UserError(
                f"the reward or a tool cannot be sent to a replica ({first_line(error)}): define "
                "it at the top level of a file of its own, or make that object inside the function"
            ) from error


def _with_types(tool: Function) -> Function:
    """Pickling drops the globals that only quoted annotations name, so evaluate those here."""
    with suppress(NameError, TypeError, ValueError):  # The tool's own check will explain.
        signature = inspect.signature(tool, eval_str=True)
        if signature != inspect.signature(tool):
            tool = functools.partial(tool)
            vars(tool)["__signature__"] = signature
    return tool


def _evaluate_annotations(factory: Function) -> None:
    """Do the same for a class's methods, in place, since the class is sent as a whole."""
    kind = factory.func if isinstance(factory, functools.partial) else factory
    for _, method in inspect.getmembers(kind, inspect.isfunction):
        with suppress(NameError, TypeError, ValueError):
            method.__annotations__ = inspect.get_annotations(method, eval_str=True)


def _modules() -> dict[str, ModuleType]:
    return {
        name: module
        for name, module in sys.modules.copy().items()
        if issubclass(type(module), ModuleType)  # A library of cffi's only passes for a module.
        and _path(module).endswith(".py")
        and module.__name__ == name
        and name.partition(".")[0] not in (*_INSTALLED_ON_EVERY_NODE, "__main__")
    }


def _users_modules() -> dict[str, ModuleType]:
    return {name: module for name, module in _modules().items() if _is_users(_path(module))}


def _packages_of(functions: Iterable[Function]) -> dict[str, ModuleType]:
    """They may be installed on the driver alone."""
    unwrapped = (each.func if isinstance(each, functools.partial) else each for each in functions)
    tops = {str(getattr(each, "__module__", "")).partition(".")[0] for each in unwrapped}
    return {name: module for name, module in _modules().items() if name.partition(".")[0] in tops}


def _path(module: ModuleType) -> str:
    # Not getattr, which wakes lazy modules.
    return str(object.__getattribute__(module, "__dict__").get("__file__"))


def _is_users(path: str) -> bool:
    return not path.startswith(_STANDARD_LIBRARY) and not _INSTALLED.search(path)
