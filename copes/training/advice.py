"""The usual ways in which a run wastes its GPU-hours, each named with its fix."""

import logging
import math
from collections.abc import Sequence
from itertools import pairwise
from statistics import fmean

from copes.config.plan import RunPlan
from copes.config.schema import Config
from copes.data.example import WHOLE_ROWS
from copes.envs.protocol import Stop
from copes.rollouts.scheduler import LOOP_FIX, MIN_LOOPING_TOKENS
from copes.runs.storage import Record
from copes.runs.verdict import Gain, against_the_base
from copes.strategy.shaping import all_equal

STEPS_BETWEEN_REPEATS = 8
MIN_STEPS_TO_JUDGE = 32
MAX_SHARE_WITHOUT_MODEL = 0.1
MIN_UPDATE_KEPT = 0.5
# A batch may just be hard: the gap has to be this many standard errors of a batch's mean.
STANDARD_ERRORS = 2.5
MIN_RELATIVE_GAP = 0.2
# A rise of this many standard errors has a chance of one in twenty in a run that has stalled.
SIGN_OF_PROGRESS = 1.64

# An estimate for one long sequence of a 4B model on a 24 GB card.
LONE_TOKENS_PER_SECOND = 35

EXAMPLES_FIX = ". If you have some good outputs, name their column as data.target in a new run"

_CUT_OFF_FIXES = {
    Stop.TOKEN_LIMIT: "raise agent.max_tokens, or ask for shorter answers",
    Stop.CONTEXT_LIMIT: "raise context_length, or shorten the prompt and the tools' output",
    Stop.LOOP: "bound an agent's retries, or lower strategy.sigma if the base model does not loop",
    Stop.TOOL_LIMIT: "raise agent.call_limits",
    Stop.INVALID_CALLS: "check agent.dialect against an episode from --dry-run",
}

log = logging.getLogger(__name__)


class Diagnostics:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._last_warned_at: dict[str, int] = {}

    def review(self, rows: Sequence[Record]) -> None:
        step = rows[-1]["step"]
        checks = (
            without_model,
            no_signal,
            equal_rewards,
            cut_off,
            lost_to_rounding,
            below_the_base,
            no_progress,
        )
        for check in checks:
            is_fresh = (
                step - self._last_warned_at.get(check.__name__, -math.inf) >= STEPS_BETWEEN_REPEATS
            )
            if step and is_fresh and (warning := check(rows, self._config)):
                log.warning("step %d: %s", step, warning)
                self._last_warned_at[check.__name__] = step


def looping_risk(plan: RunPlan) -> str | None:
    """Return what one episode that repeats itself may cost a run of dense members, if much."""
    config = plan.config
    most = min(plan.engine.context_length, config.agent.max_tokens or plan.engine.context_length)
    if not plan.engine.writes_members or config.speed.cut_loops or most < MIN_LOOPING_TOKENS:
        return None
    return (
        f"an episode that repeats itself may write {most:,} tokens, which takes an estimated "
        f"{most / LONE_TOKENS_PER_SECOND / 60:.0f} minutes on a GPU, while every other member "
        f"waits: {LOOP_FIX}"
    )


def without_model(rows: Sequence[Record], config: Config) -> str | None:
    row = rows[-1]
    if (count := row.get("without_model", 0)) <= MAX_SHARE_WITHOUT_MODEL * row.get("episodes", 0):
        return None
    return (
        f"{count:,} of {row['episodes']:,} episodes never called the model, so members are not "
        "scored on their own text: turn off the framework's cache, as with dspy.LM(cache=False), "
        "and check that it uses the episode's client"
    )


def no_signal(rows: Sequence[Record], config: Config) -> str | None:
    recent = rows[-2:]
    if any(row.get("score_mean") != 0 for row in recent):
        return None
    if config.task == "custom" and any(row["reward_min"] != row["reward_max"] for row in recent):
        return None  # A reward of the user's may well average 0.
    credit = "" if config.reading == WHOLE_ROWS else ", or set agent.partial_credit = 0.2"
    ignored = config.agent.tools and not any(row["tool_use"] for row in recent)
    return (
        "no episode has scored in two steps"
        + (", and none called a tool" if ignored else "")
        + ": "
        "look at one with --dry-run, and add worked examples of the format to the prompt"
        + ("" if config.agent.partial_credit else credit)
        + ("" if config.data.target else EXAMPLES_FIX)
    )


def equal_rewards(rows: Sequence[Record], config: Config) -> str | None:
    row = rows[-1]
    if not all_equal([row["reward_min"], row["reward_max"]]):
        return None
    more = "grpo.temperature" if config.method == "grpo" else "batch_size or strategy.sigma"
    more = "batch_size or feedback.temperature" if config.feedback.enabled else more
    return (
        f"all rewards were equal ({row['reward_max']:.3g}), so nothing was learned: if this keeps "
        f"happening, raise {more}, use problems that the model sometimes solves, "
        "or give partial credit"
    )


def cut_off(rows: Sequence[Record], config: Config) -> str | None:
    stops = rows[-1].get("stops") or {}
    total = sum(stops.values())
    if not total or (share := 1 - stops[Stop.FINISHED] / total) <= 0.5:
        return None
    reason = max(_CUT_OFF_FIXES, key=lambda stop: stops[stop])
    return f"{share:.0%} of episodes were cut off, most by {reason}: {_CUT_OFF_FIXES[reason]}"


def lost_to_rounding(rows: Sequence[Record], config: Config) -> str | None:
    kept = rows[-1].get("update_kept", 1)
    if kept >= MIN_UPDATE_KEPT or config.strategy.rounding == "stochastic":
        return None
    return (
        f"{1 - kept:.0%} of the update was lost to rounding: set strategy.rounding=stochastic "
        "or dtype=float32, or raise strategy.alpha"
    )


def below_the_base(rows: Sequence[Record], config: Config) -> str | None:
    row = rows[-1]
    base = next((old["validation"] for old in reversed(rows[:-1]) if "validation" in old), None)
    # Sampled episodes score below greedy ones whatever sigma is.
    if base is None or config.method != "es" or config.feedback.enabled:
        return None
    chance = base["reward_std"] * math.sqrt(1 / config.batch_size + 1 / base["episodes"])
    margin = max(STANDARD_ERRORS * chance, MIN_RELATIVE_GAP * abs(base["reward_mean"]), 1e-9)
    if (
        base["reward_mean"] - row["reward_mean"] <= margin
        or row["reward_max"] >= base["reward_mean"]
    ):
        return None
    return (
        f"members scored far below the base ({row['reward_mean']:.3g} against "
        f"{base['reward_mean']:.3g} in validation), so sigma may be too large: halve strategy.sigma"
        + (f", to {row['sigma'] / 2:.2g}" if "sigma" in row else "")
    )


def no_progress(rows: Sequence[Record], config: Config) -> str | None:
    """Say so at each doubling of the steps, if neither validation nor the rewards have risen."""
    step = rows[-1]["step"]
    if step < MIN_STEPS_TO_JUDGE or step.bit_count() != 1:
        return None
    comparison = against_the_base(rows)
    if comparison is None and ("validation" in rows[0] or config.revisits):
        # Revisits favour hard problems, so the training reward can be flat while the model learns.
        return None
    means = [row["reward_mean"] for row in rows if row["step"]]
    # A gain need not be beyond chance to speak against a stall, and two weak signs add up.
    signs = [_reward_rise(means), *([_in_standard_errors(comparison.gain)] if comparison else [])]
    if max(*signs, sum(signs) / math.sqrt(len(signs))) > SIGN_OF_PROGRESS:
        return None
    unmoved = "the training reward has not risen"
    if comparison:
        unmoved += f", nor has validation ({comparison.gain.mean:+.3f})"
    return (
        f"training is not improving anything: {unmoved}. Check in the run's trajectories that "
        "better answers get more reward, or set patience to end such a run"
    )


def _in_standard_errors(gain: Gain) -> float:
    return gain.mean / max((gain.high - gain.low) / 4, 1e-12)


def _reward_rise(means: Sequence[float]) -> float:
    """Return the standard errors by which the later half of the steps is above the run's start.

    That is its first step, eighth or half, since a run may have learned at once or only slowly.
    """
    later = means[len(means) // 2 :]
    # From neighbours' differences, which a trend hardly enters.
    variance = max(fmean((after - before) ** 2 for before, after in pairwise(means)) / 2, 1e-24)
    return max(
        (fmean(later) - fmean(means[:count])) / math.sqrt(variance / count + variance / len(later))
        for count in (1, len(means) // 8, len(means) // 2)
    )
