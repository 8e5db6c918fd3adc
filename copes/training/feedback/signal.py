"""Turns rewards into each episode's advantage, and into the next step's size and temperature."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from statistics import fmean

from copes.rollouts.episode import Episode, Place, by_problem
from copes.strategy.shaping import all_equal
from copes.training.feedback.tokens import Sample

# The least was tuned on tool routing and word problems, and the rate on a game of 20 turns.
MIN_KL, KL_PER_FURTHER_CHOICE, MAX_KL = 0.3, 0.8, 6.0
# A step with fewer problems is shorter in proportion. On two games, a full one lost reward.
FULL_STEP_PROBLEMS = 32
# The temperature keeps an episode's choices within this range. It was tuned on tool routing.
FEW_CHOICES, MANY_CHOICES = 1.0, 2.0
MIN_TEMPERATURE, MAX_TEMPERATURE, TEMPERATURE_STEP = 0.6, 1.0, 1.2
# The running mean of the reward is over this many steps.
RECENT_STEPS = 4
# Gains are judged over spans of this many steps, and a span without one halves the next steps.
SPAN = 8
MIN_KL_FACTOR = 1 / 16


def pushes_of(episodes: Sequence[Episode], earlier_means: Sequence[float]) -> dict[Place, float]:
    """Return an advantage, in the reward's unit, for the episodes of always-wrong problems.

    Where a reward is only right or wrong, a problem that is always answered wrongly would teach
    nothing, so its episodes count against themselves.
    """
    scored = [each for each in episodes if each.reward is not None]
    rewards = [each.grade.reward for each in scored]
    if len(set(rewards)) != 2:
        return {}
    wrong, usual = min(rewards), _recent_mean(rewards, earlier_means)
    return {
        each.place: (wrong - usual) / math.sqrt(len(group))
        for group in by_problem(scored).values()
        if wrong < usual and all(each.reward == wrong for each in group)
        for each in group
    }


def should_push(episodes: Sequence[Episode], means: Sequence[float], choices: float) -> bool:
    """Return whether always-wrong problems are few and short enough to count against themselves.

    Otherwise, the cheapest way to make them all less likely is to write worse everywhere. On word
    problems, that more than halved the reward.
    """
    rewards = [each.reward for each in episodes if each.reward is not None]
    if not rewards or choices > MANY_CHOICES:
        return False
    return _recent_mean(rewards, means) > (min(rewards) + max(rewards)) / 2


def _recent_mean(rewards: Sequence[float], earlier_means: Sequence[float]) -> float:
    return fmean([*earlier_means[1 - RECENT_STEPS :], fmean(rewards)])


def advantages_of(episodes: Sequence[Episode], pushes: Mapping[Place, float]) -> dict[Place, float]:
    """Return the advantage of each episode that has something to teach.

    It is the reward less its problem's mean, or else its push.
    """
    advantages = dict(pushes)
    for group in by_problem(each for each in episodes if each.reward is not None).values():
        own = {each.place: each.grade.reward for each in group}
        if not all_equal(list(own.values())):
            mean = fmean(own.values())
            advantages |= {place: reward - mean for place, reward in own.items()}
    # The KL divergence sizes the step, so the rewards' unit need not reach float32.
    scale = max(map(abs, advantages.values()), default=0) or 1
    return {place: advantage / scale for place, advantage in advantages.items()}


def choices_per_episode(sample: Sample, temperature: float) -> float:
    """Return how many of an episode's tokens another draw would have changed."""
    return float(sample.choices(temperature).sum()) / sample.share / sample.episodes.shape[1]


def next_temperature(last: Mapping[str, float]) -> float:
    """Return the temperature for the step after one with these measures.

    Short answers need a high one to try anything new, and in long ones it would bury each choice
    among too many others.
    """
    if "temperature" not in last:
        return MIN_TEMPERATURE
    choices = last.get("choices", 0)  # A step whose rewards were all equal read nothing.
    direction = (choices < FEW_CHOICES) - (choices > MANY_CHOICES)
    temperature: float = last["temperature"] * TEMPERATURE_STEP**direction
    return min(max(temperature, MIN_TEMPERATURE), MAX_TEMPERATURE)


def usual_kl(choices: float, problems: int) -> float:
    """Return a step's KL divergence in nats an episode, which grows with an episode's choices."""
    kl = min(KL_PER_FURTHER_CHOICE * (choices - 1), MAX_KL) * min(problems / FULL_STEP_PROBLEMS, 1)
    return max(kl, MIN_KL)


def relative_kl_factor(step: int) -> float:
    """Do as `kl_factor` where a reward only compares episodes, so that its mean shows no gain."""
    return max(min(math.sqrt(2 * SPAN / step), 1.0), MIN_KL_FACTOR)


def kl_factor(means: Sequence[float]) -> float:
    """Return the share of the full KL divergence for the step after those with these mean rewards.

    Once gains stop, a step is mostly noise, and full-sized ones would undo what was learned.
    """
    spans = [means[first : first + SPAN] for first in range(0, len(means) - SPAN + 1, SPAN)]
    if len(spans) < 2:
        return 1.0
    # Differences between neighbouring steps give a variance that a trend hardly inflates.
    error = math.sqrt(fmean((after - before) ** 2 for before, after in pairwise(means)) / 2 / SPAN)
    factor, best = 1.0, fmean(spans[0])
    for mean in map(fmean, spans[1:]):
        if mean > best + error:
            factor, best = min(2 * factor, 1.0), mean
        else:
            factor = max(factor / 2, MIN_KL_FACTOR)
    return factor
