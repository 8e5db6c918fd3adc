import math
import random
from dataclasses import replace

import pytest
import torch

from copes import CoPES, Weights
from copes.errors import UserError
from copes.strategy import step_size
from copes.strategy.settings import StrategySettings
from copes.strategy.step_size import DECAYED_SHARE, StepSizes, Walk

SETTINGS = StrategySettings(population=64, subspaces=1, sigma="auto", alpha="auto", rank=1)


def settled(informative):
    last = None
    for _ in range(30):
        last = StepSizes(step_size.next_sigma(1.0, last), 0, informative)
    return last.sigma


def test_sigma_follows_the_share_of_informative_problems_within_bounds():
    assert [settled(share) for share in (0, 0.7, 1)] == [2, 1, 0.75]


def test_alpha_grows_with_the_signal_and_falls_with_the_distance():
    def alpha(episodes, walked=0.0, limit=0.7):
        return step_size.next_alpha(SETTINGS, step_size.SIGMA, episodes, 0, walked, limit)

    assert alpha(0) == 0
    assert alpha(64) == pytest.approx(2 * alpha(16))
    assert alpha(64, walked=0.7) == pytest.approx(alpha(64) / 2)
    assert alpha(64, limit=1.4) == pytest.approx(2 * alpha(64))
    assert alpha(10**9) / math.sqrt(64) == pytest.approx(0.3 * step_size.SIGMA)


def test_a_run_that_finds_its_own_limit_starts_fast_and_ends_at_the_even_pace():
    def alpha(max_distance, earlier):
        settings = SETTINGS.model_copy(update={"max_distance": max_distance})
        return step_size.next_alpha(settings, step_size.SIGMA, 16, earlier, 0.0, 0.7)

    even = alpha(None, 0)
    assert alpha(1.0, 0) == alpha(1.0, 5000) == even
    assert alpha("auto", 0) > 6 * even
    assert alpha("auto", 2984) == pytest.approx(2 * alpha("auto", 14984))
    assert alpha("auto", 10**5) == even


@pytest.mark.parametrize(("rank", "subspaces"), [(None, 1), (None, 4), (1, 1), (2, 4)])
def test_the_distance_is_that_of_the_real_weights(rank, subspaces):
    tensor = torch.zeros(512, 512)
    weights, walk = Weights({"layer.weight": tensor}), Walk()
    strategy = CoPES(16, subspaces, sigma=0.1, alpha=0.3, rank=rank)
    for step in range(4):
        update = strategy.tell(strategy.ask(step), [n % 3 for n in range(16)])
        weights.apply(update)
        walk.add(update)
    assert walk.distance == pytest.approx(float(tensor.square().mean().sqrt()), 0.05)


@pytest.mark.parametrize("keys", [{}, {"rank": 1}, {"rank": 2, "mirrored": True}])
@pytest.mark.parametrize("subspaces", [1, 4])
def test_a_decay_shrinks_every_weights_change_alike(subspaces, keys):
    tensor = torch.zeros(64, 256)
    weights, walk = Weights({"layer.weight": tensor}), Walk()
    strategy = CoPES(16, subspaces, sigma=0.1, alpha=0.3, max_distance=1, **keys)
    for step in range(3):
        update = strategy.tell(strategy.ask(step), [n % 2 + n % 3 * 4 for n in range(16)])
        weights.apply(update)
        walk.add(update)
    assert walk.decay(walk.distance) == ()
    before = tensor.clone()
    weights.apply(replace(update, directions=walk.decay(walk.distance / 2)))
    torch.testing.assert_close(tensor, before * DECAYED_SHARE / 2, atol=1e-5, rtol=0)


def test_decays_do_not_grow_with_the_length_of_a_run():
    strategy, walk, sizes = CoPES(8, 1, sigma=0.1, alpha=0.3), Walk(), []
    for step in range(200):
        update = strategy.tell(strategy.ask(step), range(8))
        decay = walk.decay(0.2)
        walk.add(replace(update, directions=update.directions + decay))
        sizes.append(len(decay))
    assert 0 < max(sizes[100:]) <= max(sizes[:100]) < 8 * 25
    assert walk.distance < 0.25


def runs_rewards(chances, seed):
    draw = random.Random(seed)
    hard = [chance + draw.gauss(0, 0.05) for chance in chances]
    return [[float(draw.random() < chance) for _ in range(64)] for chance in hard]


def limit_of(rewards, max_distance="auto"):
    settings = SETTINGS.model_copy(update={"max_distance": max_distance})
    return step_size.distance_limit(settings, step_size.SIGMA, rewards)


@pytest.mark.parametrize("seed", range(5))
def test_the_limit_grows_with_a_gain_and_hardly_by_chance(seed):
    slow = runs_rewards([0.2 + step / 50 for step in range(30)], seed)
    sudden = runs_rewards([0.1] + [0.9] * 29, seed)
    assert 0.9 < limit_of(slow) <= step_size.HIGHEST_LIMIT
    assert 1 < limit_of(sudden) <= step_size.HIGHEST_LIMIT
    assert limit_of(runs_rewards([0.4] * 30, seed)) < 0.7
    assert limit_of(slow[::-1]) == step_size.FIRST_LIMIT
    assert limit_of(slow, None) == step_size.SOFT_LIMIT
    assert limit_of(slow, 2.0) == 2 * step_size.SIGMA
    rescaled = [[100 * reward - 7 for reward in step] for step in slow]
    assert limit_of(rescaled) == pytest.approx(limit_of(slow))


@pytest.mark.parametrize("rewards", [[], [[0, 1]], [[0, 0]] * 4 + [[1, 1]] * 4])
def test_the_limit_stays_where_nothing_can_be_measured(rewards):
    assert limit_of(rewards) == step_size.FIRST_LIMIT


def test_the_bare_strategy_has_no_model_to_measure():
    with pytest.raises(UserError, match=r"auto needs a model.*copes\.train"):
        CoPES(sigma="auto")
