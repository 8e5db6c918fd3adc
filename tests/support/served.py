"""Stock vLLM servers on loopback, and a proxy that makes one of them misbehave."""

import asyncio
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

import aiohttp
import psutil
from aiohttp import web

from copes.engines.vllm.engine import _environment
from copes.utils.concurrency import shared_loop

START_SECONDS = 600
# The CPU build would compile for minutes, and claim nearly all memory for its cache.
ON_THE_CPU = ("--enforce-eager", "--kv-cache-memory-bytes", str(2**29), "--block-size", "32")
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


class Server:
    """Starts what a `vllm serve` command asks for. Later options replace the command's."""

    def __init__(self, command, *options):
        words, port = shlex.split(command), free_port()
        first = words.index("serve")
        self.url = f"http://127.0.0.1:{port}"
        self._variables = dict(word.split("=") for word in words[: first - 1])
        # The `vllm` command itself does not start with the CPU build.
        self._command = [sys.executable, "-m", "vllm.entrypoints.openai.api_server", "--model"]
        self._command += [*words[first + 1 :], *ON_THE_CPU, *map(str, options)]
        self._command += ["--host", "127.0.0.1", "--port", str(port)]
        self._scratch = tempfile.TemporaryDirectory()
        self._log = Path(self._scratch.name) / "log"
        self.start()

    def start(self):
        # With this environment the model runs in the engine's process, as it does on one GPU.
        environment = _environment(1, debug=False) | {"TMPDIR": self._scratch.name}
        with self._log.open("w") as log:
            self._process = psutil.Popen(
                self._command,
                env=environment | self._variables,
                stdout=log,
                stderr=subprocess.STDOUT,
            )

    def wait(self):
        deadline = time.monotonic() + START_SECONDS
        while True:
            with suppress(OSError), _DIRECT.open(f"{self.url}/health"):
                return self
            is_starting = self._process.poll() is None and time.monotonic() < deadline
            assert is_starting, self._log.read_text()
            time.sleep(0.5)

    def family(self):
        return [self._process, *self._process.children(recursive=True)]

    def kill(self):
        with suppress(psutil.NoSuchProcess):
            for process in (family := self.family()):
                process.kill()
            psutil.wait_procs(family[:1])

    def ask(self, route, **body):
        data, headers = json.dumps(body).encode(), {"Content-Type": "application/json"}
        request = urllib.request.Request(self.url + route, data if body else None, headers)
        with _DIRECT.open(request) as reply:
            return reply.read()

    def adapters(self):
        return [card["id"] for card in json.loads(self.ask("/v1/models"))["data"] if card["parent"]]

    def complete(self, model, **body):
        choices = json.loads(self.ask("/v1/completions", model=model, temperature=0, **body))
        return sorted(choices["choices"], key=lambda choice: choice["index"])

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        self._scratch.cleanup()


def serving(export):
    """Return the server that the command in an export's model card starts."""
    card = (Path(export) / "README.md").read_text().splitlines()
    (command,) = (line for line in card if line.startswith("vllm serve"))
    return Server(command)


class Proxy:
    """Passes requests to `target`, unless `meddle(route, body)` returns a response of its own."""

    def __init__(self, target):
        self.target, self.meddle, self.seen = target, None, []
        self.url = f"http://127.0.0.1:{free_port()}"

    async def handle(self, request):
        body = await request.json() if request.can_read_body else None
        self.seen.append((request.path, body))
        if self.meddle and (response := await self.meddle(request.path, body)) is not None:
            return response
        headers = {"Authorization": request.headers.get("Authorization", "")}
        async with aiohttp.request(
            request.method, self.target + request.path, json=body, headers=headers
        ) as reply:
            return web.Response(status=reply.status, body=await reply.read())


@contextmanager
def proxy_for(server):
    proxy, app = Proxy(server.url), web.Application()
    app.router.add_route("*", "/{route:.*}", proxy.handle)
    runner = web.AppRunner(app, handler_cancellation=True, shutdown_timeout=0.1)

    async def start():
        await runner.setup()
        await web.TCPSite(runner, "127.0.0.1", int(proxy.url.rpartition(":")[2])).start()

    asyncio.run_coroutine_threadsafe(start(), shared_loop()).result()
    try:
        yield proxy
    finally:
        asyncio.run_coroutine_threadsafe(runner.cleanup(), shared_loop()).result()
