"""What follows when a user's reward, tool, environment or agent raises or overruns.

The episode is tried again. If it keeps failing while the same code works on others, it has caused
its failure and is forfeited. An outage is never a bad answer, and at last leaves it unscored.
"""

import logging
import math
import re
import socket
import threading
import traceback
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from pydantic import Field

from copes.errors import CopesError, Fault, RemoteTraceback
from copes.utils.settings import Settings

# Seconds before each further try. Several tries are left after a service was down for a minute,
# since one that has come back may still fail now and then.
PAUSES = (0.1, 0.5, 2.0, 6.0, 15.0, 20.0, 20.0, 20.0, 20.0, 20.0)
# For code that has never worked, and for a fault that waiting has already failed to cure.
QUICK_RETRIES = 2
QUICK_PAUSE = 0.05
# Code that has never worked stops the run once it has cost this many episodes.
MAX_LOST_TO_BROKEN_CODE = 8
# For the first episode that is forfeited at a line of code. Their pauses come to nine seconds.
RETRIES_TO_FORFEIT = 4
QUOTED_CHARACTERS = 300

_OUTAGE_NAME = re.compile(r"Connect(ion|or)?(Error|Timeout|Closed)|RateLimit")
_OUTAGE_STATUSES = (401, 429, 502, 503, 504)
_STATUS_ATTRIBUTES = ("status", "status_code")

log = logging.getLogger(__name__)


class FailureSettings(Settings):
    retries: int = Field(len(PAUSES), ge=0)
    """An episode in which your code raised or overran is tried again this many times. The pauses
    grow, to two minutes in all by default."""
    max_share: float = Field(0.25, ge=0, le=1)
    """The share of the episodes of a step, a validation or an evaluation that an outage may leave
    unscored after those tries. Any more stop the run. At 0, so does an answer on which your code
    keeps failing."""

    def pauses(self) -> list[float]:
        """Return the seconds before each further try."""
        return [PAUSES[min(number, len(PAUSES) - 1)] for number in range(self.retries)]


class GivenUp(Enum):
    FORFEITED = auto()
    """The episode causes its failure, and counts as the worst outcome."""
    UNSCORED = auto()
    POSTPONED = auto()
    """No episode had scored yet, so it gets its tries again once the others have ended."""


@dataclass
class Tries:
    """One episode's failed tries."""

    total: int = 0
    retries: int = 0
    """The further tries that count against `failures.retries`."""
    strikes: int = 0
    """The latest failures in a row after which the same code worked on a control."""
    lacked_control: bool = False
    was_postponed: bool = False
    fault: Fault | None = None

    def after_failure(
        self, error: CopesError, control_worked: bool, settings: FailureSettings
    ) -> float | GivenUp:
        """Return the seconds until the next try, or else how the episode ends.

        Raise `error` if it is not the user's code that failed, or if that code always does.
        """
        if (fault := error.fault) is None or (fault.is_timeout and not fault.code.has_worked):
            raise error
        self.fault, code = fault, fault.code
        self.strikes = self.strikes + 1 if control_worked else 0
        needed = min(_retries_to_forfeit(fault), settings.retries)
        # With two strikes, an outage would have had to let a control through between them.
        if self.retries >= needed and self.strikes >= 2:
            if settings.max_share == 0:
                raise error
            code.caused_faults.add(fault.place)
            message = "an episode counts as the worst outcome, since others score while"
            _warn_once(fault, "forfeited", f"{message} {error}")
            return GivenUp.FORFEITED
        is_unlikely_to_pass = not code.has_worked or fault.place in code.lasting_faults
        limit = QUICK_RETRIES if is_unlikely_to_pass and not control_worked else settings.retries
        if self.retries >= min(limit, settings.retries):
            return self._give_up(error, fault)
        if code.has_worked:
            _warn_once(fault, "tried", f"{_without_advice(error)}; trying again")
        is_quick = is_unlikely_to_pass or (control_worked and fault.place in code.caused_faults)
        pause = QUICK_PAUSE if is_quick else settings.pauses()[self.retries]
        self.retries, self.total = self.retries + 1, self.total + 1
        return pause

    def after_success(self) -> None:
        if self.fault:
            self.fault.code.passing_faults.add(self.fault.place)

    def _give_up(self, error: CopesError, fault: Fault) -> GivenUp:
        code = fault.code
        if not code.has_worked:
            code.lost_episodes += 1
            if code.lost_episodes >= MAX_LOST_TO_BROKEN_CODE:
                raise error
        if self.lacked_control and not self.was_postponed:
            self.was_postponed, self.retries = True, 0
            return GivenUp.POSTPONED
        if code.has_worked:
            code.lasting_faults.add(fault.place)
            _warn_once(fault, "lost", f"an episode is left unscored, since {error}")
        return GivenUp.UNSCORED


def _retries_to_forfeit(fault: Fault) -> float:
    if fault.place in fault.code.passing_faults:
        return math.inf  # Code that fails by chance may do so several times in a row.
    is_known = fault.place in fault.code.caused_faults
    return QUICK_RETRIES if is_known or fault.is_timeout else RETRIES_TO_FORFEIT


def names_an_outage(error: BaseException) -> bool:
    """Return whether an error says that a service is away, whatever other episodes get from it."""
    seen: list[BaseException] = []
    cause: BaseException | None = error.__cause__
    while cause is not None and cause not in seen:
        seen.append(cause)
        # HTTP clients share no base class, but they agree on these words and attributes.
        holders = cause, getattr(cause, "response", None)
        statuses = (getattr(each, key, None) for each in holders for key in _STATUS_ATTRIBUTES)
        if (
            isinstance(cause, socket.gaierror)
            or any(_OUTAGE_NAME.search(kind.__name__) for kind in type(cause).__mro__)
            or any(isinstance(status, int) and status in _OUTAGE_STATUSES for status in statuses)
        ):
            return True
        cause = cause.__cause__ or cause.__context__
    return False


def with_output(error: CopesError, outputs: Sequence[str]) -> CopesError:
    """Return the error with the end of the model's last turn, which may have caused it."""
    if not outputs or repr(outputs[-1]) in str(error):
        return error
    return error.reworded(f"{error} (the model wrote {outputs[-1][-QUOTED_CHARACTERS:]!r})")


def warn_of_close(error: CopesError) -> None:
    if error.fault is None:
        raise error
    _warn_once(error.fault, "closed", f"{_without_advice(error)}; its episode still counts")


def _warn_once(fault: Fault, outcome: str, message: str) -> None:
    if (fault.place, outcome) not in fault.code.reported:
        fault.code.reported.add((fault.place, outcome))
        log.warning("%s", message)


def _without_advice(error: CopesError) -> str:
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
