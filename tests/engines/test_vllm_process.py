"""vLLM's process: how it fails to start, and that it never outlives its owner."""

import shutil
import subprocess
import sys
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import psutil
import pytest

from copes.engines.protocol import EngineError
from copes.engines.vllm.engine import HostProcess, VllmEngine, _environment
from copes.engines.vllm.host import Host
from copes.engines.vllm.weights import WeightCoverage, reload_reason
from copes.errors import UserError
from copes.weights.checkpoint import Checkpoint
from copes.weights.layout import TensorSpec
from copes.weights.trainable import ModelWeights
from tests.support import engines, tiny_models

OWNER = """
import sys
from copes.engines import start_engine
from tests.support import engines

engine = start_engine(engines.engine_spec("vllm", sys.argv[1]))
print("started", flush=True)
engine.on_workers(engines.hang)
"""


@pytest.fixture(scope="module")
def spec(tmp_path_factory):
    return engines.engine_spec("vllm", tiny_models.build("gpt2", tmp_path_factory.mktemp("gpt2")))


def test_weights_go_in_place_only_if_the_ranks_together_hold_every_element(spec):
    spec = replace(spec, trainable=ModelWeights((TensorSpec("w", (4, 2), "float32"),)))
    top, bottom = (WeightCoverage(frozenset("w"), {"w": {(first, 4)}}, None) for first in (0, 4))
    assert reload_reason(spec, [top, bottom]) is None
    assert reload_reason(spec, [top, top]) == "vLLM converts w"
    assert reload_reason(spec, [top, replace(bottom, obstacle="packed")]) == "packed"
    with pytest.raises(UserError, match="does not load w of"):
        reload_reason(spec, [WeightCoverage(frozenset(), {}, None)])


def test_vllm_needs_no_cuda_toolkit_and_no_activated_environment(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("VLLM_USE_FLASHINFER_SAMPLER", raising=False)
    environment = _environment(ranks=1, debug=False)
    assert environment["VLLM_USE_FLASHINFER_SAMPLER"] == "0"
    assert shutil.which(Path(sys.executable).name, path=environment["PATH"]) == sys.executable
    monkeypatch.setenv("VLLM_USE_FLASHINFER_SAMPLER", "1")
    assert _environment(ranks=1, debug=False)["VLLM_USE_FLASHINFER_SAMPLER"] == "1"


def test_a_call_that_is_not_answered_in_time_stops_the_process(spec):
    before = set(psutil.Process().children())
    with closing(HostProcess(timeout=0.01, ranks=1)) as host:
        started = set(psutil.Process().children()) - before
        with pytest.raises(EngineError, match=r"did not answer start in 0\.01 seconds"):
            host.call(Host.start, spec)
        assert started
        assert engines.survivors(started, seconds=0) == []


@pytest.mark.vllm
def test_a_start_that_fails_is_one_line(spec, capfd):
    with closing(HostProcess(timeout=600, ranks=1)) as host:
        for arguments, message in [
            ({"max_num_seq": 4}, "did you mean max_num_seqs"),
            ({"gpu_memory_utilization": 7}, "gpu_memory_utilization: .* 1"),
            ({"hf_overrides": {"architectures": ["Nonesuch"]}}, "Nonesuch|not supported"),
        ]:
            with pytest.raises(UserError, match=rf"\A[^\n]*({message})[^\n]*\Z"):
                host.call(Host.start, replace(spec, vllm=arguments))
        mask = Checkpoint.open(spec.model).specs["h.0.attn.bias"]
        with pytest.raises(UserError, match=r"vLLM does not load h\.0\.attn\.bias"):
            host.call(Host.start, replace(spec, trainable=ModelWeights((mask, *spec.layout))))
    assert capfd.readouterr() == ("", "")


@pytest.mark.vllm
def test_a_rank_that_fails_to_start_gives_its_own_cause(spec):
    with pytest.raises(UserError, match=r"AttributeError: .*Nonesuch"):
        VllmEngine(replace(spec, tensor_parallel=2, vllm={"worker_cls": "builtins.Nonesuch"}))


@pytest.mark.vllm
def test_a_killed_owner_takes_a_hung_vllm_with_it(spec, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    with subprocess.Popen(
        [sys.executable, "-c", OWNER, spec.model],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        cwd=Path(__file__).parents[2],
    ) as owner:
        try:
            assert owner.stdout.readline() == b"started\n"
            family = psutil.Process(owner.pid).children(recursive=True)
            assert family
            assert engines.survivors(family[:1], seconds=1)
        finally:
            owner.kill()
    assert engines.survivors(family) == []
