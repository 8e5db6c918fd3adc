"""Python processes that must not outlive this one, and functions that run in one of their own."""

import fcntl
import json
import os
import pickle
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import traceback
import weakref
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from typing import Any

import cloudpickle

_TAIL_BYTES = 1 << 16
_EXIT_SECONDS = 60

_ENVIRONMENT = {"PYTHONHASHSEED": "0", "OMP_NUM_THREADS": "1", "PYTHONUNBUFFERED": "1"}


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
            # It stays open after the child has ended, so that an error can quote it.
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


class ProcessEnded(Exception):
    def __init__(self, how: str, status: int | None = None) -> None:
        super().__init__(f"its process {how}")
        self.status = status


class ProcessRaised(Exception):
    """The message is the last line of the function's traceback, and a note has the rest."""


class FunctionProcess:
    """Starts on the first call, and again after it has died. Calls take turns.

    Values come back as JSON, since a pickle would let code in the process run code in this one.
    The order of a set is the same in every such process.
    """

    def __init__(
        self, function: Callable[..., Any], timeout: float | None = None, quiet: bool = False
    ) -> None:
        """What the function prints goes to standard error, unless it is to be `quiet`."""
        self._function = function
        self._timeout = timeout
        self._quiet = quiet
        self._turn = threading.Lock()
        self._is_closed = False
        self._child: ChildProcess | None = None

    def __call__(self, *arguments: Any) -> Any:
        with self._turn:
            request = cloudpickle.dumps(arguments)
            if self._child is None or self._child.status is not None:
                request = cloudpickle.dumps(self._function) + request
                self._child = self._start()
            try:
                reply = json.loads(self._exchange(self._child, request))
            except BaseException:
                self._child.stop()  # A reply that came later would be taken for the next call's.
                raise
        if "traceback" in reply:
            error = ProcessRaised(reply["error"])
            error.add_note(reply["traceback"])
            raise error
        return reply["value"]

    def close(self) -> None:
        """End the process, and with it the call under way."""
        self._is_closed = True
        if self._child:
            self._child.stop()

    def _start(self) -> ChildProcess:
        if self._child:
            self._child.stop()
        if self._is_closed:
            raise ProcessEnded("was closed")
        child = ChildProcess(
            main_of(__name__), env=os.environ | _ENVIRONMENT, show_output=not self._quiet
        )
        child.channel.settimeout(self._timeout)
        return child

    def _exchange(self, child: ChildProcess, request: bytes) -> bytes:
        if self._is_closed:  # While the child was starting.
            raise ProcessEnded("was closed")
        with suppress(OSError):  # The child's exit status says why.
            try:
                child.channel.sendall(request)
                with child.channel.makefile("rb") as replies:
                    if line := replies.readline():
                        return line
            except TimeoutError:
                raise ProcessEnded(f"gave no reply in {self._timeout:g} s") from None
        raise ProcessEnded(child.fate(), child.status)


def main(channel: int) -> None:
    """Answer calls until the parent goes."""
    with open(channel, "rb") as requests, open(os.dup(channel), "w") as replies:
        function = pickle.load(requests)
        while requests.peek(1):
            arguments = pickle.load(requests)
            try:
                reply = json.dumps({"value": function(*arguments)}, default=_plain)
            except Exception as error:
                gist = f"{type(error).__name__}: {error}"
                reply = json.dumps({"error": gist, "traceback": traceback.format_exc()})
            print(reply, file=replies, flush=True)


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
