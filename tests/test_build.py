"""The build finds an nvcc. `scripts/test.sh install` builds with the one from PyPI."""

import importlib.util
import os
import re
import sys
from pathlib import Path

import pytest

from copes.kernels import build_info

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture
def backend(tmp_path, monkeypatch):
    """On a machine with no toolkit."""
    spec = importlib.util.spec_from_file_location("backend", ROOT / "scripts/build_backend.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.USUAL_TOOLKIT = str(tmp_path / "absent")
    for hook in ("get_requires_for_build_wheel", "get_requires_for_build_editable"):
        monkeypatch.setattr(module.build_meta, hook, lambda _: [])
    for name in ("COPES_CUDA", "CUDACXX", "CUDA_HOME", "CUDA_PATH"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    return module


def write_nvcc(folder, release):
    (folder / "bin").mkdir(parents=True)
    (folder / "bin/nvcc").write_text(f"#!/bin/sh\necho Cuda compilation tools, release {release},")
    (folder / "bin/nvcc").chmod(0o755)
    return str(folder / "bin/nvcc")


@pytest.mark.parametrize(
    ("own", "choice", "fetches"),
    [(None, "", True), ("11.5", "", True), ("12.4", "", False), ("13.2", "pypi", True)],
)
def test_nvcc_comes_from_pypi_unless_the_machine_has_one(
    backend, tmp_path, monkeypatch, own, choice, fetches
):
    monkeypatch.setenv("COPES_CUDA", choice)
    monkeypatch.setattr(backend, "_download_failure", lambda: None)
    machines = own and write_nvcc(tmp_path, own)
    wheels = write_nvcc(tmp_path / "nvidia/cu13", "13.0")
    wanted = backend.get_requires_for_build_wheel()
    assert wanted == backend.get_requires_for_build_editable()
    assert ("nvidia-cuda-nvcc==13.0.*" in wanted) == fetches
    assert backend.find_nvcc() == (wheels if fetches else machines)


def test_where_nvcc_cannot_be_fetched_the_build_goes_on_unless_cuda_is_demanded(
    backend, monkeypatch, capsys
):
    if not importlib.util.find_spec("pip"):
        pytest.skip("this environment has no pip")
    monkeypatch.setenv("PIP_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.delenv("PIP_FIND_LINKS", raising=False)
    assert backend.get_requires_for_build_wheel() == []
    assert re.search("cannot fetch nvcc .*nvidia-cuda-nvcc.*without CUDA", capsys.readouterr().err)
    monkeypatch.setenv("COPES_CUDA", "1")
    assert backend.get_requires_for_build_wheel() == backend.NVCC_WHEELS


def test_nothing_is_fetched_for_a_cpu_build_and_a_wrong_choice_is_explained(backend, monkeypatch):
    monkeypatch.setenv("COPES_CUDA", "0")
    assert backend.get_requires_for_build_wheel() == []
    monkeypatch.setenv("COPES_CUDA", "yes")
    with pytest.raises(SystemExit, match="COPES_CUDA=yes is unknown"):
        backend.get_requires_for_build_wheel()


def test_a_cuda_build_runs_on_a_t4():
    if not build_info()["cuda_built"]:
        pytest.skip("the extension was built without CUDA")
    assert {"sm_75", "compute_75"} <= set(build_info()["cuda_architectures"])
