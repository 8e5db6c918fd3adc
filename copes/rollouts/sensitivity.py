"""How much noise a model's weights take before its predictions change."""

import math
import statistics
from collections.abc import Sequence

from copes.errors import UserError
from copes.rollouts.policy import Policy
from copes.strategy import Member

# The first scale is a guess, and a few members show how far off it is.
FIRST_MEMBERS, MEMBERS = 2, 8
FIRST_SCALE = 0.004
# Above bfloat16's rounding, and small enough that the change is still linear in the scale.
MEASURED_CHANGE = 0.4
MAX_ROUNDS = 5
MAX_SCALE_FACTOR = 8.0
# The median size of a standard normal.
NORMAL_MEDIAN = 0.6745
# Nearer to certainty, float32 log-probabilities no longer show the odds.
MAX_LOGPROB = -1e-5


def unit_sigma(policy: Policy, texts: Sequence[Sequence[int]]) -> float:
    """Return the sigma at which a member typically moves the log-odds of these tokens by 1."""
    # Where the model is certain of every token, the texts read backwards still have some in doubt.
    uncertain = _uncertain_tokens(policy, texts) or _uncertain_tokens(
        policy, [text[::-1] for text in texts]
    )
    if not uncertain:
        raise UserError(
            "the model is certain of every token it was probed on: give strategy.sigma a number"
        )
    scale = FIRST_SCALE
    for members in (FIRST_MEMBERS, *[MEMBERS] * MAX_ROUNDS):
        changes = []
        for seed in range(members):
            member = Member(0, seed, seed, 0, 1, 0, scale, policy.member_rank)
            text, before = uncertain[seed % len(uncertain)]
            after = policy.logprobs(text, member)
            changes += [abs(_log_odds(after[place]) - odds) for place, odds in before.items()]
        change = statistics.median(each if math.isfinite(each) else math.inf for each in changes)
        jump = MEASURED_CHANGE * NORMAL_MEDIAN / max(change, 1e-12)
        scale *= min(max(jump, 1 / MAX_SCALE_FACTOR), MAX_SCALE_FACTOR)
        if members == MEMBERS and 0.5 < jump < 2:
            break
    return float(f"{scale / MEASURED_CHANGE:.3g}")


def _uncertain_tokens(
    policy: Policy, texts: Sequence[Sequence[int]]
) -> list[tuple[Sequence[int], dict[int, float]]]:
    """Return each text with its tokens' log-odds by position, leaving out those at the clamp.

    A token at the clamp shows no change however far its logit moves, so it would pass for a sign
    that sigma is too small.
    """
    found = []
    for text in texts:
        logprobs = enumerate(policy.logprobs(text, None))
        if odds := {place: _log_odds(each) for place, each in logprobs if each < MAX_LOGPROB}:
            found.append((text, odds))
    return found


def _log_odds(logprob: float) -> float:
    clamped = min(logprob, MAX_LOGPROB)
    return clamped - math.log(-math.expm1(clamped))
