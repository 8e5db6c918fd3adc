"""The system calls that Python has no wrapper for, or not in every build."""

import ctypes
import os
import signal
import struct
import sys

_PR_SET_PDEATHSIG = 1
_PR_SET_NO_NEW_PRIVS = 38
_CAPABILITY_VERSION_3 = 0x20080522
_CAP_DAC_OVERRIDE_AND_READ_SEARCH = 0b110

_libc = ctypes.CDLL(None, use_errno=True)
if sys.platform == "linux":  # Elsewhere, the sandbox must load to say what it needs.
    _syscall, _prctl = _libc.syscall, _libc.prctl


def syscall(number: int, *arguments: int | bytes) -> int:
    return _checked(_syscall(*_words(number, *arguments)))


def prctl(option: int, first: int, second: int | bytes = 0) -> None:
    _checked(_prctl(*_words(option, first, second, 0, 0)))


def unshare(flags: int) -> None:
    _checked(_libc.unshare(flags))


def mount(source: str, target: str, flags: int, kind: str = "") -> None:
    _checked(_libc.mount(*_words(*map(os.fsencode, (source, target, kind)), flags, 0)))


def die_with_parent() -> None:
    prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def drop_privileges(kept: int = _CAP_DAC_OVERRIDE_AND_READ_SEARCH) -> None:
    """Root keeps only its way past file modes, as Python may be installed in another's home."""
    prctl(_PR_SET_NO_NEW_PRIVS, 1)
    header = ctypes.create_string_buffer(struct.pack("Ii", _CAPABILITY_VERSION_3, 0))
    held = (ctypes.c_uint32 * 6)()
    _checked(_libc.capget(header, held))
    kept &= held[0]
    _checked(_libc.capset(header, struct.pack("6I", kept, kept, 0, 0, 0, 0)))


def _words(*values: int | bytes) -> list[ctypes.c_long | bytes]:
    return [ctypes.c_long(value) if isinstance(value, int) else value for value in values]


def _checked(result: int) -> int:
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result
