"""Computes a benchmark's pass@k and means with confidence intervals, and tabulates them."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from statistics import NormalDist, fmean
from typing import TypedDict

from copes.evaluation.benchmarks import Benchmark
from copes.evaluation.folder import Evaluation, Sample
from copes.rewards.protocol import worst_score
from copes.rollouts.episode import Place
from copes.runs.storage import Record
from copes.runs.validations import caveats
from copes.runs.verdict import CONFIDENCE, Comparison, compare

_Z = NormalDist().inv_cdf((1 + CONFIDENCE) / 2)

_HEADINGS = {"accuracy": "Acc", "em": "EM", "f1": "F1"}


class Estimate(TypedDict):
    mean: float
    low: float
    high: float


def pass_at_k(samples: int, correct: int, k: int) -> float:
    """Return the chance of a right one among k samples that are drawn without replacement."""
    draws = math.comb(samples, k)
    return (draws - math.comb(samples - correct, k)) / draws


def largest_k(samples: int) -> int:
    """Return half the samples, as in the paper, but up to 16 if there are that many."""
    return min(samples, max(16, samples // 2))


def estimate(values: Sequence[float]) -> Estimate:
    """Estimate a mean from one value for each problem, since its samples are not independent."""
    count, mean = len(values), fmean(values)
    variance = fmean([(value - mean) ** 2 for value in values])
    if min(values) < 0 or max(values) > 1:
        from scipy.special import stdtrit

        freedom = max(count - 1, 1)
        reach = float(stdtrit(freedom, (1 + CONFIDENCE) / 2)) * math.sqrt(variance / freedom)
        return Estimate(mean=mean, low=mean - reach, high=mean + reach)
    # Wilson's interval, which unlike the bootstrap has a width when all 30 problems fail. Values
    # between 0 and 1 vary less than coin flips, and so count for more. As in Agresti and Coull's
    # rule, z^2 imagined flips keep a few values that happen to agree from counting too much.
    of_flips = mean * (1 - mean)
    ratio = (count * variance / of_flips + _Z**2) / (count + _Z**2) if of_flips else 1.0
    pull = _Z**2 * ratio / count
    centre = (mean + pull / 2) / (1 + pull)
    reach = math.sqrt(pull * of_flips + pull**2 / 4) / (1 + pull)
    low, high = max(0.0, centre - reach), min(1.0, centre + reach)
    return Estimate(mean=mean, low=min(low, mean), high=max(high, mean))


def summarise(benchmark: Benchmark, samples: Mapping[Place, Sample]) -> Record:
    """Summarise a benchmark. Each mean is over a problem's samples first, then over problems.

    If the run trained on some of the problems, the rest are also summarised, as `held_out`.
    """
    result = _summary(benchmark, benchmark.problems, samples)
    if benchmark.trained_on is None:
        return result
    scored = {problem for problem, sample in samples if sample < benchmark.samples}
    rest = [problem for problem in benchmark.problems if problem not in benchmark.trained_on]
    result["trained_on"] = len(scored.intersection(benchmark.problems, benchmark.trained_on))
    if result["trained_on"] and not scored.isdisjoint(rest):
        result["held_out"] = _summary(benchmark, rest, samples)
    return result


def _summary(
    benchmark: Benchmark, numbers: Sequence[int], samples: Mapping[Place, Sample]
) -> Record:
    count = benchmark.samples
    # An episode whose user code failed is missing.
    asked = ([samples.get(Place(problem, n)) for n in range(count)] for problem in numbers)
    problems = [scored for each in asked if (scored := list(filter(None, each)))]
    episodes = [sample for problem in problems for sample in problem]
    names = Counter(name for sample in episodes for name in sample.metrics)
    partial = {name: given for name, given in names.items() if given < len(episodes)}
    unscored = sum(sample.is_unscored for sample in episodes)
    forfeited = sum(sample.is_forfeited for sample in episodes)
    worst = worst_score(sample.score for sample in episodes)
    failed = len(numbers) * count - len(episodes)
    tries = [(len(each), sum(sample.is_correct for sample in each)) for each in problems]
    return {
        "data": benchmark.source,
        "problems": len(problems),
        **({"too_long": len(benchmark.too_long)} if benchmark.too_long else {}),
        "samples": count,
        "temperature": benchmark.sampling.temperature,
        "top_p": benchmark.sampling.top_p,
        "score": estimate([_mean_score(problem, worst) for problem in problems]),
        **({"is_win_rate": True} if episodes[0].is_win_rate else {}),
        "metrics": {name: _metric(problems, name) for name in names},
        **({"metric_episodes": partial} if partial else {}),
        **({"unscored": unscored} if unscored else {}),
        **({"forfeited": forfeited} if forfeited else {}),
        **({"failed": failed} if failed else {}),
        "pass_at_k": {
            str(k): estimate([pass_at_k(drawn, right, k) for drawn, right in tries if drawn >= k])
            for k in range(1, min(largest_k(count), max(tries)[0]) + 1)
        },
        "tool_use": fmean(sample.used_tool for sample in episodes),
        "generated_tokens": fmean(sample.tokens for sample in episodes),
        "stops": dict(Counter(sample.stop for sample in episodes)),
    }


def _mean_score(samples: Sequence[Sample], worst: float) -> float:
    return fmean(
        worst if (it.is_forfeited or it.is_unscored) and not it.is_win_rate else it.score
        for it in samples
    )


def _metric(problems: Sequence[Sequence[Sample]], name: str) -> Estimate:
    """Average one of the reward's metrics over the episodes that have it."""
    given = (
        [each.metrics[name] for each in problem if name in each.metrics] for problem in problems
    )
    return estimate([fmean(values) for values in given if values])


def compare_evaluations(
    first: Evaluation | None, second: Evaluation, name: str
) -> Comparison | None:
    """Compare the second's benchmark with the first's that has the same problems, if one does.

    Problems that either was trained on are left out, unless there are no others. A win rate
    compares the second only with its opponent, whose evaluation need not be given as `first`.
    """
    alike = first.matching_benchmark(second, name) if first else None
    sides = first.samples(alike) if first and alike else {}, second.samples(name)
    if not (second.opponent(name) if (are_wins := is_win_rate(second.results[name])) else alike):
        return None
    worst = worst_score(each.score for side in sides for group in side.values() for each in group)
    scored, trained = {*sides[0], *sides[1]}, {*second.trained_on(name)}
    trained |= {*first.trained_on(alike)} if first and alike else set()
    problems = sorted(scored - trained or scored)
    before, after = (
        [_mean_score(side[problem], worst) if problem in side else None for problem in problems]
        for side in sides
    )
    at = {problem: position for position, problem in enumerate(problems)}
    groups = second.benchmarks[name].get("copies", ())
    copies = [kept for group in groups if (kept := [at[each] for each in group if each in at])]
    return compare(None if are_wins else before, after, copies=copies)


def is_win_rate(result: Record) -> bool:
    return bool(result.get("is_win_rate"))


def has_pass_at_k(result: Record) -> bool:
    """Return False if pass@k means nothing, as where episodes score but none reaches 1."""
    if is_win_rate(result):
        return False
    is_graded_apart = "accuracy" in result["metrics"]
    return is_graded_apart or result["pass_at_k"]["1"]["mean"] > 0 or result["score"]["mean"] == 0


def headline(result: Record) -> dict[str, str]:
    """Return a benchmark's main figures as text, keyed by their headings."""
    passes, partial = result["pass_at_k"], result.get("metric_episodes", {})
    metrics = {name: each for name, each in result["metrics"].items() if name not in partial}
    figures = {_HEADINGS.get(name, name): each for name, each in metrics.items()}
    # For math the score is pass@1, and for QA it is F1.
    if is_win_rate(result):
        figures = ({"win rate": result["win_rate"]} if "win_rate" in result else {}) | figures
    elif abs(result["score"]["mean"] - metrics.get("f1", passes["1"])["mean"]) > 1e-9:
        figures = {"score": result["score"]} | figures
    if "accuracy" not in metrics and has_pass_at_k(result):
        figures["pass@1"] = passes["1"]
    if len(passes) > 1 and has_pass_at_k(result):
        figures[f"pass@{len(passes)}"] = passes[str(len(passes))]
    shares = {"win rate", *_HEADINGS.values(), *(f"pass@{k}" for k in passes)}
    return {
        "problems": str(result["problems"]),
        **({"too long": str(result["too_long"])} if "too_long" in result else {}),
        **({"trained on": str(result["trained_on"])} if result.get("trained_on") else {}),
        "samples": str(result["samples"]),
        **{key: str(result[key]) for key in ("unscored", "forfeited", "failed") if key in result},
        **{name: _interval(each, name in shares) for name, each in figures.items()},
        **_held_out_score(result, is_share="score" not in figures),
    }


def _held_out_score(result: Record, is_share: bool) -> dict[str, str]:
    rest = None if is_win_rate(result) else result.get("held_out")  # A win rate is of the rest.
    return {"score if not trained on": _interval(rest["score"], is_share)} if rest else {}


def _interval(figure: Estimate, is_share: bool) -> str:
    if is_share:
        return f"{figure['mean']:.2%} ({100 * figure['low']:.1f} to {100 * figure['high']:.1f})"
    return f"{figure['mean']:.4g} ({figure['low']:.3g} to {figure['high']:.3g})"


def headings_of(rows: Iterable[Mapping[str, str]]) -> list[str]:
    """Return the headings of all the rows, with those of pass@k last and in order."""
    headings = dict.fromkeys(heading for row in rows for heading in row)
    return sorted(headings, key=_k_of)


def _k_of(heading: str) -> int:
    k = heading.removeprefix("pass@")
    return int(k) if k.isdecimal() else 0


def markdown(results: Mapping[str, Record]) -> str:
    rows = [{"benchmark": name} | headline(result) for name, result in results.items()]
    headings = headings_of(rows)
    cells = [headings, *([row.get(heading, "") for heading in headings] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    table = [f"| {' | '.join(map(str.ljust, line, widths))} |" for line in cells]
    notes = [f"{name}: {note}" for name, each in results.items() for note in _notes(each)]
    return "\n".join([*table, "", *notes] if notes else table)


def _notes(result: Record) -> Iterator[str]:
    """Yield what has to be said below a benchmark's figures."""
    total = result["problems"] * result["samples"]
    for name, count in result.get("metric_episodes", {}).items():
        mean = result["metrics"][name]["mean"]
        yield f"only {count:,} of {total:,} episodes gave {name}, and their mean is {mean:.4g}"
    if count := result.get("trained_on"):
        said = f"the run trained on {count:,} of these {result['problems']:,} problems"
        if (rest := result.get("held_out")) and is_win_rate(result):
            yield f"{said}, and the win rate leaves those out"
        elif rest:
            figures = headline(rest).items()
            shown = ", ".join(f"{name} {value}" for name, value in figures if "(" in value)
            yield f"{said}; the other {rest['problems']:,} have {shown}"
        else:
            yield f"{said}, so no figure is a held-out one"
    yield from caveats(result)
    if is_win_rate(result) and "opponent" not in result:
        yield (
            "the reward only compares episodes, so there is no score: name this evaluation as "
            "--against of another model's, for that model's win rate"
        )
    if "verdict" in result:
        yield result["verdict"]
