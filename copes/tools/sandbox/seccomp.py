"""Which system calls a program may make. libseccomp compiles the list for this processor."""

import ctypes
import errno
import fcntl
import mmap
import os
import socket
import struct
import termios
from collections.abc import Iterator

from copes.tools.sandbox.kernel import prctl
from copes.utils.files import memory_file

# Names that a processor lacks are left out by libseccomp. Landlock judges the paths.
_ALLOWED = """
    read readv pread64 preadv write writev pwrite64 lseek close dup dup2 dup3 pipe pipe2
    stat lstat fstat newfstatat statx access faccessat faccessat2 readlink readlinkat
    getdents getdents64 getcwd chdir fchdir umask ftruncate fsync fdatasync
    mkdir mkdirat rmdir unlink unlinkat rename renameat renameat2
    brk mremap munmap mprotect madvise msync mbind
    futex set_robust_list rseq sched_yield sched_getaffinity getcpu exit exit_group
    rt_sigaction rt_sigprocmask rt_sigreturn rt_sigpending rt_sigsuspend rt_sigtimedwait
    sigaltstack restart_syscall alarm setitimer getitimer pause
    clock_gettime clock_getres clock_nanosleep nanosleep gettimeofday time times getrusage
    poll ppoll select pselect6 epoll_create1 epoll_ctl epoll_wait epoll_pwait
    sendto recvfrom getsockname
    getpid gettid getppid getuid geteuid getgid getegid getrlimit getrandom uname sysinfo
"""
_ALLOW, _FAIL_WITH = 0x7FFF0000, 0x00050000
_MASKED_EQUAL = 7
_PR_SET_SECCOMP, _MODE_FILTER = 22, 2
_CLONE_THREAD, _CLONE_FILES = 0x10000, 0x400
_INT = 0xFFFFFFFF
_OWN_PID = 0x7E57C0DE
"""Stands for the process id, which each fork writes into the compiled filter."""


class _Comparison(ctypes.Structure):
    _fields_ = (
        ("argument", ctypes.c_uint),
        ("operator", ctypes.c_int),
        ("mask", ctypes.c_uint64),
        ("value", ctypes.c_uint64),
    )


def _allowed_calls() -> Iterator[tuple[str, list[tuple[int, int, int]]]]:
    """List the allowed system calls, each with its conditions as (argument, mask, value)."""
    for name in _ALLOWED.split():
        yield name, []
    # Threads, and no processes: so one kill ends everything, and the memory limit is a total.
    yield "clone", [(0, _CLONE_THREAD | _CLONE_FILES, _CLONE_THREAD | _CLONE_FILES)]
    for name in ("kill", "tgkill"):
        yield name, [(0, _INT, _OWN_PID)]
    # Shared pages outlive their mapping, and so escape the limits on memory and disk.
    yield "mmap", [(3, mmap.MAP_SHARED, 0)]
    yield "prlimit64", [(0, _INT, 0)]
    # For asyncio. A datagram pair could send to other sockets; a stream pair cannot.
    yield "socketpair", [(0, _INT, socket.AF_UNIX), (1, 0xF, socket.SOCK_STREAM)]
    # Landlock before version 3 lets a file that is opened only to read be truncated.
    for name, flags in (("open", 1), ("openat", 2)):
        yield name, [(flags, os.O_TRUNC, 0)]
        for mode in (os.O_WRONLY, os.O_RDWR):
            yield name, [(flags, os.O_ACCMODE, mode)]
    # Not F_SETOWN, which has the kernel signal another process, nor locks on shared libraries.
    for command in ("DUPFD", "DUPFD_CLOEXEC", "GETFD", "SETFD", "GETFL", "SETFL"):
        yield "fcntl", [(1, _INT, getattr(fcntl, f"F_{command}"))]
    for request in (termios.TCGETS, termios.FIONBIO, termios.FIOCLEX, termios.FIONCLEX):
        yield "ioctl", [(1, _INT, request)]


class Seccomp:
    """Raises OSError where libseccomp is missing or the kernel takes no filters."""

    def __init__(self) -> None:
        try:
            prctl(_PR_SET_SECCOMP, _MODE_FILTER, 0)
        except OSError as error:
            if error.errno != errno.EFAULT:  # A kernel with filters objects to the null pointer.
                raise
        program = _compile(ctypes.CDLL("libseccomp.so.2"))
        self._words = (ctypes.c_uint32 * (len(program) // 4)).from_buffer_copy(program)
        self._pid_places = [place for place, word in enumerate(self._words) if word == _OWN_PID]
        self._header = struct.pack("HP", len(program) // 8, ctypes.addressof(self._words))

    def __str__(self) -> str:
        return "seccomp"

    def enforce(self) -> None:
        for place in self._pid_places:
            self._words[place] = os.getpid()
        prctl(_PR_SET_SECCOMP, _MODE_FILTER, self._header)


def _compile(library: ctypes.CDLL) -> bytes:
    library.seccomp_init.restype = ctypes.c_void_p
    context = ctypes.c_void_p(library.seccomp_init(_FAIL_WITH | errno.EPERM))

    def add(action: int, name: str, conditions: list[tuple[int, int, int]]) -> None:
        number = library.seccomp_syscall_resolve_name(name.encode())
        if number < 0:
            return
        array = (_Comparison * len(conditions))(
            *(_Comparison(place, _MASKED_EQUAL, mask, value) for place, mask, value in conditions)
        )
        if status := library.seccomp_rule_add_array(context, action, number, len(array), array):
            raise OSError(-status, f"libseccomp refuses the rule for {name}")

    for name, conditions in _allowed_calls():
        add(_ALLOW, name, conditions)
    # A filter cannot see clone3's flags. On this error, and no other, libc falls back to clone.
    add(_FAIL_WITH | errno.ENOSYS, "clone3", [])
    with open(memory_file("filter"), "rb") as file:
        if status := library.seccomp_export_bpf(context, file.fileno()):
            raise OSError(-status, "libseccomp cannot compile the filter")
        library.seccomp_release(context)
        file.seek(0)
        return file.read()
