"""The life of one fork: confine itself, tell the client so, run the program, exit."""

import os
import resource
import signal
import sys
from contextlib import suppress
from typing import NamedTuple, NoReturn

from copes.tools.sandbox import kernel, libraries, program
from copes.tools.sandbox.files import Landlock, Namespaces
from copes.tools.sandbox.messages import CONFINED, REPEATABLE, Limits
from copes.tools.sandbox.repeatable import is_repeatable
from copes.tools.sandbox.seccomp import Seccomp

_MAX_OPEN_FILES = 64
_WARM_UP_ROUNDS = 16


class ProgramFiles(NamedTuple):
    """The descriptors that the client sends."""

    code: int
    output: int
    reply: int


class Confinement(NamedTuple):
    limits: Limits
    loaded: int
    """Bytes of address space that a fork starts with."""
    files: Landlock | Namespaces | None
    seccomp: Seccomp | None


def run(request: ProgramFiles, scratch: str, confinement: Confinement, server: int) -> NoReturn:
    ok = False
    try:
        os.dup2(request.output, 1)
        os.dup2(request.output, 2)
        code = os.pread(request.code, os.fstat(request.code).st_size, 0).decode(errors="replace")
        _set_up_process(scratch, server)
        reply = _confine(scratch, confinement, request.reply)
        os.write(reply, CONFINED)
        try:
            tree = program.parse(code)
        except SyntaxError:
            os.write(reply, REPEATABLE)
            raise
        if is_repeatable(tree):
            os.write(reply, REPEATABLE)
        else:
            libraries.reseed()
        os.close(reply)  # From here on the program runs, and it must not speak for the server.
        ok = program.execute(tree)
    except BaseException as error:
        program.report(error)
    finally:
        with suppress(BaseException):
            program.flush()
        os._exit(0 if ok else 1)


def warm_up() -> None:
    """Warm up the interpreter in the server, so that forked children start fast."""
    for _ in range(_WARM_UP_ROUNDS):
        tree = program.parse(" import math\nx = math.sqrt(2) ")
        is_repeatable(tree)
        compile(tree, "<rehearsal>", "exec")


def _set_up_process(scratch: str, server: int) -> None:
    signal.set_wakeup_fd(-1)
    os.setsid()
    kernel.die_with_parent()
    if os.getppid() != server:
        raise ChildProcessError("the server has gone")
    os.chdir(scratch)
    os.environ["HOME"] = os.environ["TMPDIR"] = scratch
    sys.path.append(scratch)


def _confine(scratch: str, confinement: Confinement, keep: int) -> int:
    """Closes every descriptor but the standard three and `keep`, whose new number is returned."""
    limits, loaded, files, seccomp = confinement
    # Not up to the limit, which may be a billion: some builds of Python close them one by one.
    highest = max(map(int, os.listdir("/proc/self/fd")))
    if files:
        files.enforce(scratch)
    keep = os.dup2(keep, 3)
    os.closerange(keep + 1, highest + 1)
    for kind, value in (
        (resource.RLIMIT_AS, loaded + limits.memory),
        (resource.RLIMIT_FSIZE, limits.disk),
        (resource.RLIMIT_NOFILE, _MAX_OPEN_FILES),
        (resource.RLIMIT_CORE, 0),
    ):
        with suppress(ValueError):  # The user's own hard limit is lower.
            resource.setrlimit(kind, (value, value))
    if seccomp:
        seccomp.enforce()
    return keep
