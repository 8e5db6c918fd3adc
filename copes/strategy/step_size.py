"""Computes `sigma = "auto"`, `alpha = "auto"` and the decay, as pure functions of the ledger.

Sizes are multiples of the unit sigma, at which a member moves the model's log-odds by 1. A problem
is informative if members' rewards differ on it. The sizes were set with SmolLM2-135M on word
problems.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean

from copes.strategy.records import Direction, Update
from copes.strategy.settings import StrategySettings

# The first sigma. With a larger one, members begin to miscopy and to break the answer's format.
SIGMA = 0.75
# The first sigma for an adapter whose members act on every token. It was tuned on tool routing's
# validation requests with SmolLM2-135M, and leaves the distance limit where `SIGMA` puts it.
ADAPTER_SIGMA = 0.45
# Sigma rises while members' texts differ on less than the first share of the problems, and falls
# while their rewards differ on more than the second.
MIN_VARIED, MAX_INFORMATIVE = 0.4, 0.95
SIGMA_STEP = 1.1
MIN_SIGMA_FACTOR, MAX_SIGMA_FACTOR = 0.75, 2.0

# A step's norm is this share of the distance limit, times the root of its informative episodes.
STEP_NORM_PER_SQRT_EPISODE = 0.0034 / 0.7
# A short run cannot afford that pace, so early steps use the larger share
# HEAD_START / sqrt(HEAD_START_EPISODES + the informative episodes so far).
HEAD_START, HEAD_START_EPISODES = 1.4, 1000
# The largest step norm, as a multiple of the first sigma, so that a step stays well within the
# region that its members tried.
MAX_STEP_IN_SIGMAS = 0.3
# Without `max_distance`, alpha is halved at this distance from the base.
SOFT_LIMIT = 0.7
# The squared trust radius grows linearly with the reward gain, since the harm that random steps do
# also grows with the squared distance.
INITIAL_RADIUS, RADIUS_SQ_PER_REWARD_GAIN, MAX_RADIUS = 0.5, 1.0, 1.5
MIN_STEPS = 4

# A decay shrinks the distance to this share of the limit, so that decays are rare: each one has to
# make the noise of all earlier steps again.
DECAYED_SHARE = 0.8
# A decay removes any direction below this share of the largest, which bounds their number.
NEGLIGIBLE = 0.02


@dataclass(frozen=True)
class StepSizes:
    """What one step used, before any schedule, and what it found."""

    sigma: float
    alpha: float
    informative: float
    """The share of its problems on which members' rewards differed."""
    varied: float
    """The share on which they wrote different texts, whatever their rewards."""


def next_sigma(first: float, last: StepSizes | None) -> float:
    """Return a sigma near `first` at which members differ on most problems, but not on all."""
    if last is None:
        return first
    sigma = last.sigma
    # With a sparse reward, members may differ widely and all score 0. More noise would not help.
    if last.varied < MIN_VARIED:
        sigma *= SIGMA_STEP
    elif last.informative > MAX_INFORMATIVE:
        sigma /= SIGMA_STEP
    return min(max(sigma, MIN_SIGMA_FACTOR * first), MAX_SIGMA_FACTOR * first)


def next_alpha(
    settings: StrategySettings,
    first: float,
    episodes: int,
    earlier: float,
    distance: float,
    limit: float,
) -> float:
    """Return the alpha of a step with this many informative `episodes`, after `earlier` ones.

    `first` is the run's first sigma, `distance` its distance from the base so far, and `limit` the
    distance at which alpha has halved.
    """
    pace = STEP_NORM_PER_SQRT_EPISODE
    if settings.max_distance == "auto":
        pace = max(pace, HEAD_START / math.sqrt(HEAD_START_EPISODES + earlier + episodes))
    step = min(limit * pace * math.sqrt(episodes), MAX_STEP_IN_SIGMAS * first)
    spent = distance / limit
    return step / (1 + spent * spent) * math.sqrt(settings.population / settings.subspaces)


def distance_limit(
    settings: StrategySettings, first: float, rewards: Sequence[Sequence[float]]
) -> float:
    """Return how far from the base a run may go, whose steps have had these `rewards`."""
    if isinstance(settings.max_distance, float):
        return settings.max_distance * first
    if settings.max_distance is None:
        return first / SIGMA * SOFT_LIMIT
    square = INITIAL_RADIUS**2 + RADIUS_SQ_PER_REWARD_GAIN * proven_gain(rewards)
    return first / SIGMA * min(math.sqrt(square), MAX_RADIUS)


def proven_gain(rewards: Sequence[Sequence[float]]) -> float:
    """Return the rise of the steps' mean reward that chance does not explain, in members' spreads.

    The later half of the steps is set against the first 1, 2, 4 and so on, since a run may have
    learned at once or only slowly.
    """
    if len(rewards) < MIN_STEPS or not (spread := fmean(map(_deviation, rewards))):
        return 0.0
    means, half = list(map(fmean, rewards)), len(rewards) // 2
    # Differences between neighbouring steps give a variance that a trend hardly inflates.
    variance = fmean((after - before) ** 2 for before, after in pairwise(means)) / 2
    gains = (
        fmean(means[-half:])
        - fmean(means[:count])
        - 2 * math.sqrt(variance / half + variance / count)
        for count in (2**power for power in range(half.bit_length()))
    )
    return max(0.0, *gains) / spread


def _deviation(values: Sequence[float]) -> float:
    mean = fmean(values)
    return math.dist(values, [mean] * len(values)) / math.sqrt(len(values))


class Displacement:
    """The weights minus the base, as a coefficient for each seed's noise in its subspace."""

    def __init__(self) -> None:
        self._net: dict[tuple[int, int], float] = {}
        self._square = 0.0

    @property
    def distance(self) -> float:
        """The root mean square by which a trained weight is expected to have moved."""
        return math.sqrt(max(self._square, 0.0))

    def add(self, update: Update) -> None:
        for direction in update.directions:
            key = direction.seed, direction.subspace
            before = self._net.pop(key, 0.0)
            if after := before + direction.coefficient:
                self._net[key] = after
            self._square += (after * after - before * before) / update.subspaces

    def decay(self, limit: float) -> tuple[Direction, ...]:
        """Return the directions that bring the weights back within `limit`, if they are beyond it.

        They hold only if all the updates had the same partition.
        """
        if self.distance <= limit:
            return ()
        share = 1 - DECAYED_SHARE * limit / self.distance
        least = NEGLIGIBLE * max(map(abs, self._net.values()))
        return tuple(
            Direction(*key, -net if abs(net) < least else -share * net)
            for key, net in self._net.items()
        )
