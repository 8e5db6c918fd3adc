import dataclasses
import math

import pytest
import torch

from copes import CoPES, Weights
from copes.kernels.check import awkward_values
from copes.weights.layout import TensorSpec
from tests.support.kernels import DTYPES, assert_same_bits, device_fixture, member, update

device = device_fixture()


@pytest.mark.parametrize("dtype", DTYPES)
def test_restore_returns_the_base_bit_for_bit(device, dtype):
    base = awkward_values((50, 99), getattr(torch, dtype))
    live = base.to(device, copy=True)
    weights = Weights({"w": live})
    for chosen in CoPES().ask(0):
        weights.perturb(chosen)
    live.data[3] = 1  # A change that torch does not record.
    weights.restore()
    assert_same_bits(live, base)


def test_a_member_does_not_depend_on_what_was_loaded_before(device):
    live = awkward_values((70, 99), torch.bfloat16).to(device)
    weights = Weights({"w": live})
    first, second, halves = CoPES().ask(0), CoPES().ask(1), CoPES(subspaces=2).ask(0)
    for chosen in (first[0], first[1], first[39], second[39], second[0], halves[0], first[0]):
        weights.perturb(chosen)
        assert_same_bits(live, weights.member_tensor("w", chosen))
    live.zero_()
    weights.perturb(first[1])
    assert_same_bits(live, weights.member_tensor("w", first[1]))


def test_a_member_touches_only_its_own_subspace(device):
    live = torch.zeros(8000, device=device)
    weights = Weights({"w": live})
    live.data.fill_(math.inf)
    weights.perturb(member(subspace=1, subspaces=4))
    assert live.isfinite().sum() == 2000


@pytest.mark.parametrize("subspaces", [1, 4, 5])
def test_the_update_is_the_papers_equation_on_explicit_noise(device, subspaces):
    population, sigma, alpha = 20, 1e-3, 5e-4
    strategy = CoPES(population, subspaces, sigma, alpha)
    members = strategy.ask(3)
    generator = torch.Generator().manual_seed(0)
    rewards = torch.rand(population, generator=generator).double()
    start = torch.randn(60, 100, generator=generator) * 0.02
    live, probe = start.to(device, copy=True), torch.zeros(60, 100, device=device)
    weights, noise_source = Weights({"w": live}), Weights({"w": probe})

    expected = start.double()
    scores = (rewards - rewards.mean()) / rewards.std(correction=0)
    for chosen, score in zip(members, scores, strict=True):
        noise_source.perturb(dataclasses.replace(chosen, scale=1.0))
        noise = probe.cpu().double()
        weights.perturb(chosen)
        perturbed = start + math.sqrt(subspaces) * sigma * noise
        torch.testing.assert_close(live.cpu().double(), perturbed, rtol=0, atol=1e-8)
        expected += alpha / (population / subspaces) * score * noise
    weights.apply(strategy.tell(members, rewards.tolist()))
    torch.testing.assert_close(live.cpu().double(), expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("value", "least", "most"), [(0.02, 0.98, 1), (0.1, 0.6, 0.8), (1.5, 0, 0)]
)
def test_apply_reports_the_share_that_rounding_kept(device, value, least, most):
    strategy = CoPES()
    step = strategy.tell(strategy.ask(0), [i % 2 for i in range(40)])
    live = torch.full((20_001,), value, dtype=torch.bfloat16, device=device)
    live[:2] = torch.tensor([math.inf, math.nan])
    start, wanted = live.double(), torch.zeros(20_001, device=device)
    Weights({"w": wanted}).apply(step)
    kept = Weights({"w": live}).apply(step)
    made, wanted = (live.double() - start)[2:], wanted.double()[2:]
    assert kept == pytest.approx(min((made @ wanted / (wanted @ wanted)).item(), 1), abs=1e-5)
    assert least <= kept <= most


def test_an_empty_update_restores_the_base_and_loses_nothing(device):
    base = awkward_values((999,), torch.float16)
    live = base.to(device, copy=True)
    weights = Weights({"w": live})
    weights.perturb(member())
    assert weights.apply(update(terms=0)) == 1.0
    assert_same_bits(live, base)


def test_any_model_trains_like_its_contiguous_copy(device):
    model = torch.nn.ModuleDict(
        {"conv": torch.nn.Conv2d(3, 5, 4), "linear": torch.nn.Linear(30, 70).bfloat16()}
    ).to(device, memory_format=torch.channels_last)
    shared = torch.rand(80, 60, device=device)
    with torch.inference_mode():
        frozen = torch.ones(33, device=device)
    tensors = dict(model.named_parameters()) | {
        "transposed": torch.rand(90, 70, device=device).half().T,
        "even columns": shared[:, ::2],
        "odd columns": shared[:, 1::2],
        "scalar": torch.tensor(1.0, device=device),
        "empty": torch.empty(0, 4, device=device),
        "inference": frozen,
    }
    copies = {n: t.detach().cpu().contiguous().clone() for n, t in reversed(tensors.items())}
    both = Weights(tensors), Weights(copies)
    for act in (lambda w: w.perturb(member(subspaces=2)), lambda w: w.apply(update())):
        for weights in both:
            act(weights)
        for name, tensor in tensors.items():
            assert_same_bits(tensor, copies[name])
    assert both[0].checksum() == both[1].checksum()


@pytest.mark.parametrize("names", [("lm_head.weight", "wte.weight"), ("wte.weight", "zzz")])
def test_a_tied_tensor_is_perturbed_once_under_its_embeddings_name(device, names):
    tied, alone = torch.zeros(9, 9, device=device), torch.zeros(9, 9, device=device)
    weights = Weights({names[0]: tied, names[1]: tied.detach()})
    weights.perturb(member())
    Weights({"wte.weight": alone}).perturb(member())
    assert weights.layout == (TensorSpec("wte.weight", (9, 9), "float32"),)
    assert_same_bits(tied, alone)


def test_load_base_resumes_where_another_replica_is(device):
    live = torch.zeros(3000, device=device)
    ahead, behind = Weights({"w": torch.zeros(3000)}), Weights({"w": live})
    ahead.apply(update())
    behind.perturb(member())
    assert behind.checksum() != ahead.checksum()
    behind.load_base(ahead.base.items())
    assert behind.checksum() == ahead.checksum()
    assert_same_bits(live, ahead.member_tensor("w", None))


def test_autograd_learns_that_the_weights_changed():
    weight = torch.nn.Parameter(torch.ones(8))
    loss = (weight * weight).sum()
    Weights({"w": weight}).perturb(member())
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


def test_a_gpu_works_on_torchs_current_stream():
    if not torch.cuda.is_available():
        pytest.skip("torch sees no GPU")
    live = torch.zeros(2**20, device=f"cuda:{torch.cuda.device_count() - 1}")
    weights, current = Weights({"w": live}), torch.cuda.current_device()
    with torch.cuda.stream(torch.cuda.Stream(live.device)):
        torch.cuda._sleep(10**8)
        live.fill_(1)  # Still waiting when perturb is called; it must not land afterwards.
        weights.perturb(member())
    torch.cuda.synchronize(live.device)
    assert_same_bits(live, weights.member_tensor("w", member()))
    weights.restore()
    assert torch.cuda.current_device() == current
