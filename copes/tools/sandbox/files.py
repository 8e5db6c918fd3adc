"""Keeps a program from the user's files, with Landlock or else with namespaces.

The constants are those of linux/sched.h and linux/mount.h.
"""

import errno
import os
import re
import struct
from contextlib import suppress
from pathlib import Path

from copes.tools.sandbox import kernel
from copes.tools.sandbox.kernel import syscall

_CREATE_RULESET, _ADD_RULE, _RESTRICT_SELF = 444, 445, 446  # The same on x86-64 and aarch64.
_ASK_VERSION = 1
_PATH_BENEATH = 1
_RULE = struct.Struct("=Qi")  # The rights, and a descriptor of the path.

_WRITE_FILE, _READ_FILE, _READ_DIR = 1 << 1, 1 << 2, 1 << 3
_REMOVE_DIR, _REMOVE_FILE, _MAKE_DIR, _MAKE_REG = 1 << 4, 1 << 5, 1 << 7, 1 << 8
_REFER, _TRUNCATE = 1 << 13, 1 << 14
_SCRATCH = (
    _WRITE_FILE | _READ_FILE | _READ_DIR | _REMOVE_DIR | _REMOVE_FILE | _MAKE_DIR | _MAKE_REG
) | (_REFER | _TRUNCATE)
_RIGHTS_IN_VERSION = {1: 13, 2: 14}
"""Later versions have 15 that matter here; seccomp covers what the early ones lack."""

_NEW_MOUNTS, _NEW_USERS = 0x20000, 0x10000000
_READ_ONLY, _REMOUNT, _BIND, _RECURSIVE, _PRIVATE = 1, 1 << 5, 1 << 12, 1 << 14, 1 << 18
_LOCKED = os.ST_NOSUID | os.ST_NODEV | os.ST_NOEXEC if hasattr(os, "ST_NODEV") else 0
"""Flags that a remount must repeat. statvfs and mount give them the same bits."""
_ESCAPE = re.compile(rb"\\([0-7]{3})")


class Landlock:
    """Raises OSError where the kernel has no Landlock."""

    def __init__(self, readable: list[str]) -> None:
        self.version = syscall(_CREATE_RULESET, 0, 0, _ASK_VERSION)
        self._handled = (1 << _RIGHTS_IN_VERSION.get(self.version, 15)) - 1
        self._rules = [self._rule(os.devnull, _READ_FILE | _WRITE_FILE)]
        for path in filter(os.path.exists, readable):
            rights = _READ_FILE | _READ_DIR if os.path.isdir(path) else _READ_FILE
            self._rules.append(self._rule(path, rights))

    def __str__(self) -> str:
        return f"Landlock (version {self.version})"

    def enforce(self, scratch: str) -> None:
        """Confine the calling process for good. It must then close its descriptors."""
        ruleset = syscall(_CREATE_RULESET, struct.pack("Q", self._handled), 8, 0)
        own = self._rule(scratch, _SCRATCH)
        for rule in (*self._rules, own):
            syscall(_ADD_RULE, ruleset, _PATH_BENEATH, rule, 0)
        syscall(_RESTRICT_SELF, ruleset, 0)
        os.close(ruleset)
        os.close(_RULE.unpack(own)[1])

    def _rule(self, path: str, rights: int) -> bytes:
        return _RULE.pack(rights & self._handled, os.open(path, os.O_PATH))


class Namespaces:
    """Raises OSError where this user cannot make a user namespace and mount in it."""

    def __init__(self, readable: list[str], folder: str) -> None:
        self._root = os.path.realpath(os.path.join(folder, "root"))
        os.mkdir(self._root)
        named = [os.path.abspath(path) for path in (os.devnull, *readable) if os.path.exists(path)]
        paths = {*map(Path, named), *(Path(path).resolve() for path in named)}
        self._shown = sorted(str(path) for path in paths if paths.isdisjoint(path.parents))
        self._try(os.path.join(folder, "trial"))

    def __str__(self) -> str:
        return "user and mount namespaces"

    def enforce(self, scratch: str) -> None:
        """Confine the calling process for good. It must then close its descriptors."""
        _enter_namespaces()
        kernel.mount("tmpfs", self._root, 0, "tmpfs")
        for path in self._shown:
            # With the mounts beneath it, such as the GPU driver's libraries in a container.
            kernel.mount(path, self._mount_point(path), _BIND | _RECURSIVE)
        writable = self._mount_point(scratch)
        for point in _mounts_in(self._root):
            with suppress(FileNotFoundError):  # Another mount hides it.
                locked = os.statvfs(point).f_flag & _LOCKED
                kernel.mount("", point, _REMOUNT | _BIND | _READ_ONLY | locked)
        kernel.mount(scratch, writable, _BIND)
        os.chroot(self._root)
        os.chdir(scratch)
        kernel.drop_privileges(kept=0)

    def _mount_point(self, path: str) -> str:
        point = self._root + path
        if os.path.isdir(path):
            os.makedirs(point, exist_ok=True)
        else:
            os.makedirs(os.path.dirname(point), exist_ok=True)
            Path(point).touch()
        return point

    def _try(self, scratch: str) -> None:
        """Try the confinement in a fork, since a host may refuse a step and none can be undone."""
        os.mkdir(scratch)
        if (pid := os.fork()) == 0:
            status = errno.EPERM
            try:
                self.enforce(scratch)
                # In a namespace, root cannot read what is private to another user.
                status = 0 if all(os.access(p, os.R_OK) for p in self._shown) else errno.EACCES
            except OSError as error:
                status = error.errno or status
            finally:
                os._exit(status)
        if status := os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]):
            raise OSError(status, os.strerror(status if status > 0 else errno.EPERM))


def _enter_namespaces() -> None:
    user, group = os.geteuid(), os.getegid()
    kernel.unshare(_NEW_USERS | _NEW_MOUNTS)
    with suppress(FileNotFoundError):  # Not every kernel has this file.
        Path("/proc/self/setgroups").write_text("deny")
    Path("/proc/self/uid_map").write_text(f"{user} {user} 1")
    Path("/proc/self/gid_map").write_text(f"{group} {group} 1")
    kernel.mount("", "/", _RECURSIVE | _PRIVATE)


def _mounts_in(root: str) -> list[str]:
    lines = Path("/proc/self/mountinfo").read_bytes().split(b"\n")[:-1]
    escaped = (line.split(b" ")[4] for line in lines)
    points = (os.fsdecode(_ESCAPE.sub(lambda m: bytes([int(m[1], 8)]), each)) for each in escaped)
    found = [point for point in points if f"{point}/".startswith(f"{root}/")]
    if root not in found:
        raise OSError(errno.ENOTSUP, "the kernel does not list the new mounts")
    return found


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
