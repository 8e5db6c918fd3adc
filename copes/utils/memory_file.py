"""A file that lies in memory and has no name."""

import ctypes
import os

_CLOSE_ON_EXEC = 1

_libc = ctypes.CDLL(None, use_errno=True)


def memory_file(name: str) -> int:
    """As `os.memfd_create`, which conda's Python lacks for being built against an old libc."""
    descriptor: int = _libc.memfd_create(name.encode(), _CLOSE_ON_EXEC)
    if descriptor < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return descriptor
