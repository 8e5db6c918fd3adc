"""Schedules for sigma and alpha."""

import math
from typing import Literal

from pydantic import Field

from copes.utils.settings import Settings


class Schedule(Settings):
    """A factor that goes from 1 at step 0 to `final` at step `steps`, and stays there.

    It has a length of its own so that raising a run's `steps` does not rewrite its past.
    """

    kind: Literal["linear", "cosine", "exponential"]
    """The shape of the curve."""
    final: float = Field(gt=0)
    """The factor at the end."""
    steps: int = Field(ge=1)
    """The step at which the factor reaches `final`."""

    def factor(self, step: int) -> float:
        progress = min(step / self.steps, 1.0)
        if self.kind == "exponential":
            return math.pow(self.final, progress)
        if self.kind == "cosine":
            progress = (1 - math.cos(math.pi * progress)) / 2
        return 1 + (self.final - 1) * progress


def scheduled(value: float, schedule: Schedule | None, step: int) -> float:
    return value if schedule is None else value * schedule.factor(step)
