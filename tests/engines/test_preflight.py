"""What a machine lacks is named before a model loads."""

import shutil
import subprocess
from types import SimpleNamespace

import pytest
import torch

import copes
from copes.cli import doctor
from copes.config.loading import load_config
from copes.config.plan import resolve
from copes.engines import start_engine
from copes.engines.preflight import check_engine, check_gpus
from copes.errors import UserError
from copes.kernels import extension
from copes.utils import hardware
from copes.weights.checkpoint import Checkpoint
from tests.support import engines
from tests.support.gpus import A100, T4, V100, pretend


@pytest.fixture
def machine(monkeypatch, tmp_path):
    def make(*cards, driver=(13, 0), built="13.0.88", torch_cuda="12.6"):
        pretend(monkeypatch, tmp_path, cards, driver=driver)
        targets = "sm_75 sm_80 compute_75" if built else ""
        build = SimpleNamespace(CUDA_ARCHITECTURES=targets, CUDA_VERSION=built)
        monkeypatch.setattr(extension, "native", lambda: build)
        monkeypatch.setattr(torch.version, "cuda", torch_cuda)

    return make


@pytest.mark.parametrize(
    ("card", "options", "message"),
    [
        (A100, {"built": None}, "without CUDA.*A100.*COPES_CUDA=pypi pip install"),
        (A100, {"built": None, "driver": (12, 8)}, r"without CUDA.*cuda-nvcc=12\.8.*pip install"),
        (A100, {"driver": (12, 4)}, r"CUDA 13\.0.*supports 12\.4.*cuda-nvcc=12\.4"),
        ("9.0, H100", {"built": "13.2.51"}, r"CUDA 13\.2.*supports 13\.0.*COPES_CUDA=pypi"),
        (V100, {}, r"V100 has compute capability 7\.0.*needs 7\.5"),
    ],
)
def test_a_build_that_cannot_run_is_named_before_a_model_is_looked_for(
    machine, tiny_model, questions, tmp_path, card, options, message
):
    spec = engines.engine_spec("transformers", tiny_model())
    machine(card, **options)
    with pytest.raises(UserError, match=message):
        copes.train({"model": "./absent", "data.train": str(questions)}, out=tmp_path / "run")
    with pytest.raises(UserError, match=message):
        start_engine(spec)
    found = doctor._checked("gpu", doctor._gpus)
    assert found.state == "BROKEN" and card.partition(", ")[2] in found.detail
    assert check_gpus("cpu") == []


@pytest.mark.parametrize(
    ("card", "built"), [(T4, "13.0.88"), ("8.6, A10", "13.2.51"), ("12.0, RTX 5090", "12.4.131")]
)
def test_a_build_that_can_run_is_accepted(machine, card, built):
    machine(card, built=built)
    assert len(check_gpus("auto")) == 1


def test_an_old_card_that_the_run_does_not_use_is_no_obstacle(machine, monkeypatch):
    machine(V100, A100)
    assert [gpu.name for gpu in check_gpus("auto")] == ["NVIDIA A100"]
    monkeypatch.setenv("CUDA_DEVICE_ORDER", "PCI_BUS_ID")
    assert [gpu.name for gpu in check_gpus("cuda:1")] == ["NVIDIA A100"]
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert check_gpus("auto") == []


@pytest.mark.parametrize(("torch_cuda", "cause"), [(None, "without CUDA"), ("13.0", "too new")])
def test_a_torch_that_cannot_use_the_gpu_is_named(machine, caplog, torch_cuda, cause):
    machine(A100, driver=(12, 4), torch_cuda=torch_cuda)
    assert check_gpus("auto") == []
    assert cause in caplog.text and "CUDA 12.4 or earlier" in caplog.text
    with pytest.raises(UserError, match=cause):
        check_gpus("cuda")


@pytest.mark.parametrize(
    ("card", "settings", "dtype"),
    [
        (T4, {}, "float16"),
        (A100, {}, "bfloat16"),
        (T4, {"device": "cpu"}, "bfloat16"),
        (T4, {"dtype": "float32"}, "float32"),
    ],
)
def test_a_t4_gets_float16_and_is_told_so(machine, tiny_model, caplog, card, settings, dtype):
    config = load_config({"model": str(tiny_model("gpt2", "bfloat16"))}, settings)
    machine(card)
    assert {
        spec.dtype for spec in resolve(config, Checkpoint.open(config.model)).engine.layout
    } == {dtype}
    assert ("T4 has no bfloat16" in caplog.text) == (dtype == "float16")


def test_bfloat16_on_a_t4_is_refused_for_vllm_and_slow_on_transformers(machine, tiny_model, caplog):
    folder = tiny_model("gpt2", "bfloat16")
    machine(T4)
    with pytest.raises(UserError, match=r"no bfloat16.*dtype=float16"):
        start_engine(engines.engine_spec("vllm", folder, "bfloat16"))
    check_engine(engines.engine_spec("transformers", folder, "bfloat16"))
    assert "emulates it slowly" in caplog.text


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_the_drivers_version_is_read_from_its_library(tmp_path, monkeypatch):
    monkeypatch.setattr(hardware, "_DRIVER", str(tmp_path / "driver.so"))
    assert hardware.driver_cuda() is None
    source = b"int cuDriverGetVersion(int* version) { *version = 12040; return 0; }"
    subprocess.run(["cc", "-shared", "-xc", "-", "-o", hardware._DRIVER], input=source, check=True)
    assert hardware.driver_cuda() == (12, 4)
