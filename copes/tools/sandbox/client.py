"""The sandbox as its callers see it, and the servers that it starts for them."""

import importlib.util
import json
import logging
import os
import re
import signal
import socket
import sys
import sysconfig
import tempfile
import threading
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Self

import copes
from copes.errors import UserError
from copes.tools.protocol import ToolError, ToolResult
from copes.tools.sandbox import kernel, libraries, scratch
from copes.tools.sandbox.files import Namespaces, confine_files
from copes.tools.sandbox.messages import (
    CONFINED,
    MAX_PACKET,
    REPEATABLE,
    Ending,
    Handshake,
    Limits,
    Setup,
)
from copes.tools.sandbox.seccomp import Seccomp
from copes.tools.settings import PythonSettings
from copes.utils.files import memory_file
from copes.utils.process import ChildProcess
from copes.utils.settings import validate

_START_SECONDS = 300
_STOP_SECONDS = 10
_BOOT = (
    "import sys; sys.path.append(sys.argv.pop()); "
    "from copes.tools.sandbox.server import main; sys.path.pop(); main()"
)
_ENVIRONMENT = {
    "LC_ALL": "C.UTF-8",
    "PYTHONUTF8": "1",
    "PYTHONHASHSEED": "0",  # Sets of strings then print the same on every replica.
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "MALLOC_ARENA_MAX": "1",  # An arena for each thread would use up the address space.
    "MPLBACKEND": "agg",
}
_SYSTEM_PATHS = (
    *("/lib", "/lib64", "/usr/lib", "/usr/lib64", "/usr/local/lib", "/etc/ld.so.cache"),
    *("/usr/share/zoneinfo", "/dev/urandom"),
)
_PROMISED_PACKAGES = ("numpy", "scipy", "sympy", "mpmath")

_SERVER_GRACE_SECONDS = 60
_TRIAL_RUNS = 3  # A busy machine may miss a short timeout once.
_UNREPEATABLE_OUTPUT = re.compile(r"0x[0-9a-f]{8}|MemoryError|copes-sandbox-")

log = logging.getLogger(__name__)


class Server(ChildProcess):
    def __init__(self, kind: str, limits: Limits) -> None:
        folder = tempfile.mkdtemp(prefix="copes-sandbox-")
        # Some builds of Python find their own library only by this variable.
        loader = {name: os.environ[name] for name in ("LD_LIBRARY_PATH",) if name in os.environ}
        super().__init__(
            _BOOT,
            json.dumps(Setup(kind, folder, limits, *installed_paths())),
            str(Path(copes.__file__).parents[1]),
            env=_ENVIRONMENT | loader,
            options=["-S", "-P"],
            cwd="/",
            channel_type=socket.SOCK_SEQPACKET,
            cleanup_seconds=_STOP_SECONDS,
            afterwards=partial(_remove, folder),
        )
        try:
            self.channel.settimeout(_START_SECONDS)
            self.handshake = Handshake(*json.loads(self.channel.recv(MAX_PACKET)))
            self.channel.settimeout(None)
        except (ConnectionError, ValueError):
            raise ToolError(f"the Python sandbox did not start: its server {self.fate()}") from None
        except BaseException as error:
            self.send_signal(signal.SIGKILL)
            self.stop()
            if isinstance(error, TimeoutError):
                raise ToolError(f"the Python sandbox did not start in {_START_SECONDS} s") from None
            raise


def _remove(folder: str) -> None:
    """Remove the scratch folder. The server does this itself, unless it is killed."""
    with suppress(OSError):
        scratch.remove(folder)


def installed_paths() -> tuple[list[str], list[str]]:
    """Return the folders that a program imports from, and those that it may read.

    Not all of sys.path, which has the user's project on it, and with it the answers.
    """
    packages = [path for path in sys.path if Path(path).name in ("site-packages", "dist-packages")]
    readable = [*_SYSTEM_PATHS, *packages, sysconfig.get_path("stdlib")]
    readable += [os.path.join(sys.base_exec_prefix, name) for name in {"lib", sys.platlibdir}]
    for name in _PROMISED_PACKAGES:
        spec = importlib.util.find_spec(name)
        if (
            spec
            and spec.origin
            and str((package := Path(spec.origin).parent).parent) not in packages
        ):
            packages.append(str(package.parent))
            readable += [str(package), f"{package}.libs"]
    return packages, readable


def confine_this_process(parent: str) -> None:
    """Put the calling process under the sandbox's rules for good, with a new folder in `parent`.

    Raises:
        OSError: This machine lacks a layer, which the message names.
    """
    if sys.platform != "linux":
        raise OSError("Linux")
    folder = tempfile.mkdtemp(dir=parent)
    files, seccomp = confine_files(installed_paths()[1], folder), Seccomp()
    if not isinstance(files, Namespaces):  # Those drop them, once root is mapped.
        kernel.drop_privileges()
    files.enforce(tempfile.mkdtemp(dir=folder))
    seccomp.enforce()


class PythonSandbox:
    """Runs untrusted programs, from any number of threads. docs/tools.md says what it stops.

    Args:
        timeout: Seconds that a program may run.
        limits: The other keys of the configuration's `python` table: `memory_mb`, `disk_mb`,
            `max_output`, `workers` and `allow_unisolated`.

    Example:
        >>> with PythonSandbox() as sandbox:
        ...     sandbox.run("6 * 7").output
        '42'
    """

    def __init__(self, timeout: float = 10.0, **limits: Any) -> None:
        if sys.platform != "linux":
            raise UserError("the Python sandbox needs Linux: run in a Linux container")
        self._settings = settings = validate(PythonSettings, {"timeout": timeout, **limits})
        self._limits = Limits(settings.timeout, settings.memory_mb << 20, settings.disk_mb << 20)
        workers = settings.workers or min(max(len(os.sched_getaffinity(0)), 4), 16)
        self._slots = threading.Semaphore(workers)
        self._servers: dict[str, Server] = {}
        # A lock each, so that plain programs run on while SciPy loads.
        self._locks = {kind: threading.Lock() for kind in libraries.KINDS}
        self._closed = False
        layers, missing = self._server("standard").handshake
        self.isolation = ", ".join(layers)
        """The kernel's layers that are in force."""
        if missing:
            log.warning(
                "the model's programs are not isolated: this machine lacks %s",
                " and ".join(missing),
            )

    def run(self, code: str) -> ToolResult:
        """Run the Python program `code`, and return its `output` and whether it was `ok`.

        Only a broken sandbox raises, with `ToolError`.
        """
        for _ in range(2):  # A server that was killed from outside is replaced.
            server = self._server(libraries.kind_for(code))
            try:
                with self._slots:
                    return self._run_on(server, code)
            except OSError as error:
                server.stop()
                cause = f"{error}; its server {server.fate()}"
        raise ToolError(f"the Python sandbox failed twice in a row ({cause})")

    def close(self) -> None:
        self._closed = True
        for kind, lock in self._locks.items():
            with lock:
                if server := self._servers.pop(kind, None):
                    server.stop()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _server(self, kind: str) -> Server:
        with self._locks[kind]:
            if self._closed:
                raise ToolError("the Python sandbox is closed")
            if kind not in self._servers or self._servers[kind].stopped:
                server = Server(kind, self._limits)
                try:
                    self._check_isolated(server)
                    self._check_runs(server)
                except BaseException:
                    server.stop()
                    raise
                self._servers[kind] = server
            return self._servers[kind]

    def _check_isolated(self, server: Server) -> None:
        layers, missing = server.handshake
        if missing and not self._settings.allow_unisolated:
            raise UserError(
                f"the model's programs cannot be isolated without {' and '.join(missing)}, "
                f"which leaves only {' and '.join([*layers, 'resource limits'])}: fix that, "
                "or accept the risk with python.allow_unisolated=true"
            )

    def _check_runs(self, server: Server) -> None:
        """Otherwise every call would fail, and the model would be blamed."""
        for _ in range(_TRIAL_RUNS):
            try:
                output = self._run_on(server, "print(1)").output
            except OSError as error:
                output = str(error)
                break
            if output == "1":
                return
        raise ToolError(
            f"the Python sandbox cannot run print(1) ({output or 'it printed nothing'}): "
            "raise the limit in the python table if one is named, or else run copes doctor"
        )

    def _run_on(self, server: Server, code: str) -> ToolResult:
        reply, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with (
            reply,
            theirs,
            open(memory_file("code"), "wb") as source,
            open(memory_file("output"), "rb", buffering=0) as output,
        ):
            source.write(code.encode(errors="replace"))
            source.flush()
            socket.send_fds(
                server.channel, [b"r"], [source.fileno(), output.fileno(), theirs.fileno()]
            )
            theirs.close()
            reply.settimeout(2 * self._limits.seconds + _SERVER_GRACE_SECONDS)
            marks = set()
            while (packet := reply.recv(MAX_PACKET)) in (CONFINED, REPEATABLE):
                marks.add(packet)
            if not packet:
                raise ConnectionError("no reply")
            text = _excerpt(output.fileno(), self._settings.max_output)
        status, breach = Ending(*json.loads(packet))
        if CONFINED not in marks and not breach:
            raise ChildProcessError(f"a program could not be confined: {text or status}")
        if breach or status < 0:
            note = breach or f"The program was killed: {signal.strsignal(-status)}"
            return ToolResult(False, f"{text}\n{note}".lstrip("\n"))
        if status and not text:
            text = f"The program exited with status {status}"
        repeatable = REPEATABLE in marks and not _UNREPEATABLE_OUTPUT.search(text)
        return ToolResult(status == 0, text, repeatable)


def _excerpt(file: int, limit: int) -> str:
    """Keep at most `limit` characters from both ends, since an answer or an error comes last."""
    size, window = os.fstat(file).st_size, 4 * limit + 4
    head = os.pread(file, window, 0).decode(errors="replace")
    if size <= window and len(head.rstrip()) <= limit:
        return head.rstrip()
    tail = os.pread(file, window, max(size - window, 0)).decode(errors="replace").rstrip()
    gap = "\n[... output truncated ...]\n"
    half = (limit - len(gap)) // 2
    return head[:half] + gap + tail[-half:]
