"""A replica's ranks keep one base between them. Here threads stand for the ranks."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
import torch

from copes import CopesError, UserError, Weights
from copes.kernels.placement import whole
from copes.weights import shared_base
from copes.weights.checkpoint import Checkpoint
from copes.weights.shared_base import Ranks, share_base
from copes.weights.trained import read_base, trained_layout
from tests.support.kernels import assert_same_bits, device_fixture, update

device = device_fixture()


def on_two_ranks(work):
    barrier, values = threading.Barrier(2, timeout=60), [None, None]

    def run(rank):
        def gather(value):
            values[rank] = value
            barrier.wait()
            gathered = list(values)
            barrier.wait()
            return gathered

        return work(Ranks(rank, gather))

    with ThreadPoolExecutor(2) as threads:
        return [threads.submit(run, rank) for rank in range(2)]


@pytest.fixture
def model(tiny_model):
    checkpoint = Checkpoint.open(tiny_model())
    return checkpoint, trained_layout(checkpoint, dtype="bfloat16")


def test_one_ranks_update_is_the_others_base(model, device):
    first, second = (each.result() for each in on_two_ranks(lambda r: share_base(*model, r)))
    alone = Weights(read_base(*model))
    name = model[1][-1].name
    live = [torch.empty_like(first[name], device=device) for _ in range(2)]
    updating = Weights.placed(first, [whole(name, live[0])])
    following = Weights.placed(second, [whole(name, live[1])])
    assert following.checksum() == alone.checksum()
    assert updating.apply(update()) == pytest.approx(alone.apply(update()))
    following.restore()
    assert following.checksum() == alone.checksum()
    assert_same_bits(live[1], alone.base[name])


def test_no_rank_shares_if_one_finds_another_file(model, monkeypatch):
    monkeypatch.setattr(shared_base, "_identity", lambda _: threading.get_ident())
    assert [each.result() for each in on_two_ranks(lambda r: share_base(*model, r))] == [None] * 2


def test_the_first_ranks_error_reaches_every_rank(model):
    checkpoint, layout = model
    wrong = (replace(layout[0], name="absent"),)
    for rank in on_two_ranks(lambda ranks: share_base(checkpoint, wrong, ranks)):
        with pytest.raises(UserError, match="has no absent"):
            rank.result()
    for rank in on_two_ranks(lambda ranks: ranks.first_does(lambda: 1 / 0)):
        with pytest.raises(CopesError, match="division by zero"):
            rank.result()
