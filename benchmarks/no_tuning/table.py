"""A task's table and plot."""

import statistics
from collections.abc import Iterator, Mapping
from pathlib import Path

from copes.report import Curve, curve_chart
from copes.runs.storage import Record

Results = Mapping[str, list[list[Record]]]
"""By a method's label, and then by seed, what was measured at each mark."""


def mean(points: tuple[Record, ...], key: str) -> float:
    return statistics.fmean(point[key] for point in points)


def table(results: Results) -> Iterator[str]:
    yield "| method | s | steps | score, %, by seed | mean | peak GB | loss on other text |"
    yield "| --- | ---: | ---: | --- | ---: | ---: | ---: |"
    for label, runs in results.items():
        for points in zip(*runs, strict=True):
            cells = [
                label,
                f"{mean(points, 'seconds'):.0f}",
                f"{mean(points, 'steps'):.0f}",
                ", ".join(f"{100 * point['score']:.1f}" for point in points),
                f"{100 * mean(points, 'score'):.1f}",
                f"{max(point['peak_mb'] for point in points) / 1024:.1f}",
                f"{mean(points, 'loss'):.2f}" if "loss" in points[0] else "",
            ]
            yield f"| {' | '.join(cells)} |"


def plot(results: Results, path: Path) -> None:
    curves = []
    for label, runs in results.items():
        marks = list(zip(*runs, strict=True))
        x, y = ([mean(points, key) for points in marks] for key in ("seconds", "score"))
        scores = [[point["score"] for point in points] for points in marks]
        band = [(min(each), max(each)) for each in scores]
        curves.append(Curve(label.replace("`", ""), x, y, band))
    curve_chart(curves, "processor seconds", "held-out score", percent=True).savefig(path, dpi=130)
