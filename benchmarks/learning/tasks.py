"""The tasks: a model, a prompt, problems and a budget, but no settings of any method."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from benchmarks.learning import signposts
from copes.config.loading import Source, load_config
from examples.arguments import prepare as arguments
from examples.routing import prepare as routing
from examples.secretary import prepare as secretary

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
COURIER = Path(__file__).parents[2] / "examples" / "courier" / "courier.toml"
TASK_KEYS = {"model", "context_length", "task", "reward", "environment", "data", "agent"}
FIRST_GAME = {"test": 1_000_000, "validation": 3_000_000}

Setup = tuple[dict[str, Any], dict[str, Any]]
"""A task's config, and the arguments of `copes.train` that choose its training and scored rows."""


@dataclass(frozen=True)
class Task:
    setup: Callable[[Path, Path, str], Setup]
    """It takes the folder of all data, a folder to write to, and the split that is scored."""
    episodes: float = math.inf
    seconds: float = math.inf
    grpo_batch: int = 8
    """The problems in a GRPO step. Where episodes are long, fewer leave time for more updates."""
    tuned_on: str | None = None
    """A task of the same kind, whose search for GRPO's settings serves this one too."""
    search_seconds: float = 75
    """The length of each run of that search."""
    is_one_line: bool = False
    """Whether an episode is one line of text, which `--exports` can ask other programs for."""


def task_of(source: Source) -> dict[str, Any]:
    return load_config(source).model_dump(mode="json", include=TASK_KEYS, exclude_unset=True)


def _example(example: ModuleType, stem: str, data: Path, folder: Path, split: str) -> Setup:
    if not (folder / "task.toml").exists():
        files = [str(data / f"{stem}_{each}.jsonl") for each in example.SPLITS]
        example.write_task(folder, example.from_files(files))
    return task_of(folder / "task.toml"), {"validation": folder / f"{split}.jsonl"}


def _word_problems(data: Path, _: Path, split: str) -> Setup:
    rows: dict[str, Any] = {"data.train": str(data / "math/word_problems_train.jsonl")}
    if split == "test":
        rows |= {"validation": data / "math/word_problems_test.jsonl", "data.validation_size": None}
    else:  # There is no validation file, so training problems are held out.
        rows["data.validation_size"] = 200
    return task_of("word-problems"), rows


def _game(source: Source, games: int, _data: Path, _folder: Path, split: str) -> Setup:
    seeds = [{"seed": FIRST_GAME[split] + number} for number in range(games)]
    return task_of(source), {"validation": seeds, "data.validation_size": None}


def _secretary(data: Path, folder: Path, split: str) -> Setup:
    folder.mkdir(exist_ok=True)
    return _game(secretary.write_config(folder / "task.toml"), 300, data, folder, split)


SIGNPOSTS = {
    "model": MODEL,
    "context_length": 1024,
    "environment": f"{signposts.__name__}:Signposts",
    "agent": {"chat": False, "max_turn_tokens": 1, "prompt": signposts.PROMPT},
}


def _routing(domain: str) -> Task:
    setup = partial(_example, routing, f"routing/{domain}")
    # The shared prompt is most of a GRPO step's work, so more problems cost little.
    return Task(setup, episodes=3072, grpo_batch=16, tuned_on="banking", is_one_line=True)


def _arguments(intent: str) -> Task:
    setup = partial(_example, arguments, f"calls/{intent}")
    # Shorter searches have too few updates to show that a rate is unstable.
    return Task(setup, episodes=4096, tuned_on="get_weather", search_seconds=200, is_one_line=True)


TASKS = {
    "banking": _routing("banking"),
    "work": _routing("work"),
    "get_weather": _arguments("get_weather"),
    "rate_book": _arguments("rate_book"),
    "words": Task(_word_problems, seconds=720),
    "courier": Task(partial(_game, COURIER, 100), seconds=72, grpo_batch=2),
    "signposts": Task(partial(_game, SIGNPOSTS, 48), seconds=240, grpo_batch=1),
    "secretary": Task(_secretary, seconds=360, grpo_batch=4),
}
