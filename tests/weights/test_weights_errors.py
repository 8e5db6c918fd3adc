"""A mistake is an exception that names its cause, never a crash or a silent wrong weight."""

import dataclasses
import math
import warnings

import pytest
import torch

from copes import UserError, Weights
from copes.kernels.placement import Placement
from tests.support.kernels import assert_same_bits, member, update


def freed():
    tensor = torch.zeros(100)
    tensor.untyped_storage().resize_(0)
    return tensor


def nested():
    with warnings.catch_warnings(action="ignore"):
        return torch.nested.nested_tensor([torch.zeros(2), torch.zeros(3)])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: torch.zeros(4, dtype=torch.float64), "w is torch.float64"),
        (lambda: torch.zeros(4, dtype=torch.int8), "w is torch.int8"),
        (lambda: torch.zeros(4, device="meta"), "w is on meta"),
        (lambda: torch.zeros(4).to_sparse(), "w is sparse"),
        (nested, "w is sparse"),
        (lambda: [1.0], "w is a list"),
        (torch.nn.UninitializedParameter, "w has no values yet"),
        (freed, "memory of w was freed"),
        (lambda: torch.frombuffer(bytearray(9), dtype=torch.float32, offset=1), "not aligned"),
        (lambda: torch.zeros(4).expand(3, 4), "elements of w overlap"),
        (lambda: torch.zeros(9).unfold(0, 3, 2), "elements of w overlap"),
        (lambda: torch.zeros(0), "no weights to train"),
    ],
)
def test_a_tensor_that_cannot_be_written_is_refused(make, message):
    with pytest.raises(UserError, match=message):
        Weights({"w": make()})


def test_tensors_must_come_by_name():
    model = torch.nn.Linear(2, 2)
    for wrong in (model, model.named_parameters(), {0: model.weight}, {}):
        with pytest.raises(UserError, match=r"dict\(model.named_parameters\(\)\)"):
            Weights(wrong)


def test_views_that_share_an_element_are_refused():
    matrix = torch.zeros(6, 6)
    for other in (matrix.T, matrix[5, 5], matrix[:, 2], matrix.view(torch.float16)):
        with pytest.raises(UserError, match=r"[ab] and [ab] overlap"):
            Weights({"a": matrix, "b": other})


@pytest.mark.parametrize(
    ("name", "offset", "strides", "message"),
    [
        ("w", 5, (4, 1), "elements 5 to 12 of w, which has 12"),
        ("w", 0, (-4, 1), "elements -4 to 3"),
        ("w", 0, (1,), "1 strides for 2 dimensions"),
        ("v", 0, (4, 1), "v is placed but not in the base"),
    ],
)
def test_a_placement_outside_its_tensor_is_refused(name, offset, strides, message):
    with pytest.raises(UserError, match=message):
        Weights.placed(
            {"w": torch.zeros(12)}, [Placement(name, torch.zeros(2, 4), offset, strides)]
        )


def test_the_base_may_not_be_the_live_tensor():
    tensor = torch.zeros(12)
    with pytest.raises(UserError, match="the base of w and w overlap"):
        Weights.placed({"w": tensor}, [Placement("w", tensor, 0, (1,))])


def test_a_model_that_moved_is_noticed():
    model = torch.nn.Linear(4, 4, bias=False)
    weights = Weights(dict(model.named_parameters()))
    before = weights.checksum()
    model.half()
    for act in (
        weights.restore,
        lambda: weights.perturb(member()),
        lambda: weights.apply(update()),
    ):
        with pytest.raises(UserError, match="weight has moved in memory"):
            act()
    assert weights.checksum() == before


@pytest.mark.parametrize(
    "change",
    [
        {"subspace": 2},
        {"subspace": -1},
        {"subspaces": 0},
        {"seed": 2**64},
        {"seed": 1.5},
        {"partition_seed": -1},
        {"scale": math.nan},
        {"scale": 1e39},
    ],
)
def test_an_impossible_member_is_refused_and_the_next_is_right(change):
    live = torch.zeros(800)
    weights = Weights({"w": live})
    weights.perturb(member(subspace=1, subspaces=2))
    with pytest.raises(UserError, match=f"{next(iter(change))} is"):
        weights.perturb(dataclasses.replace(member(subspaces=2), **change))
    weights.perturb(member(subspaces=2))
    assert_same_bits(live, weights.member_tensor("w", member(subspaces=2)))


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (update(size=math.inf), "coefficient is"),
        (update(rounding="up"), "rounding 'up'"),
        (dataclasses.replace(update(), subspaces=2), "subspace is 2"),
        (member(), "expected a copes.Update, not Member"),
    ],
)
def test_an_impossible_update_is_refused_before_the_base_changes(wrong, message):
    weights = Weights({"w": torch.zeros(800)})
    with pytest.raises(UserError, match=message):
        weights.apply(wrong)
    assert not weights.base["w"].any()


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        ([], "lacks w"),
        ([("v", torch.zeros(4))], "v is not among"),
        ([("w", torch.zeros(1))], r"w is float32 \(1,\) but trains as float32 \(4,\)"),
        ([("w", torch.zeros(4).half())], "w is float16"),
    ],
)
def test_a_base_of_another_model_is_refused(pairs, message):
    with pytest.raises(UserError, match=message):
        Weights({"w": torch.zeros(4)}).load_base(pairs)
