"""One server's public routes, and what its answers mean."""

import asyncio
import json
import re
from collections.abc import Mapping, Sequence
from http import HTTPStatus
from pathlib import Path
from typing import Any

import aiohttp

from copes.engines.protocol import EngineError
from copes.errors import UserError, first_line

# In seconds. These routes are answered without the model, so only a server that is gone is slower.
QUICK_TIMEOUT = 30.0
# The pauses after which a request is sent again if the server is overloaded, or a proxy
# in front of it could not reach it.
BUSY_PAUSES = (0.1, 0.2, 0.4, 0.8)
_BUSY = (
    HTTPStatus.TOO_MANY_REQUESTS,
    HTTPStatus.BAD_GATEWAY,
    HTTPStatus.SERVICE_UNAVAILABLE,
    HTTPStatus.GATEWAY_TIMEOUT,
)
_MAX_LORAS = re.compile(r'^vllm:lora_requests_info\{[^}]*\bmax_lora="(\d+)"', re.MULTILINE)
NAN_LOGITS = "its model's logits are NaN or infinite"

Json = dict[str, Any]


class Unavailable(EngineError):
    """A request failed through no fault of its own, so it may work elsewhere or later."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class Client:
    def __init__(self, session: aiohttp.ClientSession, url: str, api_key: str | None) -> None:
        self.url = url
        self._session = session
        self._api_key = api_key

    async def models(self) -> list[Json]:
        """Return the cards of the served model, and then those of the loaded adapters."""
        cards = (await self._json("GET", "/v1/models", timeout=QUICK_TIMEOUT)).get("data")
        if not isinstance(cards, list) or not all(isinstance(card, dict) for card in cards):
            raise Unavailable("its list of models is not vLLM's")
        return cards

    async def complete(self, model: str, body: Mapping[str, Any]) -> Json:
        """Return the only choice of a completion, with the completion's `usage`."""
        reply = await self._json("POST", "/v1/completions", {"model": model, **body})
        try:
            (choice,) = reply["choices"]
            is_whole = choice["finish_reason"] in ("stop", "length", "repetition")
        except (KeyError, TypeError, ValueError):
            raise Unavailable("its completion is not vLLM's") from None
        if not is_whole:
            raise Unavailable(f"it gave up a request ({choice['finish_reason']!s:.40})")
        if not choice.get("token_ids"):
            raise UserError(
                f"{self.url} returns no token ids: use vLLM's own server, or a newer one"
            )
        return {**choice, "usage": reply.get("usage") or {}}

    async def tokenize(self, model: str, text: str) -> list[int]:
        body = {"model": model, "prompt": text, "add_special_tokens": False}
        return list((await self._json("POST", "/tokenize", body)).get("tokens", ()))

    async def detokenize(self, model: str, tokens: Sequence[int]) -> str:
        reply = await self._json("POST", "/detokenize", {"model": model, "tokens": list(tokens)})
        return str(reply.get("prompt"))

    async def load(self, name: str, path: Path) -> None:
        try:
            body = {"lora_name": name, "lora_path": str(path)}
            await self._send("POST", "/v1/load_lora_adapter", body)
        except Unavailable as error:
            # An earlier try went through. The name is ours alone, and never had other factors.
            if "already been loaded" not in str(error):
                raise

    async def unload(self, name: str) -> None:
        try:
            await self._send("POST", "/v1/unload_lora_adapter", {"lora_name": name}, QUICK_TIMEOUT)
        except Unavailable as error:
            if error.status != HTTPStatus.NOT_FOUND:
                raise

    async def version(self) -> str | None:
        """Return vLLM's version, unless a proxy hides it."""
        try:
            return str((await self._json("GET", "/version", timeout=QUICK_TIMEOUT))["version"])
        except (Unavailable, KeyError):
            return None

    async def max_loras(self) -> int | None:
        """Return how many adapters share the server's batch, if its metrics show that."""
        try:
            found = _MAX_LORAS.search(await self._send("GET", "/metrics", timeout=QUICK_TIMEOUT))
        except Unavailable:
            return None
        return int(found[1]) if found else None

    async def _json(
        self, method: str, route: str, body: Json | None = None, timeout: float | None = None
    ) -> Json:
        text = await self._send(method, route, body, timeout)
        try:
            reply = json.loads(text)
        except (ValueError, RecursionError):
            reply = None
        if not isinstance(reply, dict):
            raise Unavailable(f"it answers {route} with something other than vLLM's JSON")
        return reply

    async def _send(
        self, method: str, route: str, body: Json | None = None, timeout: float | None = None
    ) -> str:
        for pause in (*BUSY_PAUSES, None):
            status, text = await self._send_once(method, route, body, timeout)
            if status not in _BUSY or pause is None:
                break
            await asyncio.sleep(pause)
        if status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
            fix = "check the key in" if self._api_key else "name the variable with its key as"
            raise UserError(f"{self.url} refuses access ({status}): {fix} server.api_key_env")
        if status != HTTPStatus.OK and "Out of range float values" in text:
            raise Unavailable(NAN_LOGITS, status)  # JSON has no NaN, so vLLM cannot answer.
        if status != HTTPStatus.OK:
            raise Unavailable(f"{route} gives {status}, {self._error_line(text)}", status)
        return text

    async def _send_once(
        self, method: str, route: str, body: Json | None, timeout: float | None
    ) -> tuple[int, str]:
        try:
            async with self._session.request(
                method,
                self.url + route,
                json=body,
                headers={"Authorization": f"Bearer {self._api_key}"} if self._api_key else None,
                timeout=aiohttp.ClientTimeout(total=timeout, sock_connect=QUICK_TIMEOUT),
                allow_redirects=False,  # The key goes only where the user sent it.
            ) as reply:
                return reply.status, (await reply.read()).decode(errors="replace")
        except (aiohttp.ClientError, OSError) as error:
            cause = "no answer in time" if isinstance(error, TimeoutError) else first_line(error)
            raise Unavailable(self._error_line(cause)) from None

    def _error_line(self, text: str) -> str:
        """Return an error's message as one printable line. A proxy may have echoed the key."""
        try:
            text = str(json.loads(text)["error"]["message"])
        except (ValueError, KeyError, TypeError, RecursionError):
            text = text or "with no message"
        text = text.replace(self._api_key, "[key]") if self._api_key else text
        return "".join(filter(str.isprintable, " ".join(text.split())))[:300]
