"""Credit at forks: members are scored by how far their logits favoured the tokens that paid.

A reward shows only which side of a choice a member fell on. Its logits show by how much, and so
say more about its noise.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from copes.strategy.shaping import all_equal

# Logits are rounded to this, so that their last bits, which depend on the batch, seldom matter.
LOGIT_UNIT = 0.5


class Fork(NamedTuple):
    """What a member did where the base had several likely tokens."""

    prefix_hash: int
    """A hash of the tokens before it and of the candidates."""
    chosen: int
    """A position among the candidates."""
    logit_margins: Sequence[int]
    """Each candidate's logit minus the first candidate's, in `LOGIT_UNIT`s."""


class ForkedEpisode(NamedTuple):
    """One member's episode."""

    reward: float
    forks: Sequence[Fork]


def fork_credit(episodes: Mapping[int, ForkedEpisode]) -> dict[int, float]:
    """Return the credit of each member, from their episodes on one problem.

    The values of an episode's choices add up to its reward less the mean. Each value is replaced
    by its linear fit on the members' logit margins at that fork.
    """
    visits: defaultdict[int, list[tuple[int, float, Fork]]] = defaultdict(list)
    for member, episode in episodes.items():
        for fork in episode.forks:
            visits[fork.prefix_hash].append((member, episode.reward, fork))
    parts: dict[int, list[float]] = {member: [] for member in episodes}
    for visitors in visits.values():
        members, rewards, forks = zip(*visitors, strict=True)
        if len({fork.chosen for fork in forks}) > 1 and not all_equal(rewards):
            for member, value in zip(members, _fitted_values(rewards, forks), strict=True):
                parts[member].append(value)
    return {member: math.fsum(values) for member, values in parts.items()}


def _fitted_values(rewards: Sequence[float], forks: Sequence[Fork]) -> list[float]:
    advantages = defaultdict(list)
    for advantage, fork in zip(_centred(rewards), forks, strict=True):
        advantages[fork.chosen].append(advantage)
    sums = {choice: math.fsum(each) for choice, each in advantages.items()}
    # As in a policy gradient, a candidate's logit counts by the advantages of those who chose it.
    weighted_margins = _centred(
        [math.fsum(sums[at] * fork.logit_margins[at] for at in sums) for fork in forks]
    )
    values = [sums[fork.chosen] / len(advantages[fork.chosen]) for fork in forks]
    if all_equal(weighted_margins):
        return values
    covariance = math.fsum(
        margin * value for margin, value in zip(weighted_margins, values, strict=True)
    )
    slope = covariance / math.fsum(margin * margin for margin in weighted_margins)
    return [slope * margin for margin in weighted_margins]


def _centred(values: Sequence[float]) -> list[float]:
    mean = math.fsum(values) / len(values)
    return [value - mean for value in values]
