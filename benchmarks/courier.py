"""The courier example on several seeds: a table and a figure.

    python benchmarks/courier.py runs/courier [--seeds 11 12 13] [--no-credit] [--set KEY=VALUE]

Runs that are already in the folder are not made again.
"""

import argparse
from pathlib import Path

import copes
from copes.config.loading import parse_overrides
from copes.report import Curve, curve_chart
from copes.runs.folder import Run

TASK = Path(__file__).parents[1] / "examples" / "courier" / "courier.toml"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", nargs="+", type=int, default=[11, 12, 13])
    parser.add_argument("--no-credit", action="store_true", help="score members by reward alone")
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE")
    options = parser.parse_args()
    curves = []
    print("| seed | base | trained | steps, min |\n" + "| --- " * 4 + "|")
    for seed in options.seeds:
        run = options.folder / f"seed-{seed}"
        own = {"strategy.seed": seed, "strategy.fork_credit": not options.no_credit}
        copes.train(TASK, run, **parse_overrides(options.set) | own)
        base, *steps = Run.open(run).metrics.rows
        minutes = sum(row["seconds"] for row in steps) / 60
        scores = (f"{row['validation_score']:.1%}" for row in (base, steps[-1]))
        print(f"| {seed} | {' | '.join(scores)} | {minutes:.1f} |", flush=True)
        x, y = ([row[key] for row in steps] for key in ("step", "score_mean"))
        curves.append(Curve(f"seed {seed}", x, y))
    figure = curve_chart(curves, "step", "parcels that the members collect", percent=True)
    figure.savefig(options.folder / "courier.png", dpi=130)


if __name__ == "__main__":
    main()
