"""Starts, watches and ends a Python process that must not outlive this one."""

import fcntl
import os
import signal
import socket
import subprocess
import sys
import tempfile
import weakref
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress

_TAIL_BYTES = 1 << 16
_EXIT_SECONDS = 60


class ChildProcess:
    """Runs `code` in a session of its own, where the terminal's Ctrl-C does not reach it.

    The two talk over `channel`, whose other end is the child's `sys.argv[1]`, before `arguments`.
    When this process ends, however it does, the kernel kills the child's whole group. A child with
    `cleanup_seconds` is spared that: it must end by itself once the channel closes, and is given
    that long. `afterwards` is called when the child is gone.
    """

    def __init__(
        self,
        code: str,
        *arguments: str,
        env: Mapping[str, str],
        options: Sequence[str] = (),
        cwd: str | None = None,
        channel_type: socket.SocketKind = socket.SOCK_STREAM,
        show_output: bool = False,
        cleanup_seconds: float = 0,
        afterwards: Callable[[], object] = lambda: None,
    ) -> None:
        with ExitStack() as ours, ExitStack() as theirs:
            ours.callback(afterwards)
            # It stays open after the child has ended, for its last words.
            self._log = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._log.close)
            self.channel, far_end = socket.socketpair(type=channel_type)
            ours.enter_context(self.channel).setblocking(True)
            theirs.enter_context(far_end).setblocking(True)
            watched, lifeline = os.pipe()
            ours.callback(os.close, lifeline)
            theirs.callback(os.close, watched)
            self._process = subprocess.Popen(
                [sys.executable, *options, "-c", code, str(far_end.fileno()), *arguments],
                stdin=subprocess.DEVNULL,
                stdout=2 if show_output else self._log,
                stderr=subprocess.STDOUT,
                pass_fds=[far_end.fileno()] + ([] if cleanup_seconds else [watched]),
                cwd=cwd,
                env=env,
                start_new_session=True,
            )
            ours.callback(_kill_group, self._process)
            ours.callback(_hang_up, self.channel, self._process, cleanup_seconds)
            if not cleanup_seconds:
                _kill_when_closed(watched, self._process.pid)
            self._end = weakref.finalize(self, _release, os.getpid(), ours.pop_all())

    @property
    def stopped(self) -> bool:
        return not self._end.alive

    @property
    def status(self) -> int | None:
        """The exit status, a signal's number negated, or None while it runs."""
        return self._process.poll()

    def send_signal(self, number: int) -> None:
        self._process.send_signal(number)

    def stop(self, grace: float = 0) -> None:
        """Close the channel, wait up to `grace` seconds, and kill whatever is left."""
        try:
            if grace:
                _hang_up(self.channel, self._process, grace)
        finally:
            self._end()

    def output(self) -> str:
        """Return the end of what it printed, unless that was shown."""
        # pread leaves alone the position at which the child writes.
        start = max(0, os.fstat(self._log.fileno()).st_size - _TAIL_BYTES)
        return os.pread(self._log.fileno(), _TAIL_BYTES, start).decode(errors="replace")

    def fate(self) -> str:
        """Stop a child that has closed its channel, and say how it ended."""
        self.stop(_EXIT_SECONDS)
        if (status := self._process.wait()) < 0:
            return f"died ({signal.strsignal(-status)})"
        last = self.output().strip().rpartition("\n")[2]
        return f"ended with status {status}" + (f" ({last:.400})" if last else "")


def main_of(module: str) -> str:
    """Return code that calls the module's `main` with the channel's descriptor and the arguments.

    It imports from where this process does.
    """
    return (
        f"import os, sys; sys.path[:] = {list(map(str, sys.path))!a}; "
        # A grandchild that kept the channel open would hide the child's death.
        "channel = int(sys.argv[1]); os.set_inheritable(channel, False); "
        f"from {module} import main; main(channel, *sys.argv[2:])"
    )


def _kill_when_closed(pipe: int, group: int) -> None:
    """Have the kernel kill `group` once the pipe's writer is gone.

    A thread that watched the pipe could not act while native code hangs, and PR_SET_PDEATHSIG
    fires already when the thread that started the child ends.
    """
    if sys.platform == "linux":
        fcntl.fcntl(pipe, fcntl.F_SETOWN, -group)
        fcntl.fcntl(pipe, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(pipe, fcntl.F_SETFL, os.O_ASYNC)


def _release(owner: int, resources: ExitStack) -> None:
    if os.getpid() == owner:  # A fork that exits must leave its parent's child alone.
        resources.close()


def _hang_up(channel: socket.socket, process: subprocess.Popen[bytes], seconds: float) -> None:
    with suppress(OSError):
        channel.shutdown(socket.SHUT_RDWR)  # Unlike close, it holds though a fork has a copy.
    with suppress(subprocess.TimeoutExpired):
        process.wait(seconds)


def _kill_group(process: subprocess.Popen[bytes]) -> None:
    with suppress(ProcessLookupError, PermissionError):  # macOS refuses a group of zombies.
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()
