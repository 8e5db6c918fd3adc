"""The stages of scripts/gpu_host.py: python -m benchmarks.gpu_host STAGE INPUTS SCRATCH

Each prints rows of a table as it gets them. Without a GPU, each runs on the CPU at a small size.
"""

import functools
import importlib.util
import json
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import torch

import copes
from benchmarks import kernels, lora_terms
from benchmarks.gpu_host.decode_step import MEMBERS, DecodeStep
from benchmarks.gpu_host.inputs import unpack_model
from benchmarks.gpu_host.random_model import SHAPES, write_model
from copes.engines.tokenizer import load_tokenizer
from copes.kernels.feedback import kernel_problem
from copes.proof import machine
from copes.proof.members import hashed_reward
from copes.runs.folder import Run
from copes.runs.validations import validated
from copes.training.feedback.rule import Feedback

ON_GPU = torch.cuda.is_available()
DEVICE, DTYPE = ("cuda", torch.bfloat16) if ON_GPU else ("cpu", torch.float32)
HAS_VLLM = ON_GPU and importlib.util.find_spec("vllm") is not None
SHAPE = "qwen3-8b" if ON_GPU else "tiny"
# Ten matrices with this many rows make a billion parameters on a GPU.
ROWS = 39040 if ON_GPU else 64
EXAMPLES, STEPS = (256, 16) if ON_GPU else (24, 2)
EPISODES, EPISODE_TOKENS = (256, 500) if ON_GPU else (8, 8)
GROUP = 4
SAMPLE_SECONDS = 0.01


def row(what: str, result: str, target: str = "") -> None:
    print(f"| {what} | {result} | {target} |", flush=True)


def prepare(inputs: Path, scratch: Path) -> None:
    """Write both models. This needs no kernel, so it runs beside the build."""
    unpack_model(inputs / "model", scratch / "pretrained")
    write_model(SHAPE, scratch / "random", load_tokenizer(str(scratch / "pretrained")))


def check(inputs: Path, scratch: Path) -> None:
    found = machine.describe_machine()
    row("the machine", "; ".join(found[part] for part in ("GPUs", "driver", "libraries")))
    row("the weights' kernels", machine.check_kernels())
    row("the members' kernel", machine.check_members_kernel())
    if ON_GPU:
        sizes = SHAPES[SHAPE]["intermediate_size"], SHAPES[SHAPE]["hidden_size"]
        if problem := kernel_problem(torch.device("cuda:0"), DTYPE, *sizes, 64):
            sys.exit(f"the feedback term's kernels failed: {problem}")
        row("the feedback term's kernels", "they agree with torch")


def learn(inputs: Path, scratch: Path, method: str, device: str) -> None:
    """Train one run, and print its first and last scores on the validation requests."""
    task = inputs / "routing"
    keys: dict[str, Any] = {"steps": STEPS, "validate_every": STEPS}
    if method == "examples":
        rows = [json.loads(line) for line in (task / "train.jsonl").read_text().splitlines()]
        rows = [each | {"target": f" {each['answer']}"} for each in rows]
        keys = {
            "steps": 0,
            "data.target": "target",
            "data": rows[:: len(rows) // EXAMPLES][:EXAMPLES],
        }
    if not ON_GPU:
        keys |= {"batch_size": 2, "strategy.population": 8, "strategy.group_size": GROUP}
    keys |= {"model": str(scratch / "pretrained"), "context_length": 1024, "dtype": "float32"}
    keys |= {"engine": "transformers", "device": device, "logging.tensorboard": False}
    trained = copes.train(task / "task.toml", scratch / f"{method}-{device}", **keys)
    scores = validated(Run.open(trained.folder).metrics.rows)
    print(json.dumps([100 * scores[at]["validation_score"] for at in (0, -1)]))


def learning(inputs: Path, scratch: Path) -> None:
    def scores(method: str, device: str) -> list[float]:
        command = [
            sys.executable,
            "-m",
            "benchmarks.gpu_host",
            "learn",
            inputs,
            scratch,
            method,
            device,
        ]
        found: list[float] = json.loads(subprocess.check_output(command).splitlines()[-1])
        return found

    methods = {"auto": f"with `auto`, in {STEPS} steps", "examples": f"from {EXAMPLES} examples"}
    with ThreadPoolExecutor(4 if ON_GPU else 1) as threads:
        runs = {
            (method, device): threads.submit(scores, method, device)
            for method in methods
            for device in {DEVICE, "cpu"}
        }
        for method, how in methods.items():
            (base, trained), (_, on_cpu) = (runs[method, each].result() for each in (DEVICE, "cpu"))
            found = f"from {base:.1f} to {trained:.1f} on {DEVICE}; {on_cpu:.1f} on the CPU"
            row(f"the 4-bit model learns routing {how}", found, "within 5 points")


def decoding(inputs: Path, scratch: Path) -> None:
    what = f"a decode step of {MEMBERS} members with the feedback term, against the bare model"
    step = DecodeStep(SHAPES[SHAPE], DEVICE, DTYPE)
    bare, trained = (lora_terms.milliseconds(work, DEVICE) for work in (step.bare, step.trained))
    found = f"{bare / trained:.1%} ({trained:.3g} and {bare:.3g} ms)"
    row(f"{what}: its matrix products alone", found, "95%")
    del step
    torch.cuda.empty_cache()
    if not HAS_VLLM:
        return row(f"{what}: in vLLM", "not measured, since there is no vLLM for a GPU", "95%")
    options = "--engine=vllm", f"--model={scratch / 'random'}", "--rows=feedback"
    table = subprocess.check_output([sys.executable, "-m", "benchmarks.population", *options])
    row(f"{what}: in vLLM", table.decode().split("|")[-2].strip(), "95%")


def memory_in_use() -> int:
    """Return the bytes of the whole GPU, which vLLM's process shares, or else of this process."""
    if not ON_GPU:
        return int(kernels.memory_in_use("cpu", "VmRSS"))
    free, total = torch.cuda.mem_get_info()
    return total - free


def step(inputs: Path, scratch: Path) -> None:
    peaks, is_done, update = [0], threading.Event(), Feedback.update

    def watch() -> None:
        while not is_done.wait(SAMPLE_SECONDS):
            peaks[-1] = max(peaks[-1], memory_in_use())

    def learn_from(*arguments: Any) -> Any:
        peaks.append(memory_in_use())
        return update(*arguments)

    problems, engine = EPISODES // GROUP, "vllm" if HAS_VLLM else "transformers"
    keys = {"model": str(scratch / "random"), "engine": engine, "context_length": 1024}
    keys |= {"steps": 1, "batch_size": problems, "data.validation_size": 0}
    keys |= {"strategy.population": EPISODES, "strategy.group_size": GROUP}
    keys |= {"agent.max_tokens": EPISODE_TOKENS, "logging.tensorboard": False}
    rows = [{"question": f"Count to {number}."} for number in range(problems)]
    threading.Thread(target=watch, daemon=True).start()
    with mock.patch.object(Feedback, "update", learn_from):
        trained = copes.train("auto", scratch / "step", data=rows, reward=hashed_reward, **keys)
    is_done.set()
    found, (serving, learning) = Run.open(trained.folder).metrics.rows[-1], peaks
    if not found["feedback"]["tokens"]:
        sys.exit("the step had no tokens to learn from")
    written = found["tokens"]["generated"]
    row(
        f"reading and solving, in a step of {EPISODES} episodes of {EPISODE_TOKENS} tokens",
        f"{found['time']['learning'] / found['seconds']:.1%} of {found['seconds']:.3g} s "
        f"on {engine}, with {written:,} tokens written",
        "15%",
    )
    peak = f"{max(peaks) / serving:.3f} times ({learning / 2**30:.3g} GiB while it learns)"
    row("that step's peak memory, against its peak before it learns", peak, "1.05 times")


def weights(inputs: Path, scratch: Path) -> None:
    sizes = [ROWS * kernels.WIDTH] * 10
    # The way in torch makes three passes a member: to add, to subtract and to update.
    in_torch = 3 * kernels.POPULATION * min(kernels.torch_passes(DEVICE).values())
    for where, resident, target in ("in host memory", False, 3), ("on the card", True, 8):
        model = kernels.Model(sizes, DEVICE, resident=resident)
        model.check()
        found = f"{in_torch / model.steps():.2f} times as fast"
        row(
            f"a dense step's weight work against torch, with the base {where}",
            found,
            f"{target} times",
        )
    plain, turned = (
        each.time(each.members) for each in (model, kernels.Model(sizes, DEVICE, True))
    )
    row(
        "a member through a transposed view, against a plain one",
        f"{turned / plain:.2f} times as slow",
        "1.5 times",
    )


def members(inputs: Path, scratch: Path) -> None:
    layers = list(lora_terms.make_layers(MEMBERS, 1, lora_terms.BLOCKS if ON_GPU else 1, DEVICE))
    slots = torch.arange(MEMBERS, dtype=torch.int32, device=DEVICE)
    works = functools.partial(lora_terms.add_all, layers, slots), lora_terms.copy_of(layers)
    ours, copy = (lora_terms.milliseconds(work, DEVICE) for work in works)
    row(
        "the members' kernel in a decode step, against a copy of its bytes",
        f"{copy / ours:.2f} ({ours:.3g} ms)",
        "0.7",
    )


STAGES: dict[str, Callable[..., None]] = {
    each.__name__: each
    for each in (prepare, check, learn, learning, decoding, step, weights, members)
}

if __name__ == "__main__":
    stage, inputs, scratch, *others = sys.argv[1:]
    STAGES[stage](Path(inputs), Path(scratch), *others)
