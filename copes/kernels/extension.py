"""The compiled extension: loading it, what it was built with, and whether it suits a GPU."""

import functools
import hashlib
import importlib
import os
from pathlib import Path
from types import ModuleType
from typing import Any

from copes.errors import CopesError, UserError, first_line
from copes.utils.hardware import Gpu, Version, driver_cuda
from copes.utils.imports import release

_CHECKOUT = Path(__file__).parents[2]
_SOURCES = ("bindings/**/*.cpp", *(f"csrc/**/*.{kind}" for kind in ("h", "cpp", "cu", "cuh")))
_REBUILD = "pip install CoPES again; in a checkout, with pip install -e ."

OLDEST_GPU = (7, 5)
_PYPI_CUDA = (13, 0)
_INSTALL = "pip install --force-reinstall --no-deps . in the CoPES checkout"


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
    if (digest := source_digest()) and getattr(module, "SOURCE_DIGEST", None) != digest:
        raise CopesError(f"{module.__file__} was built from other sources: {_REBUILD}")
    return module


def source_digest() -> str | None:
    """Return the digest that CMake gives a build of this checkout's C++, or None outside one.

    An installed wheel needs no check, since its Python and its extension were built together.
    """
    if not (_CHECKOUT / "scripts" / "build_backend.py").is_file():
        return None
    files = (path for pattern in _SOURCES for path in _CHECKOUT.glob(pattern))
    digests = sorted(hashlib.sha256(path.read_bytes()).hexdigest() for path in files)
    return hashlib.sha256(";".join(digests).encode()).hexdigest()


@functools.cache
def available_paths() -> tuple[str, ...]:
    """Return the CPU paths that this processor runs, from the slowest to the fastest."""
    return tuple(name for name, available in native().cpu_paths() if available)


def cpu_path() -> str:
    """Return the path that COPES_ISA names, or else the fastest."""
    paths = available_paths()
    chosen = os.environ.get("COPES_ISA", "").strip().lower() or paths[-1]
    if chosen not in paths:
        raise UserError(
            f"COPES_ISA={chosen!r} is no path that this processor runs: "
            f"unset it or use one of {', '.join(paths)}"
        )
    return chosen


def build_info() -> dict[str, Any]:
    """Return what was compiled, and which part of it this machine uses."""
    architectures = native().CUDA_ARCHITECTURES.split()
    return {
        "cpu_paths_built": [name for name, _ in native().cpu_paths()],
        "cpu_paths_available": list(available_paths()),
        "cpu_path": cpu_path(),
        "cuda_built": bool(architectures),
        "cuda_version": native().CUDA_VERSION if architectures else None,
        "cuda_architectures": architectures,
    }


def check_build(gpu: Gpu) -> None:
    """Raise UserError if the GPU is too old, or the kernels lack CUDA or are too new."""
    if gpu.capability < OLDEST_GPU:
        raise UserError(
            f"the {gpu.name} has compute capability {dotted(gpu.capability)}, and CoPES needs "
            f"{dotted(OLDEST_GPU)} or later (a T4, an RTX 20 or anything newer): use another GPU, "
            "or hide this one with CUDA_VISIBLE_DEVICES= to use the CPU"
        )
    driver = driver_cuda()
    if not native().CUDA_ARCHITECTURES:
        raise UserError(
            f"CoPES was built without CUDA, which the {gpu.name} needs: {_rebuild_advice(driver)}"
        )
    built = release(native().CUDA_VERSION)
    # Machine code runs on any driver of its major version, but PTX needs one as new as its nvcc.
    if driver and (built[0] > driver[0] or (built > driver and not _has_machine_code(gpu))):
        raise UserError(
            f"CoPES was built with CUDA {dotted(built)}, and the {gpu.name}'s driver supports "
            f"{dotted(driver)}: update the driver, or {_rebuild_advice(driver)}"
        )


def dotted(version: Version) -> str:
    return ".".join(map(str, version))


def _has_machine_code(gpu: Gpu) -> bool:
    major, minor = gpu.capability
    built = native().CUDA_ARCHITECTURES.split()
    return any(f"sm_{major}{earlier}" in built for earlier in range(minor + 1))


def _rebuild_advice(driver: Version | None) -> str:
    if driver is None or driver >= _PYPI_CUDA:
        return f"run COPES_CUDA=pypi {_INSTALL}"
    # PyPI has no nvcc before CUDA 13.
    return (
        f"get its nvcc with conda install -c conda-forge cuda-nvcc={dotted(driver)} and run "
        f"COPES_CUDA=1 CUDACXX=$CONDA_PREFIX/bin/nvcc {_INSTALL}"
    )
