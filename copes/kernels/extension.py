"""The compiled extension: loading it, and what it was built with."""

import functools
import importlib
import os
from types import ModuleType
from typing import Any

from copes.errors import CopesError, UserError, first_line

_INTERFACE = 7
_REBUILD = "pip install CoPES again; in a checkout, with pip install -e ."


@functools.cache
def native() -> ModuleType:
    try:
        module = importlib.import_module("copes.kernels._native")
    except ModuleNotFoundError as error:
        raise CopesError(
            f"the kernels in {os.path.dirname(__file__)} are not built for this Python: {_REBUILD}"
        ) from error
    except ImportError as error:
        raise CopesError(f"cannot load the kernels ({first_line(error)}): {_REBUILD}") from error
    if getattr(module, "INTERFACE", None) != _INTERFACE:
        raise CopesError(f"{module.__file__} was built from other sources: {_REBUILD}")
    return module


@functools.cache
def available_paths() -> tuple[str, ...]:
    """The CPU paths that this processor runs, from the slowest to the fastest."""
    return tuple(name for name, available in native().cpu_paths() if available)


def cpu_path() -> str:
    """The path that COPES_ISA names, or else the fastest."""
    paths = available_paths()
    chosen = os.environ.get("COPES_ISA", "").strip().lower() or paths[-1]
    if chosen not in paths:
        raise UserError(
            f"COPES_ISA={chosen!r} is no path that this processor runs: "
            f"unset it or use one of {', '.join(paths)}"
        )
    return chosen


def build_info() -> dict[str, Any]:
    """What was compiled, and what of it this machine uses."""
    architectures = native().CUDA_ARCHITECTURES.split()
    return {
        "cpu_paths_built": [name for name, _ in native().cpu_paths()],
        "cpu_paths_available": list(available_paths()),
        "cpu_path": cpu_path(),
        "cuda_built": bool(architectures),
        "cuda_version": native().CUDA_VERSION if architectures else None,
        "cuda_architectures": architectures,
    }
