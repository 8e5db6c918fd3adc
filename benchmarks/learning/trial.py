"""One run of one method on one task, and what is measured of it."""

import hashlib
import json
import math
import shutil
from dataclasses import asdict, dataclass
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import copes
from benchmarks.learning.methods import BASES, COMMON, METHODS
from benchmarks.learning.tasks import TASKS, Setup
from benchmarks.timed_run import TimedRun, timed_run
from copes.config.loading import load_config, parse_overrides
from copes.runs.storage import Record
from copes.training.api import request_of
from copes.training.measures import peak_memory_mb
from copes.training.preparation import TrainRequest

UNRELATED, UNRELATED_TOKENS = Path(__file__).parents[2] / "LICENSE", 1024


@dataclass(frozen=True)
class Trial:
    """All that tells one run from another."""

    task: str
    method: str
    split: str
    seed: int = 0
    changes: tuple[str, ...] = ()
    """Assignments, as `--set` takes them."""
    multiple: int | None = None
    """If set, it trains for this many times the preset's steps, and is scored as it goes."""
    is_search: bool = False
    """Whether it is one of the short runs that choose GRPO's settings."""

    @property
    def name(self) -> str:
        digest = hashlib.sha256(json.dumps(asdict(self)).encode()).hexdigest()[:8]
        return f"{self.method}-{self.seed}-{digest}"

    def request(self, setup: Setup, model: Path | None = None) -> TrainRequest:
        config, rows = setup
        keys = COMMON | {"strategy.seed": self.seed} | rows | dict(METHODS[self.method].settings)
        if self.method == "grpo":
            keys |= {"grpo.seed": self.seed, "batch_size": TASKS[self.task].grpo_batch}
        keys |= parse_overrides(self.changes) | ({"model": str(model)} if model else {})
        return request_of({"extends": "auto", **config}, **keys)


def run_trial(
    trial: Trial, setup: Setup, model: Path | None, seconds: float, folder: Path
) -> Record:
    """Train for `seconds`, or if that is infinite for the task's episodes, and score the result."""
    with timed_run(trial.request(setup, model), folder) as timed:
        validations = _train_and_validate(timed, trial.multiple) if trial.multiple else []
        if trial.method in BASES:
            timed.train(steps=0)
        elif not validations:
            timed.train(seconds, TASKS[trial.task].episodes if math.isinf(seconds) else math.inf)
        # vLLM holds the model in another process, which this figure would leave out.
        peak = None if timed.config.engine == "vllm" else peak_memory_mb()
        score = validations[-1] if validations else timed.score()
    steps = timed.run.metrics.rows[1:]
    clock = sum(row["seconds"] for row in steps)
    return {
        "trial": asdict(trial),
        "score": score,
        "best": max(validations, default=None),
        "seconds": timed.budget.spent[-1],
        "steps": len(steps),
        "episodes": sum(row["episodes"] for row in steps),
        "peak_mb": peak,
        "learning": sum(row["time"]["learning"] for row in steps) / clock if steps else None,
        # A step's episodes come from the model as it was when the step began.
        "curve": [[timed.budget.spent[n], row["score_mean"]] for n, row in enumerate(steps)],
        # An engine that cannot read goes on with members alone, which the table has to show.
        "feedback_obstacle": timed.run.ledger.header.feedback_obstacle,
    }


def _train_and_validate(timed: TimedRun, multiple: int) -> list[float]:
    last = multiple * (load_config("auto", {"model": timed.config.model}).step_limit or 0)
    last, every, scores = min(last, timed.config.step_limit or 0), timed.config.validate_every, []
    for step in [*range(every, last, every), last]:
        timed.train(steps=step)
        scores.append(timed.score())
    return scores


def unrelated_loss(folder: Path) -> Record:
    """Return the last step's loss on unrelated text in nats a token, and keep no export."""
    export = folder / "exported"
    shutil.rmtree(export, ignore_errors=True)
    copes.export(folder, export)
    tokens = AutoTokenizer.from_pretrained(export).encode(" ".join(UNRELATED.read_text().split()))
    ids = torch.tensor([tokens[:UNRELATED_TOKENS]])
    with torch.inference_mode():
        loss = float(AutoModelForCausalLM.from_pretrained(export)(ids, labels=ids).loss)
    shutil.rmtree(export)
    return {"loss": loss}
