"""Seeded tests of the noise, the partition and stochastic rounding.

Bounds are five standard errors unless they say otherwise. All paths give the same bits: one runs.
"""

import math

import numpy as np
import pytest
import torch

from copes import CoPES, Weights
from copes.kernels import reference
from copes.kernels.work import Coordinates
from tests.support.kernels import member, update

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
COUNT = 2**20


def noise(count=COUNT, name="w", **fields):
    live = torch.zeros(count, device=DEVICE)
    Weights({name: live}).perturb(member(**fields))
    return live.cpu().double()


def assert_unrelated(x, y):
    bound = 5 / math.sqrt(len(x))
    assert abs((x * y).mean()) < bound
    assert abs(((x * x - 1) * (y * y - 1)).mean() / 2) < bound


@pytest.fixture(scope="module")
def sample():
    return noise(4 * COUNT)


@pytest.mark.parametrize(
    ("power", "mean", "variance"), [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96), (6, 15, 10170)]
)
def test_the_noise_has_a_normals_moments(sample, power, mean, variance):
    assert abs((sample**power).mean() - mean) < 5 * math.sqrt(variance / len(sample))


@pytest.mark.parametrize("parity", [0, 1])
def test_the_noise_passes_kolmogorov_smirnov(sample, parity):
    levels = torch.special.ndtr(torch.from_numpy(np.sort(sample[parity::2].numpy())))
    count = len(levels)
    distance = (levels - (torch.arange(count).double() + 0.5) / count).abs().max() + 0.5 / count
    assert distance * math.sqrt(count) < 1.95  # The test's 0.1% level.


def test_the_tails_have_their_mass_and_reach_past_five_sigma():
    live = torch.zeros(COUNT, device=DEVICE)
    weights, draws, tails = Weights({"w": live}), 64, []
    for seed in range(draws):
        weights.perturb(member(seed))
        values = live.cpu().numpy()
        tails.append(values[np.abs(values) > 4])
    tail = np.concatenate(tails)
    expected = draws * COUNT * math.erfc(4 / math.sqrt(2)) / 2
    for side in (tail > 0, tail < 0):
        assert abs(side.sum() - expected) < 5 * math.sqrt(expected)
    assert tail.min() < -5 and tail.max() > 5


@pytest.mark.parametrize("lag", [1, 2, 3, 7, 8, 256, 1024])
def test_neighbours_blocks_and_chunks_are_unrelated(sample, lag):
    assert_unrelated(sample[:COUNT], sample[lag : COUNT + lag])


def test_the_two_normals_of_a_word_are_independent(sample):
    assert_unrelated(sample[::2], sample[1::2])
    cells = (torch.special.ndtr(sample) * 128).long().clamp(max=127)
    counts = torch.bincount(cells[::2] * 128 + cells[1::2], minlength=128**2).double()
    chi_square = ((counts - counts.mean()) ** 2 / counts.mean()).sum()
    assert abs(chi_square - (128**2 - 1)) < 5 * math.sqrt(2 * 128**2)


def test_tensors_members_and_steps_are_unrelated():
    assert_unrelated(noise(name="layers.0.weight"), noise(name="layers.1.weight"))
    strategy = CoPES()
    seeds = [strategy.ask(0)[0].seed, strategy.ask(0)[1].seed, strategy.ask(1)[0].seed]
    for one, other in [seeds[:2], seeds[::2], (0, 1), (1, 2**32 + 1)]:
        assert_unrelated(noise(seed=one), noise(seed=other))


def chunk_subspaces(size, subspaces, seeds):
    """For each partition seed, each chunk's subspace, as seen from what the members change."""
    live = torch.zeros(size, device=DEVICE)
    weights, chunk = Weights({"w": live}), 2 ** Coordinates({"w": size}).chunk_bits
    found = []
    for seed in seeds:
        changed = []
        for k in range(subspaces):
            weights.perturb(member(subspace=k, subspaces=subspaces, partition_seed=seed))
            changed.append(live.cpu().numpy().reshape(-1, chunk) != 0)
        masks = np.stack(changed)
        assert (masks.sum(axis=0) == 1).all(), "the subspaces must be disjoint and cover all"
        assert (masks == masks[..., :1]).all(), "a chunk must stay whole"
        found.append(masks[..., 0].argmax(axis=0))
    return np.stack(found)


@pytest.mark.parametrize("subspaces", [1, 2, 3, 4, 7, 10])
@pytest.mark.parametrize("size", [8, 88, 8 * 1001, 1024 * 1031])
def test_subspaces_are_disjoint_cover_all_and_are_equal_to_within_a_chunk(size, subspaces):
    (found,) = chunk_subspaces(size, subspaces, [subspaces])
    counts = np.bincount(found, minlength=subspaces)
    assert counts.max() - counts.min() <= 1


@pytest.mark.parametrize(("chunks", "subspaces"), [(12, 4), (300, 3), (1000, 4), (1000, 7)])
def test_any_two_chunks_share_a_subspace_one_time_in_k(chunks, subspaces):
    steps = 400
    found = chunk_subspaces(8 * chunks, subspaces, range(steps))
    inside = np.concatenate([found == k for k in range(subspaces)]).astype(np.float32)
    shared = inside.T @ inside / steps
    counts = np.bincount(found[0])
    chance = (counts * (counts - 1)).sum() / (chunks * (chunks - 1))
    scores = (shared - chance) / math.sqrt(chance * (1 - chance) / steps)
    pairs = scores[np.triu_indices(chunks, 1)]
    assert np.abs(pairs).max() < 6.5  # The largest of up to half a million skewed scores.
    assert abs(pairs.std() - 1) < 0.02 + 5 / math.sqrt(2 * len(pairs))
    assert abs(np.diag(scores, 1).mean()) < 5 / math.sqrt(chunks - 1)
    # Each step's partition is drawn afresh.
    repeats = (found[1:] == found[:-1]).mean()
    assert abs(repeats - 1 / subspaces) < 5 / math.sqrt(steps * chunks * subspaces)


@pytest.mark.parametrize("lag", [1, 2, 2048, 4096])
def test_chunks_of_a_large_model_share_a_subspace_one_time_in_k(lag):
    chunks, numbers = 4_550_650, np.arange(100_000)
    one, other = (reference.chunk_ranks(3, chunks, numbers + n) * 4 // chunks for n in (0, lag))
    assert abs((one == other).mean() - 1 / 4) < 5 * math.sqrt(3 / 16 / len(numbers))


@pytest.mark.parametrize(
    ("dtype", "value", "spacing"),
    [
        (torch.bfloat16, 1.0, 2**-7),
        (torch.bfloat16, -1.5, 2**-7),
        (torch.float16, -1.0, 2**-10),
        (torch.float16, 2**-20, 2**-24),
        (torch.float16, 0.0, 2**-24),
    ],
)
def test_stochastic_rounding_is_unbiased_where_nearest_loses_all(dtype, value, spacing):
    def change(rounding, start, dtype):
        live = torch.full((COUNT,), start, dtype=dtype, device=DEVICE)
        kept = Weights({"w": live}).apply(update(1, 1, spacing / 80, rounding))
        return (live.cpu().double() - start) / spacing, kept

    wanted, _ = change("nearest", 0.0, torch.float32)
    lost, kept = change("nearest", value, dtype)
    assert not lost.any() and kept == 0
    made, kept = change("stochastic", value, dtype)
    assert kept > 0.95
    for side in (wanted > 0, wanted < 0):
        error = (made - wanted)[side]
        assert error.abs().max() < 1
        assert abs(error.mean()) < 5 * error.std() / math.sqrt(len(error))
