"""The choice between the two ways to keep a process from the user's files."""

from copes.tools.sandbox.landlock import Landlock
from copes.tools.sandbox.namespaces import Namespaces


def confine_files(readable: list[str], folder: str) -> Landlock | Namespaces:
    """Return Landlock, or else namespaces built in `folder`. OSError says why there is neither."""
    try:
        return Landlock(readable)
    except OSError as no_landlock:
        try:
            return Namespaces(readable, folder)
        except OSError as error:
            raise OSError(
                f"Landlock ({no_landlock.strerror}; it needs Linux 5.13 or later, with it enabled) "
                f"or user namespaces ({error.strerror}; the host or container must allow them)"
            ) from error
