"""What went wrong in a replica, in a form that reaches the driver whatever was raised."""

import traceback
from dataclasses import dataclass
from typing import Self

from copes.errors import CopesError, first_line


class ReplicaError(CopesError):
    """A replica died, hung or broke."""


class RemoteTraceback(Exception):
    """Stands for an exception of another process, as the cause of one here."""


@dataclass(frozen=True)
class Failure:
    message: str
    kind: type[CopesError] = ReplicaError
    trace: str | None = None

    @classmethod
    def of(cls, error: BaseException) -> Self:
        if isinstance(error, CopesError):
            # A user's subclass may not be importable, or may take other arguments.
            kind = next(
                each for each in type(error).__mro__ if each.__module__.startswith("copes.")
            )
            return cls(str(error), kind, _trace(error.__cause__) if error.__cause__ else None)
        return cls(f"{type(error).__name__}: {first_line(error)}", trace=_trace(error))

    def error(self, preface: str = "") -> CopesError:
        error = self.kind(preface + self.message)
        error.__cause__ = RemoteTraceback(self.trace) if self.trace else None
        return error


def _trace(error: BaseException) -> str:
    return "in a replica:\n" + "".join(traceback.format_exception(error)).rstrip()
