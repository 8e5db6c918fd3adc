"""The quickstart by several methods and seeds, with equal rollouts: a table and a figure.

    python benchmarks/methods.py runs/methods [--methods copes es ...] [--seeds 1 2 3]

Each run takes minutes. Runs that are already in the folder are not made again.
"""

import argparse
import statistics
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from copes.report import Curve, curve_chart
from copes.runs.folder import Run
from copes.runs.storage import Record

METHODS = {
    "copes": ("CoPES, K = 4", []),
    "es": ("ES", ["strategy.subspaces=1"]),
    "es-2alpha": ("ES, twice the step", ["strategy.subspaces=1", "strategy.alpha=4e-3"]),
    "es-2sigma": ("ES, twice sigma", ["strategy.subspaces=1", "strategy.sigma=2e-3"]),
    "k2": ("CoPES, K = 2", ["strategy.subspaces=2"]),
    "k8": ("CoPES, K = 8", ["strategy.subspaces=8"]),
    "independent": ("CoPES, independent z-scores", ["strategy.standardize=independent"]),
    "grpo": ("GRPO", ["method=grpo"]),
    "lora-grpo": ("LoRA GRPO", ["method=grpo", "grpo.lora=true"]),
}


def metrics_of(method: str, seed: int, folder: Path) -> list[Record]:
    run = folder / f"{method}-{seed}"
    settings = [*METHODS[method][1], f"strategy.seed={seed}", f"grpo.seed={seed}"]
    command = [sys.executable, "-m", "copes", "train", "quickstart", "--out", run, "--set"]
    subprocess.run([*command, *settings], check=True, stdout=subprocess.DEVNULL)
    return Run.open(run).metrics.rows


def spread(shares: Sequence[float]) -> str:
    deviation = f" ± {100 * statistics.stdev(shares):.1f}" if len(shares) > 1 else ""
    return f"{100 * statistics.fmean(shares):.1f}{deviation}"


def table_row(label: str, runs: list[list[Record]]) -> str:
    ends = [rows[-1]["validation_score"] for rows in runs]
    cells = [
        label,
        f"{100 * runs[0][0]['validation_score']:.1f}",
        ", ".join(f"{100 * end:.1f}" for end in ends),
        spread(ends),
        spread([statistics.fmean(row["score_mean"] for row in rows[1:]) for rows in runs]),
        f"{statistics.fmean(sum(row['seconds'] for row in rows) for rows in runs):.0f}",
        f"{max(row['peak_memory_mb'] for rows in runs for row in rows) / 1024:.1f}",
    ]
    return f"| {' | '.join(cells)} |"


def curve(label: str, runs: list[list[Record]]) -> Curve:
    """The accuracy of each step's own episodes: the seeds' mean, and their range."""
    steps = [
        [row["score_mean"] for row in rows] for rows in zip(*(r[1:] for r in runs), strict=True)
    ]
    band = [(min(scores), max(scores)) for scores in steps]
    return Curve(label, range(1, len(steps) + 1), list(map(statistics.fmean, steps)), band)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS)[:3])
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    options = parser.parse_args()
    results = {
        METHODS[method][0]: [metrics_of(method, seed, options.folder) for seed in options.seeds]
        for method in options.methods
    }
    print("| method | before, % | after, by seed | mean | in training | steps, s | peak GB |")
    print("| --- " * 7 + "|")
    for label, runs in results.items():
        print(table_row(label, runs))
    curves = [curve(label, runs) for label, runs in results.items()]
    figure = curve_chart(curves, "step", "accuracy of the step's episodes", percent=True)
    figure.savefig(options.folder / "methods.png", dpi=130)


if __name__ == "__main__":
    main()
