"""Where the host refuses to pin the base, the live tensors get the same bits by way of the CPU."""

import pytest
import torch

from copes import Weights
from copes.kernels import devices, plan
from copes.kernels.check import awkward_values
from copes.kernels.devices import PinningError
from copes.kernels.extension import build_info
from copes.kernels.placement import Placement
from copes.weights import weights as module
from tests.support.kernels import assert_same_bits, member, update

SHAPES = {"a": (37, 135), "b": (9,), "c": (3, 5, 70)}


def refuse_after(count, monkeypatch):
    """The tensors seem to be on a GPU, whose host pins `count` of them. Returns those copies."""
    pinned, host_copy = [], devices.host_copy

    def copy(tensor, gpu):
        if gpu and len(pinned) == count:
            raise PinningError("out of memory")
        made = host_copy(tensor, None)
        pinned.extend([made.detach()] if gpu else [])
        return made

    monkeypatch.setattr(module, "gpus", lambda _: [torch.device("cuda:0")])
    monkeypatch.setattr(module, "check_gpu_once", lambda _: None)
    for place in (module, devices):
        monkeypatch.setattr(place, "host_copy", copy)
    monkeypatch.setattr(plan, "BUFFER_BYTES", 200)  # Less than a row.
    return pinned


def tensors():
    made = {name: awkward_values(shape, torch.bfloat16) for name, shape in SHAPES.items()}
    return made | {"empty": torch.empty(0, 4)}


def whole():
    live = tensors()
    return Weights(live), list(live.values())


def sharded():
    base = tensors()
    parts = {"a": base["a"][5:, 60:].T, "b": base["b"][4:], "c": base["c"][:, 1:4]}
    live = {name: torch.zeros(part.shape) for name, part in parts.items()}
    placements = [Placement(n, live[n], p.storage_offset(), p.stride()) for n, p in parts.items()]
    return Weights.placed(base, placements), list(live.values())


@pytest.mark.parametrize("rank", [None, 2])
@pytest.mark.parametrize("make", [whole, sharded])
def test_a_step_gives_the_same_bits_and_keeps_nothing_pinned(make, rank, monkeypatch, caplog):
    usual, expected = make()
    pinned = refuse_after(2, monkeypatch)
    staged, found = make()
    assert "cannot pin the base (out of memory)" in caplog.text
    addresses = {tensor.data_ptr() for tensor in pinned}
    assert len(addresses) == 2
    assert addresses.isdisjoint(tensor.data_ptr() for tensor in staged.base.values())
    for method, *arguments in [
        ("restore",),
        ("perturb", member(subspaces=3, rank=rank)),
        ("perturb", member(8, 2, 3, rank=rank)),
        ("apply", update(rank=rank, rounding="stochastic")),
    ]:
        assert getattr(staged, method)(*arguments) == getattr(usual, method)(*arguments)
        for ours, theirs in zip(found, expected, strict=True):
            assert_same_bits(ours, theirs)
    assert staged.checksum() == usual.checksum()


def test_the_runtimes_refusal_is_a_pinning_error(monkeypatch):
    if not build_info()["cuda_built"]:
        pytest.skip("the extension was built without CUDA")
    monkeypatch.setattr(devices, "_check_build_once", lambda _: None)
    monkeypatch.setattr(torch.cuda, "device", lambda _: torch.no_grad())
    monkeypatch.setattr(torch.cuda, "current_stream", lambda _: type("S", (), {"cuda_stream": 0}))
    for pin in (devices.host_copy, devices.pin_in_place):
        with pytest.raises(PinningError, match="cuda:99"):
            pin(torch.ones(4), torch.device("cuda:99"))
