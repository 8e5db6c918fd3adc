"""Every path against the NumPy reference, bit for bit."""

import numpy as np
import pytest
import torch

from copes import Weights
from copes.kernels import reference, self_check
from copes.kernels.check import awkward_values, bits_of
from copes.kernels.extension import native
from tests.support.kernels import DTYPES, assert_same_bits, member, update


def check_a_step(tensors, dtype, scale, rounding):
    sizes = {name: tensor.numel() for name, tensor in tensors.items()}
    base = {name: bits_of(tensor) for name, tensor in tensors.items()}
    weights = Weights(tensors)
    for chosen in (member(scale=scale), member(3, subspace=4, subspaces=5, scale=-scale)):
        weights.perturb(chosen)
        for name, tensor in tensors.items():
            assert_same_bits(tensor, reference.perturbed(sizes, name, base[name], dtype, chosen))
    # One subspace has two terms and one has none.
    for step in (update(2, 3, scale, rounding), update(3, 2, scale, rounding)):
        assert 0 <= weights.apply(step) <= 1
        for name, tensor in tensors.items():
            base[name] = reference.updated(sizes, name, base[name], dtype, step)
            assert_same_bits(tensor, base[name])


def test_the_self_check_passes(device):
    self_check(device)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("rounding", ["nearest", "stochastic"])
def test_a_step_matches_the_reference(device, dtype, rounding):
    shapes = {"b": (33, 257), "a": (1,), "é": (7,), "c": (2, 3, 171)}
    tensors = {n: awkward_values(s, getattr(torch, dtype)).to(device) for n, s in shapes.items()}
    check_a_step(tensors, dtype, 2e-3, rounding)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(1043, 1024), (1500, 784), (40, 48)])
def test_a_transposed_view_gets_the_bits_of_a_plain_tensor(device, dtype, shape):
    plain = awkward_values(shape, getattr(torch, dtype)).to(device)
    # The margins belong to no placement, and put the view's columns off every alignment.
    memory = torch.ones(shape[1], shape[0] + 2, dtype=plain.dtype, device=device)
    view = memory[:, 1:-1].T.copy_(plain)
    both = [Weights({"w": plain}), Weights({"w": view})]
    members = [member(subspaces=4), member(3, 1, 4), member(), member(subspaces=2, rank=2)]
    for chosen in [*members, None]:
        for weights in both:
            weights.perturb(chosen) if chosen else weights.restore()
        assert_same_bits(view, plain)
    assert (memory[:, [0, -1]] == 1).all()


@pytest.mark.parametrize(
    ("dtype", "scale"), [("bfloat16", 1e-39), ("float16", 1e-7), ("float16", 30.0)]
)
def test_every_16_bit_pattern_matches_the_reference(device, dtype, scale):
    patterns = torch.arange(2**16).to(torch.uint16).view(getattr(torch, dtype))
    check_a_step({"all": patterns.to(device)}, dtype, scale, "stochastic")


def test_flushing_subnormals_in_torch_changes_nothing(device):
    live = torch.full((1000,), 1e-40).to(device)
    chosen = member(scale=1e-40)
    step = update(size=1e-40)
    base, sizes = bits_of(live), {"w": 1000}
    weights = Weights({"w": live})
    torch.set_flush_denormal(True)
    try:
        weights.perturb(chosen)
        perturbed = live.clone()
        weights.apply(step)
        self_check(device)
    finally:
        torch.set_flush_denormal(False)
    assert_same_bits(perturbed, reference.perturbed(sizes, "w", base, "float32", chosen))
    assert_same_bits(live, reference.updated(sizes, "w", base, "float32", step))


def test_the_number_of_threads_changes_nothing(device):
    def step_with(threads):
        torch.set_num_threads(threads)
        live = torch.full((1500, 1111), 0.02, dtype=torch.bfloat16, device=device)
        weights = Weights({"w": live})
        weights.perturb(member(subspaces=2, scale=1e-3))
        perturbed = bits_of(live).tobytes()
        kept = weights.apply(update(terms=3, rounding="stochastic"))
        return perturbed, weights.checksum(), round(kept, 9)

    before = torch.get_num_threads()
    try:
        assert step_with(1) == step_with(2) == step_with(5)
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("size", [0, 2, 8, 1006, 2**19 + 10])
def test_the_checksum_matches_the_reference(size):
    data = np.random.default_rng(size).integers(256, size=size, dtype=np.uint8)
    assert native().checksum(data.ctypes.data, size, 2) == reference.checksum(data.tobytes())
