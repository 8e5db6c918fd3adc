"""A stock vLLM server on loopback, started by the command in an export's model card."""

import json
import shlex
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from copes.engines.vllm.engine import _environment

START_SECONDS = 600
# The CPU build would compile for minutes, and claim nearly all memory for its cache.
SMALL = ("--enforce-eager", "--kv-cache-memory-bytes", str(2**29), "--max-model-len", "1024")
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@contextmanager
def serving(export):
    """Yield a function that asks the export for completions, and returns their choices."""
    card = (Path(export) / "README.md").read_text().splitlines()
    ((model, *options),) = (shlex.split(line)[2:] for line in card if line.startswith("vllm serve"))
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    # The `vllm` command itself does not start with the CPU build.
    command = [sys.executable, "-m", "vllm.entrypoints.openai.api_server", "--model", model]
    command += [*options, *SMALL, "--host", "127.0.0.1", "--port", str(port)]

    def complete(**body):
        data = json.dumps({"model": "trained", "temperature": 0} | body).encode()
        url, headers = (
            f"http://127.0.0.1:{port}/v1/completions",
            {"Content-Type": "application/json"},
        )
        with _DIRECT.open(urllib.request.Request(url, data, headers)) as reply:
            return sorted(json.load(reply)["choices"], key=lambda choice: choice["index"])

    with tempfile.TemporaryDirectory() as scratch, open(f"{scratch}/log", "w+") as log:
        environment = _environment(1, debug=False) | {"TMPDIR": scratch}
        del environment["VLLM_ENABLE_V1_MULTIPROCESSING"]
        server = psutil.Popen(command, env=environment, stdout=log, stderr=subprocess.STDOUT)
        try:
            deadline = time.monotonic() + START_SECONDS
            while not _is_up(port):
                assert server.poll() is None and time.monotonic() < deadline, Path(
                    log.name
                ).read_text()
                time.sleep(0.5)
            yield complete
        finally:
            with suppress(psutil.NoSuchProcess):
                family = [server, *server.children(recursive=True)]
                server.terminate()
                for process in psutil.wait_procs(family, timeout=30)[1]:
                    process.kill()


def _is_up(port):
    with suppress(OSError), _DIRECT.open(f"http://127.0.0.1:{port}/health"):
        return True
    return False
