import importlib
import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch

from copes import CopesError, UserError, Weights
from copes.kernels import build_info, check, extension, reference, self_check
from copes.kernels.check import check_cpu_once, check_gpu_once
from tests.support.kernels import update


def test_the_fastest_path_is_used_unless_another_is_named(monkeypatch):
    monkeypatch.delenv("COPES_ISA", raising=False)
    info = build_info()
    assert info["cpu_path"] == info["cpu_paths_available"][-1]
    assert set(info["cpu_paths_available"]) <= set(info["cpu_paths_built"])
    monkeypatch.setenv("COPES_ISA", "scalar")
    assert build_info()["cpu_path"] == "scalar"


def test_a_path_that_cannot_run_is_refused(monkeypatch):
    foreign = "avx2" if "neon" in build_info()["cpu_paths_built"] else "neon"
    monkeypatch.setenv("COPES_ISA", foreign)
    with pytest.raises(UserError, match=f"COPES_ISA='{foreign}'.*scalar"):
        Weights({"w": torch.zeros(8)})


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        (ModuleNotFoundError("no module"), "not built for this Python"),
        (ImportError("undefined symbol: x"), "undefined symbol"),
        (
            SimpleNamespace(SOURCE_DIGEST="0", __file__="old.so"),
            "old.so was built from other sources",
        ),
    ],
)
def test_a_missing_broken_or_stale_extension_explains_itself(monkeypatch, outcome, message):
    def load(name):
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    monkeypatch.setattr(importlib, "import_module", load)
    with pytest.raises(CopesError, match=f"{message}.*pip install"):
        extension.native.__wrapped__()


def test_the_self_check_notices_a_last_bit(monkeypatch):
    monkeypatch.setattr(reference, "_SINE", ("0x1.4ec9fap-11", *reference._SINE[1:]))
    with pytest.raises(CopesError, match=r"self-check failed: .* on cpu"):
        check_gpu_once.__wrapped__(torch.device("cpu"))


@pytest.mark.parametrize(
    ("function", "kernel"),
    [("low_rank_perturbed", "low-rank perturb"), ("low_rank_updated", "the low-rank update")],
)
def test_the_first_low_rank_update_waits_for_the_self_check(monkeypatch, function, kernel):
    right = getattr(reference, function)
    monkeypatch.setattr(reference, function, lambda *arguments: right(*arguments) ^ 1)
    check_cpu_once.cache_clear()
    weights = Weights({"w": torch.zeros(4, 4)})
    with pytest.raises(CopesError, match=f"self-check failed: {kernel}"):
        weights.apply(update(rank=1))
    assert not weights.base["w"].any()


def test_the_self_check_covers_the_factors_that_engines_get(monkeypatch):
    right = check.member_factors
    monkeypatch.setattr(check, "member_factors", lambda *each: {"w": right(*each)["w"][::-1]})
    with pytest.raises(CopesError, match=r"self-check failed: .* factors"):
        self_check()


@pytest.mark.parametrize("name", ["cuda:99", "abacus"])
def test_the_self_check_refuses_a_device_that_is_not_there(name):
    with pytest.raises(UserError, match=f"no device '{name}'"):
        self_check(name)


def test_a_cuda_error_is_an_exception():
    if not build_info()["cuda_built"]:
        pytest.skip("the extension was built without CUDA")
    with pytest.raises(extension.native().CudaError, match="device: "):
        extension.native().PinnedMemory(99, 8)


def test_build_info_and_layouts_do_not_load_torch():
    code = (
        "import sys, copes.kernels, copes.weights.layout; copes.kernels.build_info(); "
        "assert not {'torch', 'numpy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=60)
