"""Decode tokens a second with a member for each sequence, against the bare model at that batch.

    python -m benchmarks.population [--engine vllm] [--model NAME] [--rows ...] [KEY=VALUE ...]

Each row has an engine of its own, and the bare model's has no slots at all. All are started first,
and then take turns, so that a machine's drift reaches them alike. A figure is the median turn.
`--model qwen3-0.6b` and `qwen3-4b` make a model of that shape with random weights.
"""

import argparse
import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from benchmarks.gpu_host.random_model import model_named
from copes import CoPES
from copes.config.loading import load_config, parse_overrides
from copes.config.plan import resolve
from copes.engines import start_engine
from copes.engines.protocol import EngineSpec, Request
from copes.rollouts.adapter_policy import start_policy
from copes.weights.checkpoint import Checkpoint
from copes.weights.trainable import ModelWeights

BARE = "bare"
ADAPTER, LOW_RANK = {"adapter.rank": 1}, {"strategy.rank": 1}
VLLMS = {"vllm.additional_config": {"copes_lora_kernel": "vllm"}}
ROWS: dict[str, dict[str, Any]] = {
    BARE: ADAPTER,
    "adapter": ADAPTER,
    "low-rank": LOW_RANK,
    "feedback": ADAPTER | {"feedback.enabled": True},
    "adapter-vllm-kernel": ADAPTER | VLLMS,
    "low-rank-vllm-kernel": LOW_RANK | VLLMS,
}
PROMPT_TOKENS = 8
# These passes read the prompts, and fill the pipeline of vLLM's asynchronous scheduling.
UNTIMED_PASSES = 5


def spec_of(name: str, settings: dict[str, Any]) -> EngineSpec:
    config = load_config(ROWS[name], settings)
    spec = resolve(config, Checkpoint.open(config.model)).engine
    return replace(spec, trainable=ModelWeights(()), slots=None) if name == BARE else spec


class Row:
    def __init__(self, spec: EngineSpec, count: int, stack: ExitStack) -> None:
        self.engine = stack.enter_context(closing(start_engine(spec)))
        self._policy = start_policy(self.engine, spec)
        members = CoPES(count, 1, rank=self._policy.member_rank).ask(0)
        self._members = members if spec.slots else [None] * count
        assert all(self._policy.acquire(member, 1) for member in self._members)
        self._pass_seconds(1)
        self.turns: list[float] = []

    def take_turn(self, passes: int) -> None:
        self.turns.append(self._pass_seconds(passes))

    def _pass_seconds(self, passes: int) -> float:
        for key, member in enumerate(self._members):
            prompt = tuple(range(key + 1, key + 1 + PROMPT_TOKENS))
            request = Request(prompt, passes + 2 * UNTIMED_PASSES)
            self.engine.submit(key, self._policy.route(request, member, 0))
        finished = [each for _ in range(UNTIMED_PASSES) for each in self.engine.step()]
        start = time.perf_counter()
        finished += [each for _ in range(passes) for each in self.engine.step()]
        seconds = time.perf_counter() - start
        assert not finished, "the batch was not full throughout"
        self.engine.abort()
        return seconds / passes


def main() -> None:
    on_gpu = torch.cuda.is_available()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--engine", choices=["transformers", "vllm"], default="transformers")
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--rows", nargs="+", choices=list(ROWS)[1:])
    parser.add_argument("--members", type=int, default=128)
    parser.add_argument("--passes", type=int, default=64 if on_gpu else 8, help="in each turn")
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    options = parser.parse_intermixed_args()
    is_vllm = options.engine == "vllm"
    names = [BARE, *(options.rows or list(ROWS)[1 : None if is_vllm else 4])]

    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        settings = {
            "model": model_named(options.model, Path(scratch)),
            "engine": options.engine,
            "dtype": "bfloat16" if on_gpu else "float32",
            "context_length": 256,
            "strategy.population": options.members,
            "strategy.subspaces": 1,
            "speed.member_slots": options.members,
            "speed.drafts": False,
        }
        if is_vllm:  # The engines share the machine's memory.
            tokens = options.members * (PROMPT_TOKENS + options.passes + 4 * UNTIMED_PASSES + 32)
            shape = Checkpoint.open(settings["model"]).shape
            settings["vllm.kv_cache_memory_bytes"] = shape.full_cache_bytes(tokens, 4)
            settings["vllm.gpu_memory_utilization"] = 0.5 / len(names)
        settings |= parse_overrides(options.overrides)
        specs = [spec_of(name, settings) for name in names]
        # vLLM compiles for minutes as it starts, in a process of its own.
        with ThreadPoolExecutor(len(names) if is_vllm and on_gpu else 1) as threads:
            rows = list(threads.map(lambda spec: Row(spec, options.members, stack), specs))
        for _ in range(options.turns):
            for row in rows:
                row.take_turn(options.passes)

    print(f"{options.model}, {options.members} sequences: {rows[1].engine.description}\n")
    print("| members | ms a pass | range of turns | tokens a second | of the bare model |")
    print("| --- " * 5 + "|")
    bare = statistics.median(rows[0].turns)
    for name, row in zip(names, rows, strict=True):
        seconds, spread = statistics.median(row.turns), (min(row.turns), max(row.turns))
        print(
            f"| {name} | {seconds * 1e3:.2f} | {spread[0] * 1e3:.2f} to {spread[1] * 1e3:.2f} "
            f"| {options.members / seconds:,.0f} | {bare / seconds:.0%} |"
        )


if __name__ == "__main__":
    main()
