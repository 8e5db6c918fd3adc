"""An OpenAI-compatible server on loopback, at which a secret names the episode."""

import asyncio
import json
import secrets
import ssl
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack

import openai
import openai.resources.chat  # The client would import it on first use, blocking the users' loop.
from aiohttp import web
from anyio.from_thread import start_blocking_portal

from copes.envs.rollout.openai_api import ApiError, ChatRequest, Reply
from copes.envs.rollout.responses import Responses, as_stream
from copes.utils.concurrency import allow_open_files

Handler = Callable[[ChatRequest], Future[Reply]]

MAX_BODY_BYTES = 2**26


class Endpoint:
    """An HTTP server with its own event loop, so an agent that blocks its loop is answered."""

    def __init__(self, model: str) -> None:
        allow_open_files()
        self._model = model
        self._handlers: dict[str, tuple[Handler, Responses]] = {}
        # It is never used, but a client that gets none reads every certificate on the machine.
        self._tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        with ExitStack() as opened:
            self.portal = opened.enter_context(start_blocking_portal(name="copes-endpoint"))
            opened.callback(self.portal.call, self.portal.stop, True)
            runner = self.portal.call(self._start)
            opened.callback(self.portal.call, runner.cleanup)
            self._opened = opened.pop_all()
        self.url = f"http://127.0.0.1:{runner.addresses[0][1]}/v1"

    def add(self, handler: Handler) -> str:
        """Return a new secret, whose calls go to `handler` until it is removed."""
        secret = secrets.token_urlsafe(24)
        self._handlers[secret] = handler, Responses()
        return secret

    def remove(self, secret: str) -> None:
        self._handlers.pop(secret, None)

    def client(self, secret: str) -> openai.AsyncOpenAI:
        """Return a client that uses no proxy, and waits for as long as the engine takes."""
        http = openai.DefaultAsyncHttpxClient(verify=self._tls, trust_env=False)
        return openai.AsyncOpenAI(
            base_url=self.url, api_key=secret, http_client=http, timeout=None, max_retries=0
        )

    def close(self) -> None:
        self._opened.close()

    async def _start(self) -> web.AppRunner:
        application = web.Application(client_max_size=MAX_BODY_BYTES)
        application.router.add_route("*", "/{path:.*}", self._answer)
        runner = web.AppRunner(application, access_log=None, shutdown_timeout=1)
        await runner.setup()
        await web.TCPSite(runner, "127.0.0.1", 0, backlog=4096).start()
        return runner

    async def _answer(self, request: web.Request) -> web.Response:
        try:
            return await self._route(request)
        except ApiError as error:
            return web.json_response(error.body(), status=error.status)

    async def _route(self, request: web.Request) -> web.Response:
        secret = request.headers.get("Authorization", "").removeprefix("Bearer ")
        if (episode := self._handlers.get(secret)) is None:
            message = "the key is not that of an open episode: use the client's api_key"
            raise ApiError(message, "invalid_api_key", status=401)
        if (request.method, request.path) == ("GET", "/v1/models"):
            model = {"id": self._model, "object": "model", "created": 0, "owned_by": "copes"}
            return web.json_response({"object": "list", "data": [model]})
        handler, responses = episode
        if (request.method, request.path) == ("POST", "/v1/responses"):
            chat, items = responses.parse(await request.read())
            response = responses.answer(chat, items, await asyncio.wrap_future(handler(chat)))
            if chat.stream:
                return web.Response(text=as_stream(response), content_type="text/event-stream")
            return web.json_response(response)
        if (request.method, request.path) != ("POST", "/v1/chat/completions"):
            message = f"{request.path} is not served: use chat completions or responses"
            raise ApiError(message, "unknown_url", status=404)
        chat = ChatRequest.parse(await request.read())
        reply = await asyncio.wrap_future(handler(chat))
        if not chat.stream:
            return web.json_response(reply.completion(chat.model))
        chunks = map(json.dumps, reply.chunks(chat.model, bool(chat.stream_options.include_usage)))
        events = "".join(f"data: {chunk}\n\n" for chunk in (*chunks, "[DONE]"))
        return web.Response(text=events, content_type="text/event-stream")
