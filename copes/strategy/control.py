"""The rules of `sigma = "auto"` and `alpha = "auto"`: pure functions of what a ledger holds.

Sizes are in units: the sigma at which a member moves the model's log-odds by 1.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from copes.strategy.records import Update
from copes.strategy.settings import StrategySettings

# Beyond this, members begin to miscopy and to break the format.
SIGMA = 0.75
# Sigma rises below the first share of informative problems, and falls above the second.
FEWEST_INFORMATIVE, MOST_INFORMATIVE = 0.4, 0.95
SIGMA_STEP = 1.1
LOWEST_FACTOR, HIGHEST_FACTOR = 0.75, 2.0

# Each informative episode adds this much to the random walk, in quadrature.
WALK_AN_EPISODE = 0.0034
# However many episodes a step has, it stays well within what its members tried.
LARGEST_STEP_IN_SIGMAS = 0.2
# At this distance from the base, alpha has halved.
WALK_BUDGET = 0.7


@dataclass(frozen=True)
class StepSizes:
    """What one step used, before any schedule, and what it found."""

    sigma: float
    alpha: float
    informative: float
    """The share of its problems on which members differed."""


def next_sigma(first: float, last: StepSizes | None) -> float:
    """Return a sigma near `first` at which members differ on most problems, but not on all."""
    if last is None:
        return first
    sigma = last.sigma
    if last.informative < FEWEST_INFORMATIVE:
        sigma *= SIGMA_STEP
    elif last.informative > MOST_INFORMATIVE:
        sigma /= SIGMA_STEP
    return min(max(sigma, LOWEST_FACTOR * first), HIGHEST_FACTOR * first)


def next_alpha(settings: StrategySettings, first: float, episodes: int, walked: float) -> float:
    """Return the alpha of a step with this many informative `episodes`.

    `first` is the run's first sigma, and `walked` its distance from the base so far.
    """
    unit = first / SIGMA
    step = min(unit * WALK_AN_EPISODE * math.sqrt(episodes), LARGEST_STEP_IN_SIGMAS * first)
    spent = walked / (WALK_BUDGET * unit)
    return step / (1 + spent * spent) * math.sqrt(settings.population / settings.subspaces)


def distance(updates: Iterable[Update | None]) -> float:
    """Return the root mean square by which these updates are expected to move a trained weight."""
    squares = (
        direction.coefficient * direction.coefficient / update.subspaces
        for update in filter(None, updates)
        for direction in update.directions
    )
    return math.sqrt(math.fsum(squares))
