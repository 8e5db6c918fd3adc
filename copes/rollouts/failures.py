"""What follows when a user's reward, tool, environment or agent raises or overruns.

A failure is never a reward of 0. The episode is tried again, and at last left unscored.
"""

import logging
import threading
import traceback
from dataclasses import dataclass
from typing import Any

from pydantic import Field

from copes.errors import CopesError, RemoteTraceback
from copes.utils.settings import Settings
from copes.utils.user_code import Fault

# Seconds before each further try. Several tries are left after a service was down for a minute,
# since one that has come back may still fail now and then.
PAUSES = (0.1, 0.5, 2.0, 6.0, 15.0, 20.0, 20.0, 20.0, 20.0, 20.0)
# For code that has never worked, and for a fault that waiting has already failed to cure.
QUICK_RETRIES = 2
QUICK_PAUSE = 0.05
# Code that has never worked stops the run once it has cost this many episodes.
MAX_LOST_TO_BROKEN_CODE = 8

log = logging.getLogger(__name__)


class FailureSettings(Settings):
    retries: int = Field(len(PAUSES), ge=0)
    """An episode in which your code raised or overran is tried again this many times. The pauses
    grow, to two minutes in all by default."""
    max_share: float = Field(0.25, ge=0, le=1)
    """The share of the episodes of a step, a validation or an evaluation that may still have failed
    after those tries. They are left unscored, and any more stop the run."""


def pause_before_retry(error: CopesError, retries: int, settings: FailureSettings) -> float | None:
    """Return the seconds until an episode's next try, or None if it is to stay unscored.

    Raise `error` if it is not the user's code that failed, or if that code always does.
    """
    if (fault := error.fault) is None or (fault.is_timeout and not fault.code.has_worked):
        raise error
    code = fault.code
    is_hopeless = not code.has_worked or fault.place in code.lasting_faults
    if retries < (min(settings.retries, QUICK_RETRIES) if is_hopeless else settings.retries):
        if code.has_worked:
            _warn_once(fault, "tried", f"{_without_fix(error)}; trying again")
        return QUICK_PAUSE if is_hopeless else PAUSES[min(retries, len(PAUSES) - 1)]
    if code.has_worked:
        code.lasting_faults.add(fault.place)
        _warn_once(fault, "lost", f"an episode is left unscored, since {error}")
    else:
        code.lost_episodes += 1
        if code.lost_episodes >= MAX_LOST_TO_BROKEN_CODE:
            raise error
    return None


def warn_of_close(error: CopesError) -> None:
    if error.fault is None:
        raise error
    _warn_once(error.fault, "closed", f"{_without_fix(error)}; its episode still counts")


def _warn_once(fault: Fault, outcome: str, message: str) -> None:
    if (fault.place, outcome) not in fault.code.reported:
        fault.code.reported.add((fault.place, outcome))
        log.warning("%s", message)


def _without_fix(error: CopesError) -> str:
    return str(error).partition(": fix it")[0]


@dataclass(frozen=True)
class EpisodeFailure:
    """The reason why an episode is unscored. Its traceback is text, so it can cross machines."""

    error: CopesError

    def __reduce__(self) -> tuple[Any, ...]:
        cause = self.error.__cause__
        trace = cause and "in a replica:\n" + "".join(traceback.format_exception(cause)).rstrip()
        return _received, (type(self.error), str(self.error), trace)


def _received(kind: type[CopesError], message: str, trace: str | None) -> EpisodeFailure:
    error = kind(message)
    error.__cause__ = RemoteTraceback(trace) if trace else None
    return EpisodeFailure(error)


class FailureLimit:
    """Counts the failed ones among some `episodes`. Any thread may add to it."""

    def __init__(self, episodes: int, max_share: float) -> None:
        self._episodes = episodes
        self._max_share = max_share
        self._failed = 0
        self._lock = threading.Lock()

    def add(self, failure: EpisodeFailure | None) -> None:
        """Raise the failure, if it is one too many or if no episode is left to score."""
        if failure is None:
            return
        with self._lock:
            self._failed = failed = self._failed + 1
        if failed > self._max_share * self._episodes or failed == self._episodes:
            error = failure.error
            count = f"{failed:,} of {self._episodes:,} episodes failed, beyond failures.max_share"
            raise type(error)(f"{error} ({count})") from error.__cause__
