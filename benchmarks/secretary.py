"""TextArena's secretary game: what `auto` learns, and how it compares with GRPO as games lengthen.

    python -m benchmarks.secretary learn runs/secretary [--seeds 11 12 13] [--no-forks]
    python -m benchmarks.secretary compare runs/lengths [--seconds 240]

`learn` trains the example, and scores its last step on test games that no setting was chosen on.
`compare` gives `auto` and LoRA GRPO the same processor time at 5, 20 and 80 turns, after tuning
GRPO on other games and another seed, and draws `long-episodes.png`. Each of its runs has one thread
and a process of its own, whose peak memory is reported. Work that is in the folder is not repeated.
"""

import argparse
import json
import multiprocessing
import os
import random
import statistics
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import textarena

import copes
from benchmarks.no_tuning.methods import LORA_GRPO
from benchmarks.no_tuning.trial import run_trial
from copes.config.loading import parse_overrides
from copes.envs.libraries import as_gymnasium
from copes.runs.folder import Run
from copes.runs.storage import Record

CONFIG = str(Path(__file__).parents[1] / "examples" / "secretary" / "secretary.toml")
TEST_GAMES, RANDOM_GAMES = 300, 20_000
FIRST_TEST_SEED, FIRST_TUNING_SEED = 1_000_000, 2_000_000
# The most turns of a game, and how many such games are scored.
LENGTHS = {5: 200, 20: 120, 80: 60}
GRPO = LORA_GRPO | {"batch_size": 2, "grpo.group": 8}
GRID = [(1e-4, 1.0), (3e-4, 1.0), (1e-3, 1.0), (3e-4, 1.5)]
TUNING_TURNS, TUNING_SEED, SEED = 5, 1, 11


def games(count: int, first: int = FIRST_TEST_SEED) -> list[Record]:
    return [{"seed": first + number} for number in range(count)]


def game_of(turns: int) -> Any:
    return partial(textarena.make, "Secretary-v0", N=turns)


def random_player(turns: int) -> float:
    """Return the share of games won by choosing between the two moves with a fair coin."""
    coin, won = random.Random(0), 0.0
    for seed in range(RANDOM_GAMES):
        game, is_over = as_gymnasium(game_of(turns)()), False
        game.reset(seed)
        while not is_over:
            _, reward, is_over, _, _ = game.step(coin.choice(["[accept]", "[continue]"]))
            won += reward
    return won / RANDOM_GAMES


def scored(folder: Path, run: Path, step: int | str) -> str:
    copes.evaluate(run, folder, data=games(TEST_GAMES), step=step, temperature=0)
    (file,) = folder.glob("generations/*.jsonl")
    episodes = [json.loads(line) for line in file.read_text().splitlines()]
    score = statistics.fmean(each["score"] for each in episodes)
    return f"{score:.1%} | {statistics.fmean(each['metrics']['turns'] for each in episodes):.1f}"


def learn(options: argparse.Namespace) -> None:
    keys = {"engine": "transformers", "data.validation_size": 0} | parse_overrides(options.set)
    keys |= {"strategy.fork_gap": None} if options.no_forks else {}
    print("| player | games won | turns a game | steps, min |\n| --- | --- | --- | --- |")
    print(f"| random | {random_player(10):.1%} | | |", flush=True)
    for seed in options.seeds:
        run = options.folder / f"{'no-forks' if options.no_forks else 'auto'}-{seed}"
        copes.train(CONFIG, run, **keys, **{"strategy.seed": seed})
        minutes = sum(row["seconds"] for row in Run.open(run).metrics.rows) / 60
        print(f"| {run.name} | {scored(run / 'test', run, 'last')} | {minutes:.1f} |", flush=True)
    if not options.no_forks:
        print(f"| base | {scored(options.folder / 'base', run, 0)} | |")


def trial(folder: Path, turns: int, seconds: float, held_out: list[Record], **keys: Any) -> Record:
    if not (result := folder.with_name(f"{folder.name}.json")).exists():
        keys |= {"engine": "transformers", "environment": game_of(turns), "steps": 10**6}
        keys |= {"validation": held_out, "data.validation_size": None, "logging.tensorboard": False}
        os.environ["OMP_NUM_THREADS"] = "1"
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            (point,) = pool.submit(run_trial, CONFIG, keys, [seconds], folder, False).result()
        result.write_text(json.dumps(point))
    return dict(json.loads(result.read_text()))


def compare(options: argparse.Namespace) -> None:
    def grpo(rate: float, temperature: float, seed: int) -> dict[str, Any]:
        own = {"lora_learning_rate": rate, "temperature": temperature, "seed": seed}
        return GRPO | {f"grpo.{key}": value for key, value in own.items()}

    tuning, tried = games(LENGTHS[TUNING_TURNS], FIRST_TUNING_SEED), {}
    for setting in GRID:
        folder, keys = options.folder / "tuning-{}-{}".format(*setting), grpo(*setting, TUNING_SEED)
        tried[setting] = trial(folder, TUNING_TURNS, options.seconds / 2, tuning, **keys)["score"]
        print(f"GRPO at rate and temperature {setting}: {tried[setting]:.1%}", flush=True)
    methods = {"auto": {"strategy.seed": SEED}, "LoRA GRPO": grpo(*max(GRID, key=tried.get), SEED)}
    print("\n| turns | method | games won | random player | steps | seconds | peak GB |")
    print("| --- " * 7 + "|")
    points: dict[str, list[Record]] = {name: [] for name in methods}
    chance = [random_player(turns) for turns in LENGTHS]
    for (turns, count), by_chance in zip(LENGTHS.items(), chance, strict=True):
        for name, keys in methods.items():
            folder = options.folder / f"{name.split()[-1].lower()}-{turns}"
            points[name].append(
                point := trial(folder, turns, options.seconds, games(count), **keys)
            )
            print(
                f"| {turns} | {name} | {point['score']:.1%} | {by_chance:.1%} | {point['steps']} "
                f"| {point['seconds']:.0f} | {point['peak_mb'] * 2**20 / 1e9:.1f} |",
                flush=True,
            )
    draw(points, chance, options.folder / "long-episodes.png")


def draw(points: dict[str, list[Record]], chance: list[float], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((8, 3.1), layout="constrained")
    scores, memory = figure.subplots(1, 2)
    for name, found in points.items():
        won = [each["score"] for each in found]
        pairs = zip(won, LENGTHS.values(), strict=True)
        errors = [100 * (abs(share) * (1 - abs(share)) / count) ** 0.5 for share, count in pairs]
        scores.errorbar(list(LENGTHS), [100 * each for each in won], errors, marker="o", label=name)
        memory.plot(list(LENGTHS), [each["peak_mb"] * 2**20 / 1e9 for each in found], marker="o")
    scores.plot(
        list(LENGTHS), [100 * each for each in chance], ":", color="grey", label="random player"
    )
    for axes, label in (scores, "games won, %"), (memory, "peak memory, GB"):
        axes.set(xscale="log", xlabel="most turns in a game", ylabel=label)
        axes.set_xticks(list(LENGTHS), map(str, LENGTHS))
        axes.minorticks_off()
        axes.spines[["top", "right"]].set_visible(False)
    memory.set_ylim(bottom=0)
    scores.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["learn", "compare"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", nargs="+", type=int, default=[11, 12, 13])
    parser.add_argument("--no-forks", action="store_true", help="train as vLLM does")
    parser.add_argument("--seconds", type=float, default=240, help="of processor time for a run")
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    (learn if options.what == "learn" else compare)(options)


if __name__ == "__main__":
    main()
