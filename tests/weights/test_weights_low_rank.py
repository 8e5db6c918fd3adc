"""Low-rank members in the bare loop, in an engine's layouts, and replayed from their updates."""

import dataclasses
import itertools

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from copes import CoPES, UserError, Weights
from copes.kernels import reference
from copes.kernels.check import awkward_values, bits_of
from copes.kernels.lora import member_factors
from copes.kernels.placement import Placement
from copes.weights.replay import checksum_of, replay_tensor
from tests.support.kernels import DTYPES, assert_same_bits, device_fixture, member, update

device = device_fixture()

MATRIX = "model.layers.0.mlp.up_proj.weight"
OTHERS = {
    "model.embed_tokens.weight": (20, 8),
    "lm_head.weight": (20, 8),
    "model.norm.weight": (8,),
    "model.layers.0.conv.weight": (8, 2, 4),
}


def placement(source, live):
    return Placement("w", live, source.storage_offset(), source.stride())


def test_the_bare_loop_learns_a_linear_map():
    generator = torch.Generator().manual_seed(0)
    target, live = torch.randn(8, 6, generator=generator) * 0.3, torch.zeros(8, 6)
    weights, strategy = Weights({"w": live}), CoPES(32, 2, sigma=0.02, alpha=0.02, rank=1)
    for step in range(120):
        members, rewards = strategy.ask(step), []
        for chosen in members:
            weights.perturb(chosen)
            rewards.append(-(live - target).square().sum().item())
        weights.apply(strategy.tell(members, rewards))
    assert (live - target).square().sum() < 0.05 * target.square().sum()


@pytest.mark.parametrize(("subspaces", "rank"), [(1, 1), (4, 3)])
def test_the_update_is_the_papers_equation_on_the_members_factors(device, subspaces, rank):
    population, alpha = 20, 5e-4
    strategy = CoPES(population, subspaces, 1e-3, alpha, rank=rank)
    members = strategy.ask(3)
    rewards = torch.rand(population, generator=torch.Generator().manual_seed(0)).double()
    scores = (rewards - rewards.mean()) / rewards.std(correction=0)
    expected = torch.zeros(60, 100, dtype=torch.float64)
    for chosen, score in zip(members, scores, strict=True):
        left, right = member_factors({"w": (60, 100)}, dataclasses.replace(chosen, scale=1.0))["w"]
        expected += alpha / (population / subspaces) * score * left.double().T @ right.double()
    live = torch.zeros(60, 100, device=device)
    assert Weights({"w": live}).apply(strategy.tell(members, rewards.tolist())) == pytest.approx(1)
    torch.testing.assert_close(live.cpu().double(), expected, rtol=0, atol=1e-9)


def test_apply_reports_the_share_that_rounding_kept(device):
    step = update(size=1e-4, rank=2)
    live = torch.full((90, 77), 0.1, dtype=torch.bfloat16, device=device)
    start, wanted = live.double(), torch.zeros(90, 77, device=device)
    Weights({"w": wanted}).apply(step)
    kept = Weights({"w": live}).apply(step)
    made, wanted = (live.double() - start).flatten(), wanted.double().flatten()
    assert kept == pytest.approx((made @ wanted / (wanted @ wanted)).item(), abs=1e-5)
    assert 0.1 < kept < 0.99


def test_bare_weights_leave_embeddings_the_head_and_other_shapes_alone(device):
    shapes = {MATRIX: (12, 8), **OTHERS}
    live = {name: torch.ones(shape, device=device) for name, shape in shapes.items()}
    weights, chosen = Weights(live), member(rank=1)
    for act in (lambda: weights.perturb(chosen), lambda: weights.apply(update(rank=1))):
        act()
        assert [name for name in live if (live[name] != 1).any()] == [MATRIX]
    assert all((weights.member_tensor(name, chosen) == 1).all() for name in OTHERS)


def test_weights_without_a_matrix_refuse_a_rank():
    weights = Weights({name: torch.ones(shape) for name, shape in OTHERS.items()})
    with pytest.raises(UserError, match="leave rank unset"):
        weights.perturb(member(rank=1))
    with pytest.raises(UserError, match="leave rank unset"):
        weights.apply(update(rank=1))


def test_a_member_does_not_depend_on_what_was_loaded_before(device):
    live = {"w": awkward_values((70, 99), torch.bfloat16).to(device)}
    live["norm"] = torch.ones(500, device=device)
    weights = Weights(live)
    members = [
        member(1, 0, 3),
        member(2, 0, 3, rank=1),
        member(3, 1, 3, rank=2),
        member(4, 1, 2, rank=1),
        member(5, 1, 3, partition_seed=12, rank=1),
    ]
    for chosen in itertools.chain(*itertools.permutations(members, 2)):
        weights.perturb(chosen)
        for name, tensor in live.items():
            assert_same_bits(tensor, weights.member_tensor(name, chosen))


def test_a_member_touches_only_its_own_rows(device):
    live = torch.zeros(80, 10, device=device)
    weights = Weights({"w": live})
    live.data.fill_(torch.inf)
    weights.perturb(member(subspace=1, subspaces=4, rank=1))
    assert sorted(live.isfinite().sum(1).tolist()) == [0] * 60 + [10] * 20


@st.composite
def slicings(draw):
    shape = draw(st.integers(1, 70)), draw(st.integers(1, 70))
    cuts = []
    for size in shape:
        start = draw(st.integers(0, size - 1))
        cuts.append(slice(start, draw(st.integers(start, size)), draw(st.integers(1, 2))))
    return shape, tuple(cuts), draw(st.permutations(range(2))), draw(st.integers(0, 3))


@settings(max_examples=40)
@given(slicing=slicings(), dtype=st.sampled_from(DTYPES), held=st.sampled_from(DTYPES))
def test_any_slice_in_any_layout_and_dtype_gets_its_values(device, slicing, dtype, held):
    shape, cuts, order, margin = slicing
    base = awkward_values(shape, getattr(torch, dtype))
    source = base[cuts].permute(order)
    padded = torch.ones([size + margin for size in source.shape], dtype=getattr(torch, held))
    padded, expected = padded.to(device, copy=True), padded
    weights = Weights.placed({"w": base.clone()}, [placement(source, padded[margin:, margin:])])
    for chosen in (member(7, 0, 3, rank=2), member(8, 2, 3, rank=1)):
        weights.perturb(chosen)
        bits = reference.low_rank_perturbed("w", shape, bits_of(base), dtype, chosen)
        whole = torch.from_numpy(bits).view(base.dtype).view(shape)
        expected[margin:, margin:] = whole[cuts].permute(order)
        torch.testing.assert_close(padded.cpu(), expected, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("dimension", [0, 1])
def test_every_shard_count_and_the_replay_give_the_same_bits(device, dimension):
    base = awkward_values((530, 1031), torch.bfloat16)
    updates = [update(seed=1, rank=1), update(terms=0, rank=1)]
    updates.append(update(seed=2, rounding="stochastic", rank=2))
    chosen, results = member(subspaces=2, rank=1), set()
    for shards in (1, 2, 3):
        lives, checksums = [], set()
        for source in base.tensor_split(shards, dimension):
            lives.append(torch.empty(source.shape, dtype=base.dtype, device=device))
            weights = Weights.placed({"w": base.clone()}, [placement(source, lives[-1])])
            for step in updates:
                weights.apply(step)
            weights.perturb(chosen)
            checksums.add(weights.checksum())
        results.add((*checksums, bits_of(torch.cat(lives, dimension)).tobytes()))
    replayed = replay_tensor(weights.layout, "w", base.clone(), updates)
    bits = reference.low_rank_perturbed("w", base.shape, bits_of(replayed), "bfloat16", chosen)
    assert results == {(checksum_of([("w", replayed)]), bits.tobytes())}
    assert checksum_of([("w", base)]) not in checksums
