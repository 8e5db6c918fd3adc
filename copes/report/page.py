"""Finds what the folders hold, and fills the page's template."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

from copes import __version__
from copes.config.loading import to_toml
from copes.errors import UserError
from copes.evaluation.folder import MANIFEST, Evaluation, is_evaluation
from copes.evaluation.results import headings_of
from copes.redaction import scrubbed
from copes.report.charts import as_image, shortened, visible
from copes.report.problems import between_runs, outcomes, parts_of, turns_of
from copes.report.sections import (
    comparisons,
    details,
    evaluation_episodes,
    overview,
    paired,
    pass_charts,
    result_rows,
    run_episodes,
)
from copes.runs.ancestry import starting_model
from copes.runs.folder import Run, is_run
from copes.runs.storage import replace_file
from copes.runs.verdict import metric_differences, verdict
from copes.utils.imports import require


def write_report(folders: Iterable[Path], out: Path) -> None:
    if out.suffix.lower() not in (".html", ".htm") or out.is_dir():
        raise UserError(f"--out {out} is not an HTML file: give a name such as report.html")
    require("matplotlib", "report")
    found = list(
        dict.fromkeys(each.resolve() for folder in folders for each in _find_folders(folder))
    )
    trained = [Run.open(folder) for folder in found if is_run(folder)]
    evaluated = [Evaluation.open(folder) for folder in found if is_evaluation(folder)]
    run_labels = _unique_labels([(run.folder.name, run.folder) for run in trained])
    labels = _unique_labels([(each.label, each.folder) for each in evaluated])
    page = _render(
        dict(zip(run_labels, trained, strict=True)), dict(zip(labels, evaluated, strict=True))
    )
    replace_file(out, page)


def _find_folders(folder: Path) -> list[Path]:
    """Return the runs and evaluations that a folder is or holds."""
    if not folder.is_dir():
        raise UserError(f"{folder} is not a folder: name one that copes train or copes eval wrote")
    if is_evaluation(folder):
        return [folder]
    if is_run(folder):
        return [folder, *sorted(path.parent for path in folder.glob(f"*/{MANIFEST}"))]
    inner = [each for each in sorted(folder.iterdir()) if is_run(each) or is_evaluation(each)]
    if not inner:
        raise UserError(
            f"{folder} holds no run or evaluation: name the --out of copes train or copes eval"
        )
    return [found for each in inner for found in _find_folders(each)]


def _unique_labels(named: Sequence[tuple[str, Path]]) -> list[str]:
    """Return the names, each followed by as much of its folder's path as makes it unique."""
    labels, depth = [name for name, _ in named], 0
    while len(counts := Counter(labels)) < len(labels):
        depth += 1
        labels = [
            label if counts[label] == 1 else f"{name} ({Path(*folder.parts[-depth:])})"
            for label, (name, folder) in zip(labels, named, strict=True)
        ]
    return labels


def _render(trained: Mapping[str, Run], evaluated: Mapping[str, Evaluation]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        finalize=_sanitised,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"shortened": shortened, "image": as_image, "headings": headings_of}
    environment.filters |= {"parts": parts_of, "turns": turns_of}
    return environment.get_template("page.html").render(
        version=__version__,
        overview=[{"run": label} | overview(run) for label, run in trained.items()],
        verdicts={
            label: verdict(run.metrics.rows, start=starting_model(run))
            for label, run in trained.items()
        },
        between_runs=list(between_runs(trained)),
        paired=list(paired(evaluated)),
        comparisons=comparisons(trained),
        runs=[
            (
                label,
                details(run),
                metric_differences(run.metrics.rows),
                outcomes(run),
                list(run_episodes(run)),
                to_toml(run.config()),
            )
            for label, run in trained.items()
        ],
        results=list(result_rows(evaluated)),
        pass_charts=pass_charts(evaluated),
        generations=[(label, list(evaluation_episodes(each))) for label, each in evaluated.items()],
    )


def _sanitised(value: Any) -> Any:
    is_text = isinstance(value, str) and not isinstance(value, Markup)
    # Earlier releases stored secrets, also in the names of metrics.
    return visible(scrubbed(value)) if is_text else value
