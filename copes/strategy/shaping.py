"""Fitness shaping, as pure functions of the rewards."""

import math
from collections import defaultdict
from collections.abc import Sequence

# Rewards closer than this, relative to their size, differ by rounding error alone. It covers a
# few units in the last place of a float32, which is what a reward computed in torch is.
RELATIVE_TOLERANCE = 4e-7
# Sums that cancel, such as 0.1 + 0.2 - 0.3, leave a residue that is not small relative to zero.
ABSOLUTE_TOLERANCE = 1e-14


def _equal(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=RELATIVE_TOLERANCE, abs_tol=ABSOLUTE_TOLERANCE)


def all_equal(rewards: Sequence[float]) -> bool:
    return _equal(min(rewards), max(rewards))


def z_scores(rewards: Sequence[float]) -> list[float]:
    """Standardise by the population deviation. Equal rewards give zeros, not amplified error."""
    if all_equal(rewards):
        return [0.0] * len(rewards)
    # A power of two scales exactly, and keeps the squares of huge rewards finite.
    exponent = math.frexp(max(map(abs, rewards)))[1]
    scaled = [math.ldexp(reward, -exponent) for reward in rewards]
    mean = math.fsum(scaled) / len(scaled)
    centred = [reward - mean for reward in scaled]
    deviation = math.sqrt(math.fsum(value * value for value in centred) / len(centred))
    return [value / deviation for value in centred]


def ranks(rewards: Sequence[float]) -> list[float]:
    """Rank the rewards, from 0 for the worst. Equal rewards share the mean of their ranks."""
    order = sorted(range(len(rewards)), key=rewards.__getitem__)
    result = [0.0] * len(rewards)
    start = 0
    for end in range(1, len(order) + 1):
        if end == len(order) or not _equal(rewards[order[start]], rewards[order[end]]):
            for index in order[start:end]:
                result[index] = (start + end - 1) / 2
            start = end
    return result


def centred_in_groups(rewards: Sequence[float], groups: Sequence[int], ranked: bool) -> list[float]:
    """Return half of each reward's, or rank's, distance from its group's mean. Ties give zeros."""
    places = defaultdict(list)
    for index, group in enumerate(groups):
        places[group].append(index)
    result = [0.0] * len(rewards)
    for indices in places.values():
        values = [rewards[index] for index in indices]
        if not all_equal(values):
            values = ranks(values) if ranked else values
            # Halved, so that the difference of two huge rewards is finite. Z-scores undo it.
            mean = math.fsum(value / (2 * len(values)) for value in values)
            for index, value in zip(indices, values, strict=True):
                result[index] = value / 2 - mean
    return result
