"""What a grading process runs. The kernel bounds its time and its memory."""

import functools
import resource
import signal
from collections.abc import Callable

from copes.errors import first_line

MAX_MEMORY = 2**30
"""The most bytes that a worker may allocate."""


def compare(gold: str, answer: str, seconds: float) -> bool | str:
    """Return whether the two are equivalent, or why that could not be found."""
    equivalent = _prepare()
    # Processor time, so that a busy machine does not change a reward. The signal's default
    # action ends the process even inside one endless multiplication.
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        return bool(equivalent(gold, answer))
    except Exception as error:  # Out of memory, or a text that SymPy cannot work with.
        return f"failed ({type(error).__name__}: {first_line(error):.200})"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


@functools.cache
def _prepare() -> Callable[[str, str], bool]:
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGPROF])
    _, hard = resource.getrlimit(resource.RLIMIT_DATA)
    limit = MAX_MEMORY if hard == resource.RLIM_INFINITY else min(MAX_MEMORY, hard)
    resource.setrlimit(resource.RLIMIT_DATA, (limit, hard))
    from copes.rewards.math.equivalence import equivalent  # Only workers load SymPy.

    # A broken library fails here, in the open. Later it would pass for a model that is never right.
    if not equivalent(r"\frac{\sqrt{8}}{2}x", r"x\sqrt{2}"):
        raise ImportError(
            "latex2sympy2-extended cannot parse LaTeX: reinstall it with its ANTLR runtime"
        )
    return equivalent
