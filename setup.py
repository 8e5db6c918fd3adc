"""Builds the extension with CMake and Ninja. Everything else is in pyproject.toml."""

import os
import runpy
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pybind11
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

ROOT = Path(__file__).resolve().parent


def tool(name: str) -> str:
    """The build requirement `name`, also where its environment is not activated."""
    folders = os.pathsep.join([os.environ.get("PATH", ""), sysconfig.get_path("scripts")])
    found = shutil.which(name, path=folders)
    if found is None:
        raise SystemExit(f"cannot find {name}: run pip install {name}")
    return found


class CMakeBuild(build_ext):
    def build_extension(self, extension: Extension) -> None:
        backend = runpy.run_path(str(ROOT / "scripts/build_backend.py"))
        cuda = backend["cuda_choice"]()
        folder = Path(self.build_temp).resolve()
        options = {
            "CMAKE_BUILD_TYPE": "Release",
            "CMAKE_MAKE_PROGRAM": tool("ninja"),
            "Python_EXECUTABLE": sys.executable,
            "pybind11_DIR": pybind11.get_cmake_dir(),
            "COPES_CUDA": "1" if cuda == "pypi" else cuda,
            "COPES_NVCC": backend["find_nvcc"]() or "",
        }
        defines = [f"-D{name}={value}" for name, value in options.items()]
        cmake = tool("cmake")
        # A cache would remember the tools of an earlier build's environment, which pip deletes.
        configure = [cmake, "--fresh", "-G", "Ninja", "-S", ROOT, "-B", folder, *defines]
        for command in (configure, [cmake, "--build", folder]):
            if subprocess.run(command).returncode != 0:
                raise SystemExit(
                    "cannot build the kernels (see above): they need GCC or Clang with C++17, "
                    "and COPES_CUDA=0 leaves CUDA out"
                )
        target = Path(self.get_ext_fullpath(extension.name))
        target.parent.mkdir(parents=True, exist_ok=True)
        self.copy_file(str(folder / target.name), str(target))

    def copy_file(self, source: str, target: str, *_: object, **__: object) -> tuple[str, bool]:
        """Copy, then rename: a process that imports the module meanwhile gets a whole one."""
        partial = f"{target}.partial"
        shutil.copy(source, partial)
        os.replace(partial, target)
        return target, True


setup(
    ext_modules=[Extension("copes.kernels._native", sources=[])],
    cmdclass={"build_ext": CMakeBuild},
)
