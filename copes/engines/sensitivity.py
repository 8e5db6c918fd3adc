"""How much noise a model's weights take before its predictions change."""

import math
import statistics
from collections.abc import Sequence

from copes.engines.protocol import Engine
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


def unit_sigma(engine: Engine, texts: Sequence[Sequence[int]], rank: int | None) -> float:
    """Return the sigma at which a member typically moves the log-odds of these tokens by 1."""
    base = [_log_odds(engine, text) for text in texts]
    scale = FIRST_SCALE
    for members in (FIRST_MEMBERS, *[MEMBERS] * MOST_ROUNDS):
        changes = []
        for seed in range(members):
            engine.perturb(Member(0, seed, seed, 0, 1, partition_seed=0, scale=scale, rank=rank))
            pairs = zip(
                base[seed % len(texts)], _log_odds(engine, texts[seed % len(texts)]), strict=True
            )
            changes += [abs(after - before) for before, after in pairs]
        change = statistics.median(each if math.isfinite(each) else math.inf for each in changes)
        jump = MEASURED_CHANGE * NORMAL_MEDIAN / max(change, 1e-12)
        scale *= min(max(jump, 1 / LARGEST_JUMP), LARGEST_JUMP)
        if members == MEMBERS and 0.5 < jump < 2:
            break
    engine.restore()
    return float(f"{scale / MEASURED_CHANGE:.3g}")


def _log_odds(engine: Engine, text: Sequence[int]) -> list[float]:
    logprobs = (min(each, HIGHEST_LOGPROB) for each in engine.logprobs(text))
    return [each - math.log(-math.expm1(each)) for each in logprobs]
