"""A Ray node on loopback, in a process that takes all of Ray with it when its owner is gone."""

import contextlib
import ctypes
import json
import os
import shutil
import signal
import sys
import tempfile
from typing import Self

from copes.errors import CopesError
from copes.utils.concurrency import sigterm_as_interrupt
from copes.utils.process import ChildProcess, main_of

PRIVATE = {
    # Despite its name it holds on Linux too: the node's address is loopback, and is not looked up.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
}
# Ray's sockets are in its folder, and a socket's path has to fit in about 100 bytes.
MAX_TEMP_FOLDER_LENGTH = 16
CLEANUP_SECONDS = 120
PR_SET_CHILD_SUBREAPER = 36


class LocalNode:
    def __init__(self, cpus: int, gpus: int | None = None, join: str | None = None) -> None:
        """Start a head node, or `join` one. Without `gpus`, the node has those that Ray finds."""
        paths = os.pathsep.join(map(os.path.abspath, sys.path))  # For Ray's workers.
        self._child = ChildProcess(
            main_of(__name__),
            json.dumps({"cpus": cpus, "gpus": gpus, "join": join}),
            env=os.environ | PRIVATE | {"PYTHONPATH": paths},
            cleanup_seconds=CLEANUP_SECONDS,
        )
        try:
            with self._child.channel.makefile() as replies:
                self.address: str = replies.readline().strip()
        except BaseException:
            self._child.send_signal(signal.SIGTERM)  # While it starts, it does not read.
            self.close()
            raise
        if not self.address:
            raise CopesError(f"Ray does not start on this machine: its node {self._child.fate()}")

    def close(self) -> None:
        """Return once every process of the node has ended."""
        self._child.stop()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _kill_descendants() -> None:
    import psutil  # Ray brings it along.

    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)  # So that no orphan escapes.
    while descendants := psutil.Process().children(recursive=True):
        for process in descendants:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        psutil.wait_procs(descendants, timeout=1)


def main(channel: int, options: str) -> None:
    # A driver that only joins a cluster needs none of this.
    from copes.workers.ray.local_node import HeadlessNode

    is_short = len(tempfile.gettempdir()) <= MAX_TEMP_FOLDER_LENGTH
    with sigterm_as_interrupt(), contextlib.ExitStack() as ending:
        folder = tempfile.mkdtemp(prefix="copes-ray-", dir=None if is_short else "/tmp")
        ending.callback(shutil.rmtree, folder, ignore_errors=True)
        ending.callback(_kill_descendants)
        node = HeadlessNode(**json.loads(options), folder=folder)
        os.write(channel, f"{node.gcs_address}\n".encode())
        os.read(channel, 1)
