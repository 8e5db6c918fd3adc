"""Ways to watch a sandbox from outside, and to drive one from another process."""

import ctypes
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import psutil
import pytest

from copes.tools.sandbox import client

ROOT = Path(__file__).resolve().parents[2]
LANDLOCK, CLOSE_RANGE = 444, 436  # An old libseccomp lacks these names.


def start_client(script, prefix=(), **options):
    script = "from copes.tools import PythonSandbox\n" + textwrap.dedent(script)
    return subprocess.Popen(
        [*prefix, sys.executable, "-c", script],
        cwd=ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def wait_until(condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.01)
    return value


def descendants(pid=None):
    return set(psutil.Process(pid).children(recursive=True))


def is_gone(process):
    """Reaping an orphan is the job of init, which some containers lack."""
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def refusing(*calls):
    """Return code after which the kernel says that the system calls do not exist."""
    return textwrap.dedent(f"""
        import ctypes, errno
        library = ctypes.CDLL("libseccomp.so.2")
        library.seccomp_init.restype = ctypes.c_void_p
        context = ctypes.c_void_p(library.seccomp_init(0x7FFF0000))
        for call in {calls}:
            assert library.seccomp_rule_add(context, 0x50000 | errno.ENOSYS, call, 0) == 0
        assert library.seccomp_load(context) == 0
    """)


def call_number(name):
    return ctypes.CDLL("libseccomp.so.2").seccomp_syscall_resolve_name(name.encode())


def start_servers_with(code, monkeypatch):
    monkeypatch.setattr(client, "_BOOT", f"{code}\n{client._BOOT}")


def need_namespaces():
    if subprocess.run(["env", "unshare", "-Urm", "true"], capture_output=True).returncode:
        pytest.skip("this machine allows no user namespaces")
