"""The server engine's retries and shutdown, against a stand-in for a server's routes."""

import asyncio
import threading
from contextlib import closing, contextmanager
from dataclasses import replace
from types import SimpleNamespace

import pytest
from aiohttp import web

from copes.engines import start_engine
from copes.engines.protocol import EngineError, Request
from copes.engines.server import fleet
from copes.weights.tokenizer import load_tokenizer
from tests.support.adapters import plan_of
from tests.support.engines import generate
from tests.support.served import proxy_for


@contextmanager
def engine_with(faults, model, folder):
    """Yield an engine whose server repeats each prompt's last token, once it has no faults left."""
    tokenizer = load_tokenizer(str(model))

    async def answer(route, body):
        if route == "/v1/models":
            card = {"id": "base", "root": str(model), "max_model_len": 10**6}
            return web.json_response({"data": [card]})
        if route == "/tokenize":
            tokens = tokenizer.encode(body["prompt"], add_special_tokens=False)
            return web.json_response({"tokens": tokens})
        if route == "/detokenize":
            return web.json_response({"prompt": tokenizer.decode(body["tokens"])})
        if "stop_token_ids" in body and faults:
            if faults.pop() == "hang":
                await asyncio.Event().wait()
            return web.Response(status=500)
        choice = {"finish_reason": "length", "token_ids": body["prompt"][-1:]}
        choice["prompt_logprobs"] = [{token: {"logprob": -1}} for token in body["prompt"]]
        return web.json_response({"choices": [choice]})

    with proxy_for(SimpleNamespace(url=None)) as server:
        server.meddle = answer
        spec = plan_of(model, server={"url": server.url, "folder": str(folder)}).engine
        with closing(start_engine(replace(spec, slots=None))) as engine:
            yield engine


def test_a_request_that_fails_or_hangs_gets_its_own_answer(tiny_model, tmp_path, monkeypatch):
    monkeypatch.setattr(fleet, "STALL_SECONDS", 0)
    monkeypatch.setattr(fleet, "HEARTBEAT_SECONDS", 0.1)
    faults, prompts = ["hang", "fail"], [(5,), (6,), (7,)]
    with engine_with(faults, tiny_model(), tmp_path) as engine:
        completions, _ = generate(engine, [Request(prompt, 1) for prompt in prompts])
    assert not faults and [each.tokens for each in completions] == prompts


def test_closing_ends_even_just_after_a_failure(tiny_model, tmp_path, monkeypatch):
    async def fail_and_close(self):
        self._suspend(self.servers[0], EngineError("it broke"))
        await asyncio.sleep(0)  # The server's watcher has now been woken, but has not yet run.
        await close(self)

    close = fleet.Fleet.close
    monkeypatch.setattr(fleet.Fleet, "close", fail_and_close)
    with engine_with([], tiny_model(), tmp_path):
        assert "copes-server" in [thread.name for thread in threading.enumerate()]
    assert "copes-server" not in [thread.name for thread in threading.enumerate()]


def test_a_request_that_always_fails_stops_the_run(tiny_model, tmp_path, monkeypatch):
    monkeypatch.setattr(fleet, "MAX_TRIES", 2)
    with (
        engine_with(["fail"] * 2, tiny_model(), tmp_path) as engine,
        pytest.raises(EngineError, match=r"failed 2 times, last at http://127.* gives 500"),
    ):
        generate(engine, [Request((5,), 1)])
