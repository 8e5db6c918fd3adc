"""Whether a run outlasts failing user code, and how often its verdict is right, on a tiny model.

    python -m benchmarks.overnight [--parts failures verdicts]

`failures` trains for 48 steps with each kind of code failing once in 100 calls, and with a judge
that is down for a minute. `verdicts` counts the runs that claim a gain.
"""

import argparse
import hashlib
import logging
import tempfile
from pathlib import Path
from typing import Any

import pytest

import copes
from copes.runs.folder import Run
from tests.support import flaky, tiny_models
from tests.training.test_auto import letters

SMALL = {"engine": "transformers", "agent.max_tokens": 4, "logging.tensorboard": False}
QUESTIONS = [{"question": f"Say {n}."} for n in range(200)]


def train(model: Path, **keys: Any) -> tuple[copes.Trained, Run]:
    with tempfile.TemporaryDirectory() as folder:
        trained = copes.train("auto", folder, model=model, **SMALL | keys)
        return trained, Run.open(trained.folder)


def failures(model: Path) -> None:
    print("| code | raised | tried again | unscored | same weights |\n" + "| --- " * 5 + "|")
    keys = {"strategy.population": 16, "strategy.group_size": 8, "batch_size": 2}
    keys |= {"data.validation_size": 8}
    for kind in ("reward", "tool", "environment", "agent", "judge"):
        faults = flaky.Faults(outage=60, outage_at=50) if kind == "judge" else flaky.Faults(100)
        with pytest.MonkeyPatch.context() as patch:
            if kind == "tool":
                flaky.call_the_tool_first(patch)
            _, steady = train(model, **keys | flaky.task(kind, flaky.Faults()))
            _, run = train(model, **keys | flaky.task(kind, faults))
        tables = [each for row in run.metrics.rows for each in (row, row.get("validation", {}))]
        retries, failed = (
            sum(each.get(key, 0) for each in tables) for key in ("retries", "failed")
        )
        is_same = run.ledger.checksums == steady.ledger.checksums
        print(f"| {kind} | {faults.raised} | {retries} | {failed} | {is_same} |", flush=True)


def verdicts(model: Path) -> None:
    def claims_a_gain(seed: int, is_noise: bool) -> bool:
        def noise(question: str, output: str) -> float:
            return hashlib.sha256(f"{seed} {question} {output}".encode()).digest()[0] % 2

        keys = {"steps": 10, "batch_size": 4, "data.validation_size": 40, "data.split_seed": seed}
        strategy = {"population": 128, "seed": seed}
        reward = noise if is_noise else letters
        trained, _ = train(model, data=QUESTIONS, reward=reward, strategy=strategy, **keys)
        return trained.gain is not None and trained.gain.low > 0

    for name, runs in ("noise", 100), ("the number of letters", 20):
        claims = sum(claims_a_gain(seed, name == "noise") for seed in range(runs))
        print(f"with a reward of {name}, {claims} of {runs} runs claim a gain", flush=True)


def main() -> None:
    parts = {"failures": failures, "verdicts": verdicts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    chosen = parser.parse_args().parts
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        model = tiny_models.build("gpt2", Path(scratch))
        for name in chosen:
            parts[name](model)


if __name__ == "__main__":
    main()
