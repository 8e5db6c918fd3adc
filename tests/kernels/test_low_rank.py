"""The low-rank kernels against the NumPy reference, bit for bit."""

import dataclasses
import math

import numpy as np
import pytest
import torch

from copes import UserError, Weights
from copes.kernels import reference
from copes.kernels.check import awkward_values, bits_of
from copes.kernels.lora import member_factors
from tests.support.kernels import DTYPES, assert_same_bits, member, update

# Smaller than a vector; rows that start within a word; several tiles down, on a GPU too; across.
SHAPES = [(1, 1), (3, 5), (50, 67), (16400, 3), (3, 16401)]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", SHAPES)
def test_members_match_the_reference(device, dtype, shape):
    base = awkward_values(shape, getattr(torch, dtype))
    live = base.to(device, copy=True)
    weights = Weights({"w": live})
    for rank, subspace, subspaces in [(1, 0, 1), (3, 2, 4), (2, 1, 4), (1, 1, 4)]:
        chosen = member(2**64 - rank, subspace, subspaces, -0.02, rank=rank)
        weights.perturb(chosen)
        expected = reference.low_rank_perturbed("w", shape, bits_of(base), dtype, chosen)
        assert_same_bits(live, expected)


@pytest.mark.parametrize("rounding", ["nearest", "stochastic"])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", SHAPES)
def test_updates_match_the_reference(device, dtype, shape, rounding):
    live = awkward_values(shape, getattr(torch, dtype)).to(device)
    weights = Weights({"w": live})
    # The last leaves two subspaces without a direction.
    for rank, subspaces, terms in [(1, 1, 3), (3, 3, 7), (1, 4, 2)]:
        step = update(subspaces, terms, rounding=rounding, seed=rank, rank=rank)
        expected = reference.low_rank_updated("w", shape, bits_of(live), dtype, step)
        weights.apply(step)
        assert_same_bits(live, expected)


@pytest.mark.parametrize(("terms", "rank"), [(256, 1), (257, 1), (6, 100)])
def test_a_sum_of_more_products_than_one_block_keeps_its_order(device, terms, rank):
    live = awkward_values((55, 21), torch.float32).to(device)
    step = update(1, terms, rank=rank)
    expected = reference.low_rank_updated("w", live.shape, bits_of(live), "float32", step)
    Weights({"w": live}).apply(step)
    assert_same_bits(live, expected)


def test_the_number_of_threads_changes_neither_the_bits_nor_the_share(device):
    results, before = set(), torch.get_num_threads()
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            live = awkward_values((1100, 800), torch.bfloat16).to(device)
            weights = Weights({"w": live})
            kept = weights.apply(update(rounding="stochastic", rank=1))
            weights.perturb(member(subspaces=2, rank=1))
            results.add((round(kept, 9), bits_of(live).tobytes()))
    finally:
        torch.set_num_threads(before)
    assert len(results) == 1


@pytest.mark.parametrize(("rank", "subspaces"), [(1, 1), (3, 4)])
def test_factors_match_the_reference_and_only_matrices_have_them(device, rank, subspaces):
    matrices = {f"w{i}": shape for i, shape in enumerate([*SHAPES, (2500, 2049)])}
    chosen = member(9, subspaces - 1, subspaces, -0.3, rank=rank)
    factors = member_factors({"norm": (5,), **matrices, "conv": (4, 1, 3)}, chosen)
    assert list(factors) == list(matrices)
    for name, shape in matrices.items():
        expected = reference.member_factors(name, shape, chosen)
        for factor, values in zip(factors[name], expected, strict=True):
            assert factor.shape == values.shape and factor.is_contiguous()
            assert_same_bits(factor, values.view(np.uint32).ravel())


def test_a_member_written_in_place_is_the_product_of_its_factors(device):
    live, chosen = torch.zeros(40, 30, device=device), member(3, 1, 2, rank=4)
    Weights({"w": live}).perturb(chosen)
    left, right = member_factors({"w": (40, 30)}, chosen)["w"]
    torch.testing.assert_close(live.cpu(), left.T @ right)
    assert torch.linalg.matrix_rank(live) == 4


@pytest.mark.parametrize("rows", [1, 3, 50, 1027])
def test_the_subspaces_share_the_rows_evenly_and_anew_for_each_matrix_and_step(rows):
    def owners(name, seed):
        members = [member(1, k, 4, partition_seed=seed, rank=1) for k in range(4)]
        return torch.cat([member_factors({name: (rows, 2)}, m)[name][0] != 0 for m in members])

    owned = owners("a", 1)
    assert owned.sum(0).tolist() == [1] * rows
    assert set(owned.sum(1).tolist()) <= {rows // 4, -(-rows // 4)}
    if rows >= 50:
        assert not owned.equal(owners("b", 1)) and not owned.equal(owners("a", 2))


def test_factors_are_standard_normal_and_unrelated_to_each_other():
    size, rank = 50_000, 3
    vectors = []
    for name, seed, subspace in [("a", 1, 0), ("b", 1, 0), ("a", 2, 0)]:
        chosen = member(seed, subspace, scale=math.sqrt(rank), rank=rank)
        vectors += member_factors({name: (size, size)}, chosen)[name]
    vectors.append(torch.from_numpy(reference.noise(1, 0, "a", np.arange(size)))[None])
    values = torch.cat(vectors).double()
    error = values @ values.T / size - torch.eye(len(values))
    assert error.abs().max() < 5 * math.sqrt(2 / size)
    assert values.mean(1).abs().max() < 5 / math.sqrt(size)


@pytest.mark.parametrize("rank", [0, -1, 1.5, 2048])
def test_a_rank_that_the_format_lacks_is_refused_and_changes_nothing(rank):
    live = torch.ones(4, 4)
    weights = Weights({"w": live})
    with pytest.raises(UserError, match="from 1 to 2047"):
        weights.perturb(member(rank=rank))
    with pytest.raises(UserError, match="from 1 to 2047"):
        weights.apply(dataclasses.replace(update(), rank=rank))
    assert (live == 1).all() and (weights.base["w"] == 1).all()


def test_factors_need_a_rank_and_a_shape_that_the_format_can_number():
    with pytest.raises(UserError, match="rank is None"):
        member_factors({"w": (4, 4)}, member())
    for shape in [(2**31 + 1, 1), (4, -1)]:
        with pytest.raises(UserError, match=f"w is {shape[0]} by {shape[1]}"):
            member_factors({"w": shape}, member(rank=1))
