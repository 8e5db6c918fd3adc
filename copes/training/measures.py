"""Turns rewards and episodes into the keys of metrics.jsonl."""

import resource
import statistics
import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from copes.envs.protocol import Stop
from copes.rollouts.episode import Episode, summed, tally_of

TIME_PARTS = ("generation", "tools", "grading", "learning", "weights")


def reward_measures(rewards: Sequence[float]) -> dict[str, Any]:
    if not rewards:
        return {"reward_mean": None}
    return {
        "reward_mean": statistics.fmean(rewards),
        "reward_std": statistics.pstdev(rewards),
        "reward_min": min(rewards),
        "reward_max": max(rewards),
    }


def episode_measures(episodes: Sequence[Episode]) -> dict[str, Any]:
    costs, stops = tally_of(episodes), Counter(each.stop for each in episodes)
    scored = max(len(episodes) - stops[None], 1)
    judge = {key.removeprefix("judge."): n for key, n in costs.items() if key.startswith("judge.")}
    occasional = {
        "unscored": sum(not each.grade.applies for each in episodes),
        "forfeited": sum(bool(each.grade.forfeit) for each in episodes),
        "failed": stops[None],
        "retries": sum(each.retries for each in episodes),
        "without_model": sum(
            each.stop is Stop.FINISHED and each.tokens.get("generated") == 0 for each in episodes
        ),
        "judge": judge,
    }
    return {
        "episodes": len(episodes),
        "score_mean": sum(each.grade.score for each in episodes) / scored,
        "tool_use": sum(bool(each.calls) for each in episodes) / len(episodes),
        "tool_calls": dict(summed(each.calls for each in episodes)),
        "tool_cache_hits": costs["tool_cache_hits"],
        "invalid_calls": sum(each.invalid_calls for each in episodes),
        "stops": {stop.value: stops[stop] for stop in Stop},
        "tokens": dict(summed(each.tokens for each in episodes)),
        **_metric_measures(episodes),
        **{key: value for key, value in occasional.items() if value},
    }


def _metric_measures(episodes: Sequence[Episode]) -> dict[str, Any]:
    """Return each metric's mean, and the count of its episodes where that is not all of them."""
    sums = summed(each.grade.metrics for each in episodes)
    counts = Counter(name for each in episodes for name in each.grade.metrics)
    partial = {name: count for name, count in counts.items() if count < len(episodes)}
    means = {name: sums[name] / count for name, count in counts.items()}
    return {"metrics": means} | ({"metric_episodes": partial} if partial else {})


def time_split(
    episodes: Sequence[Episode], update_seconds: Mapping[str, float], seconds: float, replicas: int
) -> dict[str, float]:
    """Split a step's seconds into parts. Tools and grading count while the engine waits."""
    costs = tally_of(episodes)
    parts = {
        part: costs[f"time.{part}"] / replicas + update_seconds.get(part, 0) for part in TIME_PARTS
    }
    return parts | {"other": max(seconds - sum(parts.values()), 0)}


def peak_memory_mb() -> int:
    """Resident memory of this process alone."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak // (2**20 if sys.platform == "darwin" else 2**10)
