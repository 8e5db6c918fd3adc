"""The README's Python example through a stock vLLM server, which this starts on loopback.

    python -m benchmarks.server runs/server [--steps 12] [--timed-steps 3]

It trains, and has the server score the exported adapter. Then it times further steps against the
same server answering the same requests, to the same lengths, with that one adapter. No prompt is
cached on either side. A run that is already in the folder is not made again.
"""

import argparse
import asyncio
import shutil
import statistics
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import aiohttp
from transformers import AutoTokenizer

import copes
from benchmarks import sums
from copes.engines.protocol import Completion, Request
from copes.engines.server.client import Client, Json
from copes.engines.server.engine import ServerEngine
from copes.engines.server.requests import request_body
from copes.memory import make_plan
from copes.runs.folder import Run
from copes.runs.problems import load_problems
from tests.support.served import Server

CONTEXT = 256
FIXED = "fixed"


def score_export(server: Server, run: Run) -> float:
    tokenizer, rewards = AutoTokenizer.from_pretrained(sums.MODEL), []
    examples = load_problems(run.config(), sums.ROWS).validation
    chats = ([{"role": "user", "content": each.question}] for each in examples)
    options = {"add_generation_prompt": True, "tokenize": False}
    prompts = [tokenizer.apply_chat_template(chat, **options) for chat in chats]
    choices = server.complete(FIXED, prompt=prompts, max_tokens=16)
    for choice, example in zip(choices, examples, strict=True):
        rewards.append(sums.reward(choice["text"], example.answers[0]))
    return statistics.fmean(rewards)


def train_and_record(folder: Path, **keys: Any) -> tuple[Run, list[Json]]:
    """Return the run, and its members' requests, each for as many tokens as it got."""
    bodies: list[Json] = []
    sent: dict[int, Request] = {}
    submit, step = ServerEngine.submit, ServerEngine.step

    def noting_submit(engine: ServerEngine, key: int, request: Request) -> None:
        sent[key] = request
        submit(engine, key, request)

    def noting_step(engine: ServerEngine) -> list[tuple[int, Completion]]:
        for key, completion in (finished := step(engine)):
            if (request := sent[key]).lora != request.shared_lora:
                same = replace(request, max_tokens=len(completion.tokens), end_tokens=(), stop=())
                bodies.append(request_body(same, engine._spec))
        return finished

    with patch.multiple(ServerEngine, submit=noting_submit, step=noting_step):
        return sums.train(folder, **keys), bodies


async def answer_all(url: str, bodies: list[Json]) -> float:
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:
        client, start = Client(session, url, None), time.perf_counter()
        await asyncio.gather(*(client.complete(FIXED, body) for body in bodies))
        return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--steps", type=int, default=12)
    parser.add_argument("--timed-steps", type=int, default=3)
    options = parser.parse_args()
    command = make_plan(sums.MODEL, CONTEXT)["serve_command"]
    with Server(command) as server, tempfile.TemporaryDirectory() as scratch:
        keys = {"server": {"url": server.wait().url, "folder": scratch}, "context_length": CONTEXT}
        keys |= {"strategy.seed": 11, "steps": options.steps}
        run = sums.train(options.folder, **keys)
        copes.export(run.folder, export := f"{scratch}/export", adapter=True)
        server.ask("/v1/load_lora_adapter", lora_name=FIXED, lora_path=export)
        base, last = (run.metrics.rows[at]["validation_score"] for at in (0, -1))
        served = score_export(server, run)
        print(f"validation: base {base:.3f}, trained {last:.3f}, export {served:.3f}", flush=True)

        timed = Path(shutil.copytree(run.folder, f"{scratch}/timed"))
        episodes, training, fixed = 0, 0.0, 0.0
        for step in range(options.steps + 1, options.steps + options.timed_steps + 1):
            run, bodies = train_and_record(
                timed, **keys | {"steps": step, "speed.prefix_cache": False}
            )
            episodes, training = episodes + len(bodies), training + run.metrics.rows[-1]["seconds"]
            fixed += asyncio.run(answer_all(server.url, bodies))
    if episodes:
        print(
            f"episodes a second: training {episodes / training:.1f}, one fixed adapter "
            f"{episodes / fixed:.1f}, ratio {fixed / training:.0%}"
        )


if __name__ == "__main__":
    main()
