"""How much noise a model's weights take before its predictions change."""

import math
import statistics
from collections.abc import Sequence

from copes.rollouts.policy import Policy
from copes.strategy import Member

# The first scale is a guess, and a few members show how far off it is.
FIRST_MEMBERS, MEMBERS = 2, 8
FIRST_SCALE = 0.004
# Above bfloat16's rounding, and small enough that the change is still linear in the scale.
MEASURED_CHANGE = 0.4
MOST_ROUNDS = 5
LARGEST_JUMP = 8.0
# The median size of a standard normal.
NORMAL_MEDIAN = 0.6745
# Nearer to certainty, float32 log-probabilities no longer show the odds.
HIGHEST_LOGPROB = -1e-5


def unit_sigma(policy: Policy, texts: Sequence[Sequence[int]]) -> float:
    """Return the sigma at which a member typically moves the log-odds of these tokens by 1."""
    base = [_log_odds(policy.logprobs(text, None)) for text in texts]
    scale = FIRST_SCALE
    for members in (FIRST_MEMBERS, *[MEMBERS] * MOST_ROUNDS):
        changes = []
        for seed in range(members):
            member = Member(0, seed, seed, 0, 1, 0, scale, policy.member_rank)
            moved = _log_odds(policy.logprobs(texts[seed % len(texts)], member))
            pairs = zip(base[seed % len(texts)], moved, strict=True)
            changes += [abs(after - before) for before, after in pairs]
        change = statistics.median(each if math.isfinite(each) else math.inf for each in changes)
        jump = MEASURED_CHANGE * NORMAL_MEDIAN / max(change, 1e-12)
        scale *= min(max(jump, 1 / LARGEST_JUMP), LARGEST_JUMP)
        if members == MEMBERS and 0.5 < jump < 2:
            break
    return float(f"{scale / MEASURED_CHANGE:.3g}")


def _log_odds(logprobs: Sequence[float]) -> list[float]:
    clamped = (min(each, HIGHEST_LOGPROB) for each in logprobs)
    return [each - math.log(-math.expm1(each)) for each in clamped]
