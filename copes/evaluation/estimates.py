"""Pass@k, and means over problems with their confidence intervals."""

import math
from collections.abc import Sequence
from statistics import NormalDist, fmean
from typing import TypedDict

CONFIDENCE = 0.95
_Z = NormalDist().inv_cdf((1 + CONFIDENCE) / 2)


class Estimate(TypedDict):
    mean: float
    low: float
    high: float


def pass_at_k(samples: int, correct: int, k: int) -> float:
    """The chance that k of a problem's samples, drawn without replacement, hold a correct one."""
    draws = math.comb(samples, k)
    return (draws - math.comb(samples - correct, k)) / draws


def largest_k(samples: int) -> int:
    """Half the samples, as in the paper; but up to 16 where there are that many."""
    return min(samples, max(16, samples // 2))


def estimate(values: Sequence[float]) -> Estimate:
    """Of one value for each problem. A problem's samples are not independent evidence."""
    count, mean = len(values), fmean(values)
    variance = fmean([(value - mean) ** 2 for value in values])
    if min(values) < 0 or max(values) > 1:
        reach = _Z * math.sqrt(variance / max(count - 1, 1))
        return Estimate(mean=mean, low=mean - reach, high=mean + reach)
    # Wilson's interval, which unlike the bootstrap has a width when all 30 problems fail. Values
    # between 0 and 1 vary less than coin flips, and so count for more. As in Agresti and Coull's
    # rule, z^2 imagined flips keep a few values that happen to agree from counting too much.
    of_flips = mean * (1 - mean)
    ratio = (count * variance / of_flips + _Z**2) / (count + _Z**2) if of_flips else 1.0
    pull = _Z**2 * ratio / count
    centre = (mean + pull / 2) / (1 + pull)
    reach = math.sqrt(pull * of_flips + pull**2 / 4) / (1 + pull)
    low, high = max(0.0, centre - reach), min(1.0, centre + reach)
    return Estimate(mean=mean, low=min(low, mean), high=max(high, mean))
