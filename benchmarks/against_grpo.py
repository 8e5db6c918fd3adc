"""`auto` against tuned LoRA GRPO at equal processor time, on one game of 5, 20 and 80 turns.

    python -m benchmarks.against_grpo runs/lengths [--seconds 240] [--seeds 11 12 13]

It tunes GRPO for each length on other games and another seed, prints a table, and draws
`against-grpo.png`. Each run has one thread and a process of its own, whose peak memory is reported.
Members act on every token, as they do on vLLM. Runs already in the folder are not made again.
"""

import argparse
import json
import multiprocessing
import os
import random
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

from benchmarks.no_tuning.methods import LORA_GRPO
from benchmarks.no_tuning.trial import run_trial
from copes.runs.storage import Record

LENGTHS = (5, 20, 80)
SCORED_TURNS = 960
FIRST_TEST_SEED, FIRST_TUNING_SEED = 1_000_000, 3_000_000
# GRPO's learning rates are tried in this order, until one leaves nothing to gain.
RATES, NEARLY_PERFECT = (1e-4, 3e-4, 1e-3), 0.99
MAX_TUNING_TURNS, TUNING_SEED = 20, 1
LABELS = {"base": "base", "auto": "auto", "grpo": "LoRA GRPO"}

WAYS = ("north", "south", "east", "west")
PROMPT = """\
Go to the food, and not to the dog.

dog north, food west: west
food north, dog west: north
dog west, food east: east
food south, dog east: south
dog east, food south: south
food east, dog north: east
{question}"""
TASK = {
    "model": "HuggingFaceTB/SmolLM2-135M-Instruct",
    "engine": "transformers",
    "dtype": "float32",
    "context_length": 1024,
    "agent.chat": False,
    "agent.max_turn_tokens": 1,
    "agent.prompt": PROMPT,
    # With the preset's eight games a step, one step of 80 turns would outlast the whole run.
    "batch_size": 1,
    "strategy.population": 32,
    "strategy.fork_gap": None,
    "steps": 10**6,
    "data.validation_size": None,
    "logging.tensorboard": False,
}

Results = dict[str, dict[int, list[Record]]]
"""For each method and length, what each seed's run measured."""


class Signposts:
    """Each turn names the way to the food and the way to a dog. The score is the share got right.

    A game always runs to its end and a turn is as hard at any length, so a longer game only spreads
    the one reward over more choices.
    """

    def __init__(self, turns: int) -> None:
        self._turns = turns

    def reset(self, seed: int) -> tuple[str, Record]:
        self._random, self._turns_left = random.Random(seed), self._turns
        return self._next_sign(), {}

    def step(self, action: str) -> tuple[str, float, bool, bool, Record]:
        reward = (action == self._way) / self._turns
        self._turns_left -= 1
        return self._next_sign(), reward, not self._turns_left, False, {}

    def _next_sign(self) -> str:
        self._way, wrong = self._random.sample(WAYS, 2)
        return ", ".join(self._random.sample([f"food {self._way}", f"dog {wrong}"], 2)) + ":"


def trial(folder: Path, turns: int, seconds: float, first_game: int, keys: Record) -> Record:
    """Train for `seconds`, and score the last step on the games from the seed `first_game` on."""
    if not (result := folder.with_name(f"{folder.name}.json")).exists():
        held_out = [{"seed": first_game + number} for number in range(SCORED_TURNS // turns)]
        keys = TASK | keys | {"environment": partial(Signposts, turns), "validation": held_out}
        os.environ["OMP_NUM_THREADS"] = "1"
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            (point,) = pool.submit(run_trial, "auto", keys, [seconds], folder, False).result()
        result.write_text(json.dumps(point))
    return dict(json.loads(result.read_text()))


def tuned_grpo(folder: Path, turns: int, seconds: float) -> Record:
    """Return GRPO's best settings for one length. A rate that suits few steps diverges in many."""
    # Shorter games in proportionally less time also allow only a few steps, and cost far less.
    tuning_turns = min(turns, MAX_TUNING_TURNS)
    seconds *= tuning_turns / turns
    best_score, best = -1.0, {}
    for rate in RATES:
        keys = LORA_GRPO | {"grpo.lora_learning_rate": rate}
        run, seeded = folder / f"tuning-{turns}-{rate}", keys | {"grpo.seed": TUNING_SEED}
        score = trial(run, tuning_turns, seconds, FIRST_TUNING_SEED, seeded)["score"]
        print(f"GRPO for {turns} turns, at the rate {rate}: {score:.1%}", flush=True)
        if score > best_score:
            best_score, best = score, keys
        if score >= NEARLY_PERFECT:
            break
    return best


def compare(folder: Path, seconds: float, seeds: list[int]) -> Results:
    grpo = {turns: tuned_grpo(folder, turns, seconds) for turns in LENGTHS}
    results: Results = {name: {turns: [] for turns in LENGTHS} for name in LABELS}
    for turns in LENGTHS:
        results["base"][turns] = [trial(folder / f"base-{turns}", turns, 0, FIRST_TEST_SEED, {})]
    for seed in seeds:
        for turns in LENGTHS:
            methods = {"auto": {"strategy.seed": seed}, "grpo": grpo[turns] | {"grpo.seed": seed}}
            for name, keys in methods.items():
                run = folder / f"{name}-{turns}-{seed}"
                results[name][turns].append(trial(run, turns, seconds, FIRST_TEST_SEED, keys))
                print(f"{run.name}: {results[name][turns][-1]['score']:.1%}", flush=True)
    return results


def peak_gb(run: Record) -> float:
    return float(run["peak_mb"] * 2**20 / 1e9)


def print_table(results: Results) -> None:
    print("\n| turns | method | right, %, by seed | mean | steps | seconds | peak GB |")
    print("| --- " * 7 + "|")
    for turns in LENGTHS:
        for name, by_length in results.items():
            runs = by_length[turns]
            by_seed = ", ".join(f"{100 * run['score']:.1f}" for run in runs)
            score, steps, seconds = (
                fmean(run[key] for run in runs) for key in ("score", "steps", "seconds")
            )
            print(
                f"| {turns} | {LABELS[name]} | {by_seed} | {100 * score:.1f} | {steps:.0f} "
                f"| {seconds:.0f} | {fmean(map(peak_gb, runs)):.1f} |"
            )


def draw(results: Results, path: Path) -> None:
    """Draw each method's means as a line, and each seed as a dot."""
    from matplotlib.figure import Figure

    figure = Figure((8, 3.1), layout="constrained")
    panels: dict[str, Any] = {
        "right moves, %": lambda run: 100 * run["score"],
        "peak memory, GB": peak_gb,
    }
    for axes, (label, value) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for (name, by_length), colour in zip(results.items(), ("grey", "C0", "C1"), strict=True):
            means = [fmean(map(value, runs)) for runs in by_length.values()]
            style = ":" if name == "base" else "-"
            axes.plot(LENGTHS, means, style, color=colour, label=LABELS[name])
            for turns, runs in by_length.items():
                axes.plot([turns] * len(runs), list(map(value, runs)), ".", color=colour)
        axes.set(xscale="log", xlabel="turns in a game", ylabel=label)
        axes.set_xticks(LENGTHS, map(str, LENGTHS))
        axes.minorticks_off()
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[1].set_ylim(bottom=0)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), frameon=False, loc="outside right")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seconds", type=float, default=240, help="of processor time for a run")
    parser.add_argument("--seeds", nargs="+", type=int, default=[11, 12, 13])
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    results = compare(options.folder, options.seconds, options.seeds)
    print_table(results)
    draw(results, options.folder / "against-grpo.png")


if __name__ == "__main__":
    main()
