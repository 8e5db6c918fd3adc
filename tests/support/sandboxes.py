"""Ways to watch a sandbox from outside, and to drive one from another process."""

import subprocess
import sys
import textwrap
import time
from pathlib import Path

import psutil

ROOT = Path(__file__).resolve().parents[2]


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
