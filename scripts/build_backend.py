"""The build back end: setuptools, with NVIDIA's nvcc from PyPI where the machine has none."""

import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from setuptools import build_meta
from setuptools.build_meta import *  # noqa: F403

OLDEST_NVCC = (11, 8)
# CUDA 12's wheels have no nvcc, and what 13.0 builds runs on every driver for CUDA 13. The parts
# must match, but nvcc's wheel does not say so.
NVCC_WHEELS = [
    f"nvidia-{part}==13.0.*"
    for part in ("cuda-nvcc", "cuda-crt", "cuda-runtime", "cuda-cccl", "nvvm")
]
USUAL_TOOLKIT = "/usr/local/cuda"


def cuda_choice() -> str:
    choice = os.environ.get("COPES_CUDA", "")
    if choice not in ("", "0", "1", "pypi"):
        raise SystemExit(
            f"COPES_CUDA={choice} is unknown: use 1 to demand CUDA, pypi to build it with nvcc "
            "from PyPI, or 0 to skip it"
        )
    return choice


def find_nvcc() -> str | None:
    """Return the machine's nvcc, or else that of NVIDIA's wheels."""
    wheels = (Path(folder, "nvidia/cu13/bin/nvcc") for folder in sys.path)
    return _machine_nvcc() or _first_usable(wheels)


def get_requires_for_build_wheel(config_settings: Any = None) -> list[str]:
    return [*build_meta.get_requires_for_build_wheel(config_settings), *nvcc_requirements()]


def get_requires_for_build_editable(config_settings: Any = None) -> list[str]:
    return [*build_meta.get_requires_for_build_editable(config_settings), *nvcc_requirements()]


def nvcc_requirements() -> list[str]:
    """Return what to fetch. No GPU is looked for, since images are built where there is none."""
    has_wheels = platform.libc_ver()[0] == "glibc" and platform.machine() in ("x86_64", "aarch64")
    if not has_wheels or cuda_choice() == "0" or _machine_nvcc():
        return []
    if not cuda_choice() and (failure := _download_failure()):
        print(f"cannot fetch nvcc ({failure}), so CoPES is built without CUDA", file=sys.stderr)
        return []
    return NVCC_WHEELS


def _download_failure() -> str | None:
    """Try first, since a build requirement that cannot be met would fail the whole install."""
    pip = [sys.executable, "-E", "-m", "pip"]  # PYTHONPATH is what hides pip from a build.
    if subprocess.run([*pip, "--version"], capture_output=True).returncode:
        return None  # Another installer is at work, and there is no asking it.
    with tempfile.TemporaryDirectory() as folder:
        options = ["--no-deps", "--no-input", "--retries=1", "--disable-pip-version-check"]
        command = [*pip, "download", *options, "--dest", folder, *NVCC_WHEELS]
        done = subprocess.run(command, capture_output=True, text=True)
    return (done.stderr.strip().rpartition("\n")[2] or "pip failed") if done.returncode else None


def _machine_nvcc() -> str | None:
    if cuda_choice() == "pypi":
        return None
    homes = filter(None, map(os.environ.get, ("CUDA_HOME", "CUDA_PATH")))
    named = [os.environ.get("CUDACXX", ""), *(f"{home}/bin/nvcc" for home in homes)]
    return _first_usable([*named, "nvcc", f"{USUAL_TOOLKIT}/bin/nvcc"])


def _first_usable(candidates: Iterable[str | Path]) -> str | None:
    for nvcc in filter(None, map(shutil.which, map(str, candidates))):
        try:
            said = subprocess.run([nvcc, "--version"], capture_output=True, text=True).stdout
        except OSError:
            continue
        release = re.search(r"release (\d+)\.(\d+)", said)
        if release and tuple(map(int, release.groups())) >= OLDEST_NVCC:
            return os.path.abspath(nvcc)
    return None
