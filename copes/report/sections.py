"""What a report shows of training runs and of evaluations."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from statistics import fmean
from typing import Literal

from copes.config.schema import Config
from copes.envs.protocol import Stop
from copes.evaluation.folder import Evaluation, episodes_in, lines_of
from copes.evaluation.results import compare_evaluations, has_pass_at_k, headline
from copes.report.charts import Curve, Figure, curve_chart, range_chart, stack_chart
from copes.runs.ancestry import starting_model
from copes.runs.folder import Run
from copes.runs.storage import Record
from copes.runs.validations import AFTER_EXAMPLES, is_win_rate, step_name, validated, with_examples
from copes.training.budget import Budget

EPISODES_PER_STEP = 2
# An evaluation's best and worst episodes are sought among this many.
LINES_SEARCHED = 2000
# With more curves than this, their confidence bands would hide each other.
MAX_BANDS = 3

Charts = Iterator[tuple[str, Figure]]
"""Pairs of a caption and its chart."""


def validation_curve(
    run: Run, label: str, against: Literal["step", "gpu_hours"] = "step", style: int | None = None
) -> Curve:
    rows = validated(run.metrics.rows)
    x, y = [row.get(against, 0) for row in rows], [row["validation_score"] for row in rows]
    # The model after the examples comes between steps 0 and 1.
    return Curve(label, [0.5 if each == AFTER_EXAMPLES else each for each in x], y, style=style)


def comparisons(runs: Mapping[str, Run]) -> Charts:
    numbered = [(style, label, run) for style, (label, run) in enumerate(runs.items())]
    if scored := [each for each in numbered if each[2].metrics.best()]:
        by_step = [validation_curve(run, label, "step", n) for n, label, run in scored]
        by_hours = [validation_curve(run, label, "gpu_hours", n) for n, label, run in scored]
        percent = all(0 <= score <= 1 for curve in by_step for score in curve.y)
        are_wins = all(is_win_rate(run.metrics.best() or {}) for _, _, run in scored)
        measure = "win rate against step 0" if are_wins else "validation score"
        for curves, axis in ((by_step, "step"), (by_hours, "GPU-hours, without validation")):
            chart = curve_chart(curves, axis, measure, percent=percent, star_best=True)
            yield f"Validation against {'steps' if curves is by_step else 'hours'}", chart
    if rewards := [_reward_curve(run, label, n) for n, label, run in numbered if run.ledger.steps]:
        yield "Mean training reward", curve_chart(rewards, "step", "reward")


def _reward_curve(run: Run, label: str, style: int) -> Curve:
    steps = run.ledger.steps
    return Curve(label, [s.step for s in steps], [fmean(s.rewards) for s in steps], style=style)


def overview(run: Run) -> dict[str, str]:
    config, rows, best = run.config(), run.metrics.rows, run.metrics.best()
    scores = {row["step"]: row["validation_score"] for row in validated(rows)}
    failed = sum(row.get("validation", {}).get("failed", 0) for row in rows)
    done, limit = run.ledger.last_step, config.step_limit
    is_unfinished = limit is not None and run.metrics.last_step < limit and config.gpu_hours is None
    is_unfinished &= not Budget(config, run).is_spent()
    seconds = sum(row.get("seconds", 0) + _validation_seconds(row) for row in with_examples(rows))
    return {
        "method": _method(config),
        "model": config.model.rstrip("/").rpartition("/")[2],
        "steps": f"{done} of {limit}, unfinished" if is_unfinished else str(done),
        starting_model(run).removeprefix("the "): f"{scores[0]:.3f}" if 0 in scores else "",
        **({"after examples": f"{scores[AFTER_EXAMPLES]:.3f}"} if AFTER_EXAMPLES in scores else {}),
        "best": _at_step(best["step"], scores) if best else "not validated",
        "latest": _at_step(next(reversed(scores)), scores) if scores else "",
        **({"left out of validations": f"{failed:,} episodes"} if failed else {}),
        **({"judge": _judge_usage(rows)} if config.judge.rubric else {}),
        "GPU-hours": f"{run.metrics.gpu_hours:.3g}",
        "wall time": f"{seconds / 3600:.1f} h" if seconds >= 3600 else f"{seconds / 60:.1f} min",
    }


def _at_step(step: int, scores: Mapping[int, float]) -> str:
    return f"{scores[step]:.3f} " + ("after examples" if step == AFTER_EXAMPLES else f"at {step}")


def _judge_usage(rows: list[Record]) -> str:
    usage: Counter[str] = Counter()
    for row in rows:
        usage.update(row.get("judge", {}))
        usage.update(row.get("validation", {}).get("judge", {}))
    tokens = usage["prompt_tokens"] + usage["completion_tokens"]
    return f"{usage['requests']:,} requests" + (f", {tokens:,} tokens" if tokens else "")


def _method(config: Config) -> str:
    if config.method == "grpo":
        return "LoRA GRPO" if config.grpo.lora else "full GRPO"
    if config.method == "feedback":
        return "token feedback"
    settings = config.strategy
    name = "ES" if settings.subspaces == 1 else f"CoPES, K={settings.subspaces}"
    apart = ", independent z-scores" if settings.standardize == "independent" else ""
    if config.adapter.rank:
        name += f", adapter of rank {config.adapter.rank}"
    elif settings.rank:
        name += f", rank {settings.rank}"
    name += ", with token feedback" * bool(config.feedback.enabled)
    sigma, alpha = (x if x == "auto" else f"{x:g}" for x in (settings.sigma, settings.alpha))
    return f"{name}, N={settings.population}, σ={sigma}, α={alpha}{apart}"


def details(run: Run) -> Charts:
    if run.ledger.steps:
        spreads = _reward_ranges(run)
        by = " by subspace" if len(spreads) > 1 else ""
        yield f"Range and mean of rewards{by}", range_chart(spreads, "step", "reward")
    if rows := [row for row in run.metrics.rows if "informative" in row]:
        shares = Curve("informative", [r["step"] for r in rows], [r["informative"] for r in rows])
        yield (
            "Problems on which rewards differed",
            curve_chart([shares], "step", "problems", percent=True),
        )
    if rows := [row for row in run.metrics.rows if "distance" in row]:
        steps = [row["step"] for row in rows]
        sigma, alpha, distance = (
            Curve(key, steps, [row[key] for row in rows]) for key in ("sigma", "alpha", "distance")
        )
        yield "Sigma and alpha", curve_chart([sigma, alpha], "step", "size")
        yield (
            f"Distance from {starting_model(run)}",
            curve_chart([distance], "step", "RMS for a trained weight"),
        )
    if rows := [row for row in run.metrics.rows if row.get("time") or _validation_seconds(row)]:
        yield "Where the time went", _time_chart(rows)
    if rows := [row for row in run.metrics.rows if row.get("episodes")]:
        steps = [row["step"] for row in rows]
        if any(row["tool_use"] or row["invalid_calls"] for row in rows):
            chart = curve_chart(_tool_curves(rows), "step", "for each episode")
            yield "Tool use in training", chart
        stops = {
            stop.replace("_", " "): [row["stops"].get(stop, 0) / row["episodes"] for row in rows]
            for stop in Stop
        }
        yield "Why episodes stopped", stack_chart(steps, stops, "step", "episodes", percent=True)


def _reward_ranges(run: Run) -> list[Curve]:
    config = run.config()
    subspaces = config.strategy.subspaces if config.method == "es" else 1
    groups: defaultdict[int, defaultdict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    for record in run.ledger.steps:
        for index, reward in enumerate(record.rewards):  # Members come subspace by subspace.
            groups[index * subspaces // len(record.rewards)][record.step].append(reward)
    return [
        Curve(
            f"subspace {subspace}" if len(groups) > 1 else "all rewards",
            list(steps),
            [fmean(rewards) for rewards in steps.values()],
            [(min(rewards), max(rewards)) for rewards in steps.values()],
        )
        for subspace, steps in groups.items()
    ]


def _validation_seconds(row: Record) -> float:
    return float(row.get("validation", {}).get("seconds", 0))


def _time_chart(rows: list[Record]) -> Figure:
    names = dict.fromkeys(name for row in rows for name in row.get("time", ()))
    parts = {"validation": [_validation_seconds(row) for row in rows]}
    parts |= {name: [row.get("time", {}).get(name, 0) for row in rows] for name in names}
    total = sum(map(sum, parts.values()))
    shares = {f"{name} {sum(seconds) / total:.0%}": seconds for name, seconds in parts.items()}
    return stack_chart([row["step"] for row in rows], shares, "step", "seconds")


def _tool_curves(rows: list[Record]) -> list[Curve]:
    series = {"used a tool": [row["tool_use"] for row in rows]}
    for tool in dict.fromkeys(tool for row in rows for tool in row["tool_calls"]):
        series[f"{tool} calls"] = [row["tool_calls"].get(tool, 0) / row["episodes"] for row in rows]
    series["invalid calls"] = [row["invalid_calls"] / row["episodes"] for row in rows]
    return [Curve(name, [row["step"] for row in rows], values) for name, values in series.items()]


def run_episodes(run: Run) -> Iterator[tuple[str, Record]]:
    """Yield labelled episodes from the first, the middle and the last step of training.

    A run that has taken no step has its validation's instead.
    """
    last = run.ledger.last_step
    split = "training" if last else "validation"
    for step in sorted({1, (last + 1) // 2, last}) if last else [run.ledger.latest]:
        for record in itertools.islice(run.trajectories(step, split), EPISODES_PER_STEP):
            yield f"{split}, {step_name(step)}", record


def result_rows(evaluations: Mapping[str, Evaluation]) -> Iterator[dict[str, str]]:
    has_tools = any(it["tool_use"] for each in evaluations.values() for it in each.results.values())
    for name in _benchmarks(evaluations):
        for label, evaluation in evaluations.items():
            place = {"benchmark": name, "model": label}
            if result := evaluation.results.get(name):
                place["temperature"] = f"{result['temperature']:g}"
                place |= {"tool use": f"{result['tool_use']:.0%}"} if has_tools else {}
                yield place | headline(result)
            elif name in evaluation.benchmarks:
                yield place | {"problems": "unfinished"}


def paired(evaluations: Mapping[str, Evaluation]) -> Iterator[tuple[str, str]]:
    """Yield each benchmark, with how an evaluation compares with the first on the same problems."""
    listed = list(evaluations.items())
    for place, (label, evaluation) in enumerate(listed):
        for name, result in evaluation.results.items():
            if result.get("is_win_rate"):  # It is against its opponent, and no other.
                yield from [(name, result["verdict"])] if "verdict" in result else ()
                continue
            alike = (
                each for each in listed[:place] if each[1].matching_benchmark(evaluation, name)
            )
            # The first that the same code scored, or else the first of all.
            first = max(alike, key=lambda each: each[1].is_scored_like(evaluation), default=None)
            if first and not first[1].is_scored_like(evaluation):
                yield name, f'"{label}" is not compared with "{first[0]}", which other code scored.'
            elif first and (comparison := compare_evaluations(first[1], evaluation, name)):
                yield name, comparison.describe(f'"{first[0]}"', f'"{label}"')


def pass_charts(evaluations: Mapping[str, Evaluation]) -> Charts:
    for name in _benchmarks(evaluations):
        curves = [
            _pass_curve(label, evaluation.results[name]["pass_at_k"], style)
            for style, (label, evaluation) in enumerate(evaluations.items())
            if name in evaluation.results and has_pass_at_k(evaluation.results[name])
        ]
        if len(curves) > MAX_BANDS:
            curves = [replace(curve, band=()) for curve in curves]
        if any(len(curve.x) > 1 for curve in curves):
            yield f"Pass@k on {name}", curve_chart(curves, "k", "pass@k", percent=True)


def evaluation_episodes(evaluation: Evaluation) -> Iterator[tuple[str, Record]]:
    """Yield the best and the worst among each benchmark's first episodes."""
    for name in evaluation.benchmarks:
        lines = itertools.islice(lines_of(evaluation.generations(name)), LINES_SEARCHED)
        records = [record for _, record in episodes_in(lines)]
        if records:
            best, worst = (pick(records, key=lambda each: each["score"]) for pick in (max, min))
            yield from ((name, record) for record in ([best] if best is worst else [best, worst]))


def _benchmarks(evaluations: Mapping[str, Evaluation]) -> list[str]:
    names = (name for each in evaluations.values() for name in each.benchmarks)
    return list(dict.fromkeys(names))


def _pass_curve(label: str, passes: Mapping[str, Record], style: int) -> Curve:
    means = [figure["mean"] for figure in passes.values()]
    band = [(figure["low"], figure["high"]) for figure in passes.values()]
    return Curve(label, [int(k) for k in passes], means, band, style)
