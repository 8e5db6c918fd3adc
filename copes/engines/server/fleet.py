"""Sends each request to a server that has room, and again whenever a server fails it.

Everything here runs on one event loop.
"""

import asyncio
import itertools
import logging
import time
from collections import Counter
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from copes.engines.protocol import EngineError
from copes.engines.server.checks import Inspector
from copes.engines.server.client import QUICK_TIMEOUT, Client, Json, Unavailable
from copes.engines.server.files import AdapterFiles
from copes.errors import CopesError, UserError
from copes.weights.lora import LoraFactors

# vLLM's default batch. No route shows the real one, and a server queues what does not fit.
MAX_REQUESTS_PER_SERVER = 256
# A request follows its adapter unless another server has this many requests fewer.
LOAD_COST_IN_REQUESTS = 16
MAX_TRIES = 12
HEARTBEAT_SECONDS = 2.0
RECONNECT_PAUSES = (0.2, 0.5, 1.0, 2.0)
# With no server for this long, the run stops.
MAX_OUTAGE_SECONDS = 300.0
CHECK_TIMEOUT = 900.0
# A server has hung if it finishes nothing in this long, and a second for each token asked of it.
STALL_SECONDS = 600.0
# A server dies if it looks for the deleted file of a request that it has not yet dropped.
CANCEL_GRACE_SECONDS = 2.0

_Result = TypeVar("_Result")
log = logging.getLogger(__name__)


class Server:
    """What is known of one server."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self.problem: CopesError | None = Unavailable("it has not been checked")
        """The reason why this server gets no requests, or None if it gets them."""
        self.failed = asyncio.Event()
        self.model = ""
        self.zero: str | None = None
        """An adapter of zeros that stays loaded, so that its absence shows a restart."""
        self.slots = 0
        self.loads: dict[str, asyncio.Task[None]] = {}
        self.requests: dict[asyncio.Task[Json], int] = {}
        """The unfinished ones, each with the tokens that it may write."""
        self.by_adapter: Counter[str | None] = Counter()
        self.last_progress = 0.0
        """When it last finished a request, or had none."""

    def has_room(self, adapter: str | None) -> bool:
        has_slot = not adapter or adapter in self.by_adapter or len(self.by_adapter) < self.slots
        return not self.problem and has_slot and len(self.requests) < MAX_REQUESTS_PER_SERVER

    def cost(self, adapter: str | None) -> int:
        return len(self.requests) + LOAD_COST_IN_REQUESTS * (adapter not in (None, *self.loads))

    @property
    def has_stalled(self) -> bool:
        silence = time.monotonic() - self.last_progress
        return bool(self.requests) and silence > STALL_SECONDS + max(self.requests.values())

    def cancel_work(self) -> None:
        for task in (*self.requests, *self.loads.values()):
            task.cancel()

    async def check_alive(self) -> None:
        names = [card.get("id") for card in await self.client.models()]
        if (self.zero or self.model) not in names:
            raise Unavailable("it has restarted")


class Fleet:
    def __init__(
        self, clients: Sequence[Client], inspector: Inspector, files: AdapterFiles | None
    ) -> None:
        self.servers = [Server(client) for client in clients]
        self._inspector = inspector
        self._files = files
        self._factors: dict[str, LoraFactors] = {}
        self._writes: dict[str, asyncio.Task[Any]] = {}
        self._watchers: list[asyncio.Task[None]] = []
        self._removals: set[asyncio.Task[None]] = set()
        self._changed = asyncio.Event()
        self._last_served = time.monotonic()
        self._last_cancelled = -CANCEL_GRACE_SECONDS

    async def start(self) -> None:
        """Check every server. One that cannot be reached may join later, if another can."""
        for pause in (0, *RECONNECT_PAUSES):  # One failed request is no reason to end a run.
            await asyncio.sleep(pause)
            for server in self.servers:
                try:
                    await self._admit(server)
                except Unavailable as error:
                    server.problem = error
            if not all(server.problem for server in self.servers):
                break
        if all(server.problem for server in self.servers):
            url, problem = self.servers[0].client.url, self.servers[0].problem
            raise UserError(
                f"no vLLM server answers at {url} ({problem}): check server.url, or start the "
                f"server with {self._inspector.command(url)}"
            )
        for server in self.servers:
            if server.problem:
                log.warning(
                    "%s is left out until it answers (%s)", server.client.url, server.problem
                )
            self._watchers.append(asyncio.create_task(self._watch(server)))
        if self._files:
            self._files.remove_stale_adapters()

    def add(self, adapter: str, factors: LoraFactors) -> None:
        """Make an adapter known. A server loads it when it gets the first request for it."""
        self._factors[adapter] = factors

    def remove(self, adapter: str) -> None:
        del self._factors[adapter]
        removal = asyncio.create_task(self._remove(adapter))
        self._removals.add(removal)
        removal.add_done_callback(self._removals.discard)

    async def complete(
        self, body: Json, adapter: str | None, read: Callable[[Json], _Result]
    ) -> _Result:
        """Return `read` of a server's answer. After a failure, the request is sent again."""
        for _ in range(MAX_TRIES):
            server = await self._find_room(adapter)
            attempt = self._attempt(server, body, adapter)
            try:
                # Awaiting the task itself would confuse its cancellation with the caller's.
                await asyncio.wait([attempt])
                if attempt.cancelled():
                    raise Unavailable(str(server.problem))
                return read(attempt.result())
            except Unavailable as error:
                self._suspend(server, error)
                last_failure = f"{server.client.url} ({error})"
            finally:
                attempt.cancel()
        raise EngineError(
            f"a request failed {MAX_TRIES} times, last at {last_failure}: see its log, and run the "
            "same command to go on"
        )

    async def close(self) -> None:
        """Unload whatever is still ours, from every server that answers."""
        self._factors.clear()
        tasks: list[asyncio.Task[Any]] = [*self._watchers, *self._removals]
        for server in self.servers:
            tasks += server.requests
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, *self._writes.values(), return_exceptions=True)
        await asyncio.gather(*map(self._disconnect, self.servers), return_exceptions=True)
        await self._wait_for_cancellations()

    async def _find_room(self, adapter: str | None) -> Server:
        while not (able := [server for server in self.servers if server.has_room(adapter)]):
            problems = [server.problem for server in self.servers]
            if all(isinstance(problem, UserError) for problem in problems):
                raise UserError(str(problems[0]))
            if all(problems) and time.monotonic() - self._last_served > MAX_OUTAGE_SECONDS:
                raise EngineError(
                    f"no server has been usable for {MAX_OUTAGE_SECONDS:g} seconds "
                    f"({self.servers[0].client.url}: {problems[0]}): nothing is lost, so start "
                    "one and run the same command"
                )
            await self._changed.wait()
        return min(able, key=lambda server: server.cost(adapter))

    def _attempt(self, server: Server, body: Json, adapter: str | None) -> asyncio.Task[Json]:
        async def ask() -> Json:
            if adapter:
                if adapter not in server.loads:
                    server.loads[adapter] = _quiet_task(self._load(server, adapter))
                await asyncio.shield(server.loads[adapter])  # Other requests wait for it too.
            choice = await server.client.complete(adapter or server.model, body)
            server.last_progress = time.monotonic()
            return choice

        def release(_: object) -> None:
            del server.requests[task]
            server.by_adapter -= Counter([adapter])
            if task.cancelled():
                self._last_cancelled = time.monotonic()
            self._notify()

        if not server.requests:
            server.last_progress = time.monotonic()
        task = _quiet_task(ask())
        server.requests[task] = body["max_tokens"]
        server.by_adapter[adapter] += 1
        task.add_done_callback(release)
        return task

    async def _load(self, server: Server, adapter: str) -> None:
        assert self._files is not None
        if adapter not in self._writes:
            write = asyncio.to_thread(self._files.write, adapter, self._factors[adapter])
            self._writes[adapter] = _quiet_task(write)
        await server.client.load(adapter, await asyncio.shield(self._writes[adapter]))
        # A server that restarted unnoticed would have loaded it too, over whatever base it has now.
        await server.check_alive()

    async def _remove(self, adapter: str) -> None:
        assert self._files is not None
        for server in self.servers:
            if load := server.loads.get(adapter):
                await asyncio.wait([load])
                server.loads.pop(adapter, None)
                # If this fails, the clean-up at the server's return or at the end will unload it.
                with suppress(CopesError):
                    if not server.problem:
                        await server.client.unload(adapter)
        if write := self._writes.get(adapter):
            await asyncio.wait([write])
            await self._wait_for_cancellations()
            self._files.delete(adapter)
            del self._writes[adapter]

    async def _wait_for_cancellations(self) -> None:
        await asyncio.sleep(self._last_cancelled + CANCEL_GRACE_SECONDS - time.monotonic())

    async def _watch(self, server: Server) -> None:
        while True:
            while not server.problem:
                with suppress(TimeoutError):
                    # Python 3.11's wait_for can swallow the cancellation that `close` waits for.
                    async with asyncio.timeout(HEARTBEAT_SECONDS):
                        await server.failed.wait()
                try:
                    await server.check_alive()
                    if server.has_stalled:
                        raise Unavailable("it finishes no request")
                except CopesError as error:
                    self._suspend(server, error)
                    server.cancel_work()
            for pause in itertools.chain(RECONNECT_PAUSES, itertools.repeat(RECONNECT_PAUSES[-1])):
                await asyncio.sleep(pause)
                try:
                    await self._admit(server)
                    log.info("%s is back, and has passed its checks", server.client.url)
                    break
                except CopesError as error:
                    if isinstance(error, UserError) and str(error) != str(server.problem):
                        log.warning("%s", error)
                    server.problem = error
                    server.cancel_work()
                finally:
                    self._notify()

    def _suspend(self, server: Server, error: CopesError) -> None:
        if not server.problem:
            log.warning("%s failed (%s): its requests will run again", server.client.url, error)
            server.problem, self._last_served = error, time.monotonic()
            server.failed.set()
            self._notify()

    async def _admit(self, server: Server) -> None:
        try:
            async with asyncio.timeout(CHECK_TIMEOUT):
                await self._check(server)
        except TimeoutError:
            raise Unavailable("it did not finish its checks") from None
        server.problem = None
        server.failed.clear()

    async def _check(self, server: Server) -> None:
        client, inspector = server.client, self._inspector
        cards = await client.models()
        server.model = await inspector.check_model(client, cards)
        if self._files and server.zero not in [card.get("id") for card in cards]:
            server.cancel_work()
            server.loads.clear()
            server.zero = None
            await self._unload_unused(server, cards)
            await inspector.check_kernels(client)
            zero = await inspector.load_zero(client)
            await inspector.check_fingerprint(client, zero)
            await inspector.check_adapters(client, server.model, zero)
            server.slots = await inspector.count_slots(client, zero)
            server.zero = zero
        else:
            await self._unload_unused(server, cards)
            await inspector.check_fingerprint(client, server.zero or server.model)
        server.loads = {name: load for name, load in server.loads.items() if not _has_failed(load)}

    async def _unload_unused(self, server: Server, cards: Sequence[Json]) -> None:
        """Unload our adapters that are done, and those that an engine left when it was killed."""
        if (files := self._files) is None:
            return
        in_use = {*self._factors, *(each.zero for each in self.servers)}
        for card in cards:
            owner, name = files.owner_of(card), str(card.get("id"))
            if owner and (name not in in_use if owner == files.owner else files.is_dead(owner)):
                await server.client.unload(name)
                if name not in self._writes:
                    files.delete(name)

    async def _disconnect(self, server: Server) -> None:
        if loads := list(server.loads.values()):
            # A load that is cut off here could still reach the server after the clean-up.
            timeout = CANCEL_GRACE_SECONDS if server.problem else QUICK_TIMEOUT
            await asyncio.wait(loads, timeout=timeout)
        server.cancel_work()
        server.zero = None
        if self._files:
            await self._unload_unused(server, await server.client.models())

    def _notify(self) -> None:
        self._changed.set()
        self._changed.clear()


def _has_failed(task: asyncio.Task[Any]) -> bool:
    return task.done() and (task.cancelled() or task.exception() is not None)


def _quiet_task(work: Coroutine[Any, Any, _Result]) -> asyncio.Task[_Result]:
    """Return a task whose error asyncio does not log, since whoever needed it may have left."""
    task = asyncio.create_task(work)
    task.add_done_callback(_has_failed)
    return task
