"""The stored format: if one of these fails, existing ledgers no longer replay."""

import hashlib

import numpy as np
import pytest
import torch

from copes import Weights
from copes.kernels import reference
from copes.kernels.check import bits_of
from copes.kernels.extension import available_paths, native
from copes.kernels.lora import member_factors
from tests.support.kernels import DTYPES, member, update

# Counter, key and output, from the known answers published with Random123.
KNOWN_ANSWERS = [
    ([0, 0, 0, 0], 0, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
    ([0xFFFFFFFF] * 4, 2**64 - 1, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
    (
        [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
        0x299F31D0_A4093822,
        [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
    ),
]

GOLDEN = {
    "bfloat16": ("4681a97d712bee7f", "45b93890c502bb41", "7212be0664dc7267"),
    "float16": ("c86a259e119738c1", "7cbeb515176622e1", "0284ca5b38d9c9cb"),
    "float32": ("14001983ed3ad4b6", "6ba4646576c0de2c", "c33b6c11c06948f1"),
}
# Made by the NumPy reference.
GOLDEN_LOW_RANK = {
    "bfloat16": ("d2e0ae159f657f52", "d173f8e9bd6cbe3f"),
    "float16": ("14f69e9f6b1a486c", "bf76f817a9fb33b6"),
    "float32": ("8087a2f5ca7f2e0b", "986791f557afa626"),
}


def ramp(count, device, dtype):
    return ((torch.arange(count) % 255 - 127) / 1024).to(device, getattr(torch, dtype))


def digest(tensors):
    data = b"".join(bits_of(tensor).tobytes() for tensor in tensors.values())
    return hashlib.sha256(data).hexdigest()[:16]


@pytest.mark.parametrize(("counter", "key", "answer"), KNOWN_ANSWERS)
def test_the_reference_gives_philoxs_known_answers(counter, key, answer):
    assert reference.philox(np.array([counter]), key).tolist() == [answer]


@pytest.mark.parametrize("path", available_paths())
@pytest.mark.parametrize(("counter", "key", "answer"), KNOWN_ANSWERS)
def test_the_kernels_give_the_normals_of_philoxs_known_answers(path, counter, key, answer):
    module, float32 = native(), native().Dtype.float32
    block, subspace, key_low, key_high = counter
    base, live = torch.zeros(8), torch.empty(8)
    # Of a tensor that ends with this block, only the block is backed by memory.
    start = (base.data_ptr() - 32 * block) % 2**64
    tensor = module.Tensor(start, 8 * block + 8, float32, key_high << 32 | key_low, 0, 0)
    segment = module.Segment(tensor, 8 * block, 1, 8, 0, live.data_ptr(), float32, 0, 1)
    partition = module.Partition(0, 1, 2**25, 10)
    everything = partition.ranks_of(0)
    write = module.Write(partition, everything, everything, key, subspace, 1.0)
    module.CpuWriter([segment]).write(write, path, 1)
    expected = np.stack(reference.normal_pairs(np.array(answer, dtype=np.uint32)), axis=1)
    assert live.tolist() == expected.ravel().tolist()


@pytest.mark.parametrize("dtype", DTYPES)
def test_golden_digests_pin_the_format(device, dtype):
    tensors = {
        "embed.weight": ramp(1100 * 1000, device, dtype).view(1100, 1000),
        "norm.weight": ramp(77, device, dtype),
    }
    weights = Weights(tensors)
    weights.perturb(member(seed=2**64 - 59, subspace=2, subspaces=3, scale=2e-3))
    perturbed = digest(tensors)
    weights.apply(update())
    weights.apply(update(rounding="stochastic", subspaces=4, seed=6))
    assert (perturbed, digest(tensors), weights.checksum()[:16]) == GOLDEN[dtype]


@pytest.mark.parametrize("dtype", DTYPES)
def test_golden_digests_pin_low_rank_noise(device, dtype):
    tensors = {"mlp.weight": ramp(1100 * 801, device, dtype).view(1100, 801)}
    weights = Weights(tensors)
    weights.perturb(member(seed=2**64 - 59, subspace=2, subspaces=3, scale=2e-3, rank=3))
    perturbed = digest(tensors)
    weights.apply(update(rank=1))
    weights.apply(update(rounding="stochastic", subspaces=4, seed=6, rank=2))
    assert (perturbed, digest(tensors)) == GOLDEN_LOW_RANK[dtype]


def test_the_specifications_low_rank_example_holds():
    chosen = member(seed=1, subspaces=2, partition_seed=1, rank=1)
    left, right = member_factors({"w": (4, 2)}, chosen)["w"]
    assert bits_of(left).tolist() == [0x3E6AD8B6, 0xBF76743A, 0, 0]
    assert bits_of(right).tolist() == [0xBF34FDD3, 0xBFC1014E]


def test_the_specifications_example_holds(device):
    live = torch.zeros(4, device=device)
    Weights({"w": live}).perturb(member(seed=1))
    words = reference.words(1, 0, "w", np.arange(0, 8, 2))
    assert [f"{word:08x}" for word in words] == ["3cf66116", "9efdfbcb", "70dd5df3", "6b8c3b67"]
    assert [f"{bits:08x}" for bits in bits_of(live)] == [
        "3fd56926",
        "be999e1e",
        "beebd2d3",
        "bf5c4a0d",
    ]
    assert reference.chunk_ranks(1, 10, np.arange(10)).tolist() == [9, 0, 8, 5, 4, 6, 3, 1, 2, 7]


def test_the_polynomials_follow_the_exact_transform():
    random = np.random.default_rng(0).integers(2**32, size=200_000, dtype=np.uint32)
    ends = np.arange(5000, dtype=np.uint32)
    words = np.concatenate([random, ends, ~ends])
    k = words >> 1
    radius = np.sqrt(-2 * np.log((k + 0.5) / 2**31)) * np.where(words & 1, -1, 1)
    angle = (k * np.uint32(0x9E3778C1)).view(np.int32) * np.pi / 2**32
    even, odd = reference.normal_pairs(words)
    assert np.abs(even - radius * np.cos(angle)).max() < 3e-4
    assert np.abs(odd - radius * np.sin(angle)).max() < 3e-4


def test_the_references_fma_rounds_once():
    # The exact sum is just below a tie, which rounding first to float64 would make it.
    a, b = np.float32(1 + 2**-23), np.array([2**-24 * (1 - 2**-23)], dtype=np.float32)
    assert reference.fma(a, b, np.float32(1 + 2**-23)).tolist() == [1 + 2**-23]
