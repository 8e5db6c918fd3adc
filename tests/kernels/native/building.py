"""Builds this folder's CMake project: the kernels with an emulated GPU."""

import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest


def tool(name):
    found = shutil.which(name) or shutil.which(name, path=sysconfig.get_path("scripts"))
    return found or pytest.skip(f"{name} is not installed")


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=900, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def build(folder, target, **options):
    defines = [f"-D{name}={value}" for name, value in options.items()]
    source, ninja = Path(__file__).parent, f"-DCMAKE_MAKE_PROGRAM={tool('ninja')}"
    run(tool("cmake"), "-G", "Ninja", ninja, "-S", source, "-B", folder, *defines)
    run(tool("cmake"), "--build", folder, "--target", target)


def build_module(folder):
    """Return the path of the extension, for COPES_EMULATED_MODULE."""
    pybind11 = pytest.importorskip("pybind11")
    build(
        folder,
        "_native",
        CMAKE_CXX_FLAGS="-O1",
        Python_EXECUTABLE=sys.executable,
        pybind11_DIR=pybind11.get_cmake_dir(),
    )
    (module,) = folder.glob("copes/_native*")
    return str(module)
