"""The engine on running servers: the trainer's blocking calls, passed to the fleet's event loop."""

import queue
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import ExitStack, closing, suppress
from functools import partial

import aiohttp
from anyio.from_thread import start_blocking_portal

from copes.engines.protocol import Completion, EngineError, EngineSpec, Lora, Request
from copes.engines.server.checks import Inspector
from copes.engines.server.client import Client
from copes.engines.server.files import AdapterFiles
from copes.engines.server.fleet import MAX_REQUESTS_PER_SERVER, Fleet
from copes.engines.server.requests import completion_of, logprobs_body, logprobs_of, request_body
from copes.errors import UserError
from copes.weights.lora import LoraFactors

# The servers go on by themselves, so a step waits no longer than this for a completion.
STEP_SECONDS = 0.01
# Less than the five seconds after which vLLM closes an idle connection.
KEEP_ALIVE_SECONDS = 2.0


class ServerEngine:
    sharing_obstacle: str | None = "a server applies one adapter to a whole request"
    reading_obstacle: str | None = "a server does not show its layers' inputs"

    def __init__(self, spec: EngineSpec) -> None:
        assert spec.server is not None
        self._spec = spec
        self.context_length = spec.context_length
        self.max_running = MAX_REQUESTS_PER_SERVER * len(spec.server.urls)
        self._unfinished: dict[int, Future[Completion]] = {}
        self._finished: queue.SimpleQueue[tuple[int, Future[Completion]]] = queue.SimpleQueue()
        self._files: AdapterFiles | None = None
        with ExitStack() as opened:
            if spec.slots:
                if spec.server.folder is None:
                    raise UserError(
                        "a server loads adapters from its disk: set server.folder to a folder that "
                        "it and the trainer can both read"
                    )
                shapes = spec.trainable.matrices
                self._files = AdapterFiles(spec.server.folder, shapes, spec.slots.lora_rank)
                opened.enter_context(closing(self._files))
            self._inspector = Inspector(spec, self._files)
            # Not the loop of the user's async code, which that code may block.
            self._portal = opened.enter_context(start_blocking_portal(name="copes-server"))
            session = self._portal.call(_open_session)
            opened.callback(self._portal.call, session.close)
            clients = [Client(session, url, spec.server.api_key()) for url in spec.server.urls]
            self._fleet = Fleet(clients, self._inspector, self._files)
            opened.callback(self._portal.call, self._fleet.close)
            starting = self._portal.start_task_soon(self._fleet.start)
            opened.callback(starting.cancel)  # After an interrupt, the checks must not go on.
            starting.result()
            self._opened = opened.pop_all()
        self.fingerprint = self._inspector.fingerprint
        ready = [server for server in self._fleet.servers if not server.problem]
        urls = ", ".join(server.client.url for server in ready)
        slots = f", {sum(server.slots for server in ready)} LoRA slots" if self._files else ""
        self.description = f"vLLM at {urls}, weights frozen{slots}"

    def submit(self, key: int, request: Request) -> None:
        if request.shared_tokens:
            raise EngineError(f"members cannot share a prompt: {self.sharing_obstacle}")
        future = self._portal.start_task_soon(self._complete_checked, request)
        self._unfinished[key] = future
        future.add_done_callback(lambda done: self._finished.put((key, done)))

    def step(self) -> list[tuple[int, Completion]]:
        finished: list[tuple[int, Completion]] = []
        with suppress(queue.Empty):
            while self._unfinished:
                key, future = self._finished.get(timeout=0 if finished else STEP_SECONDS)
                if self._unfinished.get(key) is future:  # Or else it was aborted.
                    finished.append((key, self._unfinished.pop(key).result()))
        return finished

    def abort(self) -> None:
        while self._unfinished:
            self._unfinished.popitem()[1].cancel()

    def logprobs(self, tokens: Sequence[int], lora: Lora | None = None) -> list[float]:
        body, read = logprobs_body(tokens), partial(logprobs_of, tokens=tokens)
        future = self._portal.start_task_soon(self._fleet.complete, body, self._name(lora), read)
        try:
            return future.result()
        finally:
            future.cancel()  # After an interrupt, the request must not go on.

    def load_lora(self, lora: Lora, factors: LoraFactors) -> None:
        self._portal.call(self._fleet.add, str(self._name(lora)), factors)

    def unload_lora(self, lora: Lora) -> None:
        self._portal.call(self._fleet.remove, str(self._name(lora)))

    def lora_logprobs(self, tokens: Sequence[int], loras: Sequence[Lora]) -> list[list[float]]:
        return [self.logprobs(tokens, lora) for lora in loras]

    def close(self) -> None:
        self.abort()
        self._opened.close()

    async def _complete_checked(self, request: Request) -> Completion:
        completion = await self._complete(request)
        # From NaN logits vLLM picks token 0, and goes on doing so. Only a log-probability tells
        # that from a real choice, and asking for every token's would slow the server down.
        if completion.tokens[-1] == 0 and request.top_logprobs is None:
            before = (*request.tokens, *completion.tokens[:-1])
            await self._complete(Request(before, 1, lora=request.lora, top_logprobs=0))
        return completion

    async def _complete(self, request: Request) -> Completion:
        decode, vocabulary = self._inspector.decode, self._inspector.vocabulary
        read = partial(completion_of, request=request, decode=decode, vocabulary=vocabulary)
        body = request_body(request, self._spec)
        return await self._fleet.complete(body, self._name(request.lora), read)

    def _name(self, lora: Lora | None) -> str | None:
        return self._files.name(lora.name) if lora and self._files else None


async def _open_session() -> aiohttp.ClientSession:
    connector = aiohttp.TCPConnector(limit=0, keepalive_timeout=KEEP_ALIVE_SECONDS)
    return aiohttp.ClientSession(connector=connector)
