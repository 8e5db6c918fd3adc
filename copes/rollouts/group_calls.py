"""Calls a user's reward on a group until it works, and finds the episodes that break it.

The rules are those of `failures.py`. The control is an episode that the reward has graded.
"""

import threading
from collections import Counter
from collections.abc import Sequence

from copes.errors import CopesError
from copes.rewards.custom import RewardTask
from copes.rewards.forms import Graded
from copes.rewards.protocol import Grade, GraderError
from copes.rollouts.failures import FailureSettings, GivenUp, Tries, names_an_outage, with_output

Outcome = Grade | CopesError
"""A grade, which may be a forfeit, or else the reason why the episode is unscored."""


class Postponed(Exception):
    """No episode had scored yet, so the group gets its tries again once the others have ended."""


class GroupCalls:
    def __init__(
        self, task: RewardTask, failures: FailureSettings, closed: threading.Event
    ) -> None:
        self._task = task
        self._failures = failures
        self._closed = closed
        self._controls: dict[str, tuple[float, Graded]] = {}
        """Each reward's best episode, since a poor answer may not reach the reward's service."""

    def outcomes(
        self, name: str, group: Sequence[Graded], usage: Counter[str], may_postpone: bool
    ) -> list[Outcome]:
        """Return what the reward gives each episode, and count its `retries` in `usage`."""
        tries = Tries(was_postponed=not may_postpone)
        while True:
            try:
                grades = self._call(name, group)
            except GraderError as raised:
                error: CopesError = raised
            else:
                tries.after_success()
                return list(grades)
            control_worked = False
            if self._may_be_caused_by_answer(error) and len(group) == 1:
                error = with_output(error, group[0].outputs)
                tries.lacked_control = name not in self._controls
                control_worked = self._control_works(name)
            elif self._may_be_caused_by_answer(error):
                if lost := self._failing_episodes(name, group, usage):
                    rest = [each for at, each in enumerate(group) if at not in lost]
                    others = iter(self.outcomes(name, rest, usage, False) if rest else ())
                    return [lost.get(at) or next(others) for at in range(len(group))]
                tries.lacked_control = name not in self._controls
            outcome = tries.after_failure(error, control_worked, self._failures)
            if outcome is GivenUp.POSTPONED:
                raise Postponed
            if isinstance(outcome, GivenUp):
                is_forfeit = outcome is GivenUp.FORFEITED
                return [Grade.forfeited(str(error)) if is_forfeit else error] * len(group)
            usage["retries"] += 1
            if self._closed.wait(outcome):
                raise error

    def _call(self, name: str, group: Sequence[Graded]) -> list[Grade]:
        grades = self._task.call(name, group)
        for grade, graded in zip(grades, group, strict=True):
            if name not in self._controls or grade.reward >= self._controls[name][0]:
                self._controls[name] = grade.reward, graded
        return grades

    def _may_be_caused_by_answer(self, error: CopesError) -> bool:
        if (fault := error.fault) is None or (fault.is_timeout and not fault.code.has_worked):
            return False
        # Without a further try, nothing can show that a failure comes back.
        return self._failures.retries > 0 and not names_an_outage(error)

    def _failing_episodes(
        self, name: str, group: Sequence[Graded], usage: Counter[str]
    ) -> dict[int, Outcome]:
        """Return, by position, the outcomes of the episodes on which the reward fails alone too."""
        if name in self._controls and not self._control_works(name):
            return {}  # It is down, or it cannot take a single episode.
        failing = [at for at, each in enumerate(group) if not self._works_on(name, each)]
        if name not in self._controls:
            return {}
        alone = {at: self.outcomes(name, [group[at]], usage, False)[0] for at in failing}
        return {at: it for at, it in alone.items() if isinstance(it, CopesError) or it.forfeit}

    def _control_works(self, name: str) -> bool:
        return name in self._controls and self._works_on(name, self._controls[name][1])

    def _works_on(self, name: str, episode: Graded) -> bool:
        try:
            self._call(name, [episode])
        except GraderError:
            return False
        return True
