import pytest
import torch

from copes import UserError, Weights
from copes.kernels.check import awkward_values
from copes.weights.checkpoint import Checkpoint
from copes.weights.replay import combine_checksums, replay_tensor, tensor_checksum
from copes.weights.trainable import ModelWeights
from copes.weights.trained import read_base, trained_layout
from copes.workers.history import History, Replay
from tests.support.kernels import assert_same_bits, device_fixture, member, update

device = device_fixture()


def checkpoint():
    return {
        "b": awkward_values((70, 90), torch.bfloat16),
        "a": awkward_values((31, 50), torch.float32).T,
        "c": awkward_values((5,), torch.float16),
    }


def test_replay_tensor_by_tensor_gives_the_trained_model(device):
    live = {name: tensor.to(device) for name, tensor in checkpoint().items()}
    weights = Weights(live)
    updates = [update(seed=1), update(terms=0), update(seed=2, rounding="stochastic")]
    for step in updates:
        weights.perturb(member())
        weights.apply(step)
    checksums = []
    for name, tensor in checkpoint().items():
        tensor = replay_tensor(weights.layout, name, tensor.contiguous(), iter(updates))
        assert_same_bits(tensor, live[name])
        checksums.append(tensor_checksum(name, tensor))
    assert combine_checksums(checksums) == weights.checksum()


@pytest.mark.parametrize("architecture", ["llama", "gpt2"])
def test_an_export_of_low_rank_updates_holds_the_trained_matrices(
    tiny_model, tmp_path, architecture
):
    base = Checkpoint.open(str(tiny_model(architecture)))
    layout = trained_layout(base, low_rank=True)
    weights = Weights.placed(read_base(base, layout), [])
    updates = (update(seed=1, rank=1), update(seed=2, rank=2))
    for step in updates:
        weights.apply(step)
    replay = Replay(base, ModelWeights(layout), History(updates, checksum=weights.checksum()))
    ModelWeights(layout).export_model(base, tmp_path / "out", replay, None)
    exported = Checkpoint.open(str(tmp_path / "out"))
    for name, tensor in weights.base.items():
        assert_same_bits(exported.read(name), tensor)
    changed = {name for name in base.specs if not exported.read(name).equal(base.read(name))}
    assert changed == set(weights.base)


def test_replay_refuses_a_tensor_that_is_not_the_layouts():
    layout = Weights(checkpoint()).layout
    with pytest.raises(UserError, match="d is not among"):
        replay_tensor(layout, "d", torch.zeros(5), [])
    with pytest.raises(UserError, match="c is float32"):
        replay_tensor(layout, "c", torch.zeros(5), [])


def test_the_checksum_sees_name_dtype_shape_order_and_every_bit():
    tensor = torch.arange(10).bfloat16()
    variants = [tensor, tensor.view(torch.float16), tensor.view(2, 5), tensor.roll(4)]
    for element in range(10):
        for bit in range(16):
            variants.append(tensor.clone())
            variants[-1].view(torch.uint16).numpy()[element] ^= 1 << bit
    checksums = {tensor_checksum("w", variant) for variant in variants}
    assert len(checksums | {tensor_checksum("v", tensor)}) == len(variants) + 1
