"""The package's errors, and the record of a user's function from which retries are decided."""

from dataclasses import dataclass, field
from typing import Self

from copes.redaction import scrubbed


@dataclass(eq=False)
class CodeRecord:
    """The successes and failures of one of the user's functions in this process."""

    successes: int = 0
    lost_episodes: int = 0
    lasting_faults: set[str] = field(default_factory=set)
    """The `Fault.place` of each fault that outlasted all its tries."""
    passing_faults: set[str] = field(default_factory=set)
    """The places at which a further try has cured a fault."""
    caused_faults: set[str] = field(default_factory=set)
    """The places at which an episode was shown to cause its own fault."""
    reported: set[tuple[str, str]] = field(default_factory=set)

    @property
    def has_worked(self) -> bool:
        return self.successes > 0


@dataclass(frozen=True)
class Fault:
    """One failure of a user's function."""

    code: CodeRecord
    place: str = "timeout"
    """The exception's type and the line that raised it, which identify a fault that recurs."""

    @property
    def is_timeout(self) -> bool:
        return self.place == "timeout"


class CopesError(Exception):
    """Something that the trainer depends on broke. The command line exits with status 1."""

    fault: Fault | None = None
    """Set if a user's own code raised or overran, so that another try may work."""

    def __init__(self, *parts: object) -> None:
        # A message may quote a setting, or a library's error that does.
        super().__init__(*(scrubbed(part) if isinstance(part, str) else part for part in parts))

    def reworded(self, message: str) -> Self:
        """Return the same error with another message."""
        error = type(self)(message)
        error.fault, error.__cause__ = self.fault, self.__cause__
        return error

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), self.args  # A fault means nothing in another process.


class UserError(CopesError, ValueError):
    """A mistake that the user can fix.

    The message is one line that names the cause and the fix. The command line prints it without
    a traceback and exits with status 2.
    """


class RemoteTraceback(Exception):
    """Stands for an exception of another process, as the cause of one here."""


def first_line(error: BaseException) -> str:
    """Return the gist of a library's error, for quoting in a one-line message."""
    lines = str(error).strip().splitlines()
    return lines[0] if lines else type(error).__name__
