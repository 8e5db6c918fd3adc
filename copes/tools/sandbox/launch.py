"""The client's handle on a server: starts it with nothing of the user's, and stops it."""

import importlib.util
import json
import os
import signal
import socket
import sys
import sysconfig
import tempfile
from contextlib import suppress
from functools import partial
from pathlib import Path

import copes
from copes.tools.protocol import ToolError
from copes.tools.sandbox import scratch
from copes.tools.sandbox.messages import MAX_PACKET, Greeting, Limits, Setup
from copes.utils.child_process import ChildProcess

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
            self.greeting = Greeting(*json.loads(self.channel.recv(MAX_PACKET)))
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
    """The server does this itself, unless it is killed."""
    with suppress(OSError):
        scratch.remove(folder)


def installed_paths() -> tuple[list[str], list[str]]:
    """Where a program imports from, and what it may read.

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
