"""Memory, open files and threads over a long run, in one process and on Ray.

    python -m benchmarks.soak [--steps 500] [--replicas 1 2]

Each figure is summed over the trainer and all its descendants, and is the median of the samples in
the second tenth of the steps, or in the last. Memory is what a process shares with no other.
"""

import argparse
import statistics
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil

from copes.runs.storage import read_lines
from tests.support import rewards, tiny_models
from tests.support.trainers import Trainer, write_config

SAMPLE_SECONDS = 0.25


def usage(processes: list[psutil.Process]) -> dict[str, float]:
    return {
        "memory, MB": sum(each.memory_full_info().uss for each in processes) / 2**20,
        "open files": sum(each.num_fds() for each in processes),
        "threads": sum(each.num_threads() for each in processes),
        "processes": len(processes),
    }


def soak(config: Path, replicas: int, steps: int) -> list[tuple[int, dict[str, float]]]:
    samples, run = [], config.parent / f"run {replicas}"
    with Trainer(config, run, f"replicas={replicas}", f"steps={steps}") as trainer:
        while trainer.wait(SAMPLE_SECONDS) is None:
            with suppress(psutil.Error):
                sample = usage(trainer.family())
                samples.append((len(read_lines(run / "metrics.jsonl")) - 1, sample))
        trainer.finish()
    return samples


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--replicas", type=int, nargs="+", default=[1, 2])
    options = parser.parse_args()
    tenth = options.steps // 10
    windows = range(tenth, 2 * tenth), range(options.steps - tenth, options.steps)
    names = " | ".join(f"steps {window.start} to {window.stop}" for window in windows)
    print(f"| replicas | measure | {names} | ratio |\n| ---: | --- | ---: | ---: | ---: |")
    with tempfile.TemporaryDirectory() as scratch:
        config = write_config(
            Path(scratch),
            tiny_models.build("gpt2", Path(scratch) / "model"),
            reward=f"{rewards.__file__}:hashed",
            strategy={"population": 4, "subspaces": 2, "sigma": 0.02, "alpha": 0.002},
            speed={},
            validate_every=10,
            snapshots={"every": 10},
        )
        for replicas in options.replicas:
            samples = soak(config, replicas, options.steps)
            for measure in samples[0][1]:
                early, late = (
                    statistics.median(sample[measure] for step, sample in samples if step in window)
                    for window in windows
                )
                print(f"| {replicas} | {measure} | {early:.0f} | {late:.0f} | {late / early:.3f} |")


if __name__ == "__main__":
    main()
