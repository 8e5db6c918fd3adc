import math

import pytest
import torch

from copes import CoPES, Weights
from copes.errors import UserError
from copes.strategy import control
from copes.strategy.control import StepSizes
from copes.strategy.settings import StrategySettings

SETTINGS = StrategySettings(population=64, subspaces=1, sigma="auto", alpha="auto", rank=1)


def settled(informative):
    last = None
    for _ in range(30):
        last = StepSizes(control.next_sigma(1.0, last), 0, informative)
    return last.sigma


def test_sigma_follows_the_share_of_informative_problems_within_bounds():
    assert [settled(share) for share in (0, 0.7, 1)] == [2, 1, 0.75]


def test_alpha_grows_with_the_signal_and_falls_with_the_distance():
    def alpha(episodes, walked=0.0):
        return control.next_alpha(SETTINGS, control.SIGMA, episodes, walked)

    assert alpha(0) == 0
    assert alpha(64) == pytest.approx(2 * alpha(16))
    assert alpha(64, walked=control.WALK_BUDGET) == pytest.approx(alpha(64) / 2)
    assert alpha(10**9) / math.sqrt(64) == pytest.approx(0.2 * control.SIGMA)


@pytest.mark.parametrize(("rank", "subspaces"), [(None, 1), (None, 4), (1, 1), (2, 4)])
def test_the_distance_is_that_of_the_real_weights(rank, subspaces):
    tensor = torch.zeros(512, 512)
    weights, updates = Weights({"layer.weight": tensor}), []
    strategy = CoPES(16, subspaces, sigma=0.1, alpha=0.3, rank=rank)
    for step in range(4):
        updates.append(strategy.tell(strategy.ask(step), [n % 3 for n in range(16)]))
        weights.apply(updates[-1])
    assert control.distance(updates) == pytest.approx(float(tensor.square().mean().sqrt()), 0.05)


def test_the_bare_strategy_has_no_model_to_measure():
    with pytest.raises(UserError, match=r"auto needs a model.*copes\.train"):
        CoPES(sigma="auto")
