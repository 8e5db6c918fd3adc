"""Whether one model scores better than another on the same problems, and how sure that is."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from copes.rewards.protocol import LEVEL
from copes.runs.storage import Record
from copes.runs.validations import (
    AFTER_EXAMPLES,
    best_of,
    caveats_of_row,
    is_win_rate,
    step_name,
    validated,
    with_examples,
)

CONFIDENCE = 0.95
# The chance that the suggested number of problems shows a true difference of the observed size.
POWER = 0.8
# Scores outside 0 to 1 have no known limit, so an unseen one may lie further out than any seen.
# Tuned on log-normal scores against constant ones, in benchmarks/verdicts.py.
UNBOUNDED_MARGIN = 1.5

Scores = Sequence[float | None]
"""A score for each problem, or None where it has none."""
Values = NDArray[np.float64]


@dataclass(frozen=True)
class Gain:
    """A mean difference in score, paired by problem, and its 95% confidence interval."""

    mean: float
    low: float
    high: float


@dataclass(frozen=True)
class Comparison:
    before: float
    after: float
    """Both are means over the problems that both models were scored on."""
    problems: int
    gain: Gain
    needed: int | None
    """How many problems would settle a difference of this size, or None if it is zero."""
    unscored: int = 0
    """The problems that are left out, since one of the models has no score on them."""
    is_win_rate: bool = False
    """Whether `after` is the second model's share of wins against the first, and `before` 0.5."""

    @property
    def interval(self) -> str:
        return f"{_signed(self.gain.low)} to {_signed(self.gain.high)}"

    @property
    def win_rate(self) -> Gain:
        """The share of wins with its interval, if that is what `after` is."""
        low, high = LEVEL + self.gain.low, LEVEL + self.gain.high
        return Gain(self.after, max(low, 0.0), min(high, 1.0))

    def describe(self, first: str, second: str) -> str:
        """Return the figures and the verdict, given what to call the two models."""
        gain = self.gain
        if gain.low > 0 or gain.high < 0:
            verdict = f"is {'better' if gain.low > 0 else 'worse'} than {first}"
        elif self.needed:
            verdict = (
                f"is not distinguishable from {first}: about {self.needed:,} problems would settle "
                "a difference of this size"
            )
        else:
            verdict = f"is not distinguishable from {first}: there is no difference to settle"
        left_out = f" (without {self.unscored:,} that lack a score)" if self.unscored else ""
        figures = (
            f"{first} scores {self.before:.3f} and {second} {self.after:.3f}, a difference of "
            f"{_signed(gain.mean)} (95% interval {self.interval})"
        )
        if self.is_win_rate:
            figures = (
                f"{second} has a win rate of {self.after:.3f} against {first} (95% interval "
                f"{self.win_rate.low:.3f} to {self.win_rate.high:.3f}), where a tie counts as half"
            )
        return (
            f"On {self.problems:,} problems{left_out}, {figures}. "
            f"{second[0].upper()}{second[1:]} {verdict}."
        )


def _signed(value: float) -> str:
    """Format a difference so that rounding never hides which side of zero it is on."""
    return f"{value:+.1e}" if 0 < abs(value) < 5e-4 else f"{value:+.3f}"


def compare(
    before: Scores | None, after: Scores, candidates: int = 1, copies: Sequence[Sequence[int]] = ()
) -> Comparison | None:
    """Return the paired interval, or None if fewer than two problems have both scores.

    Student's interval trusts that the problems show every kind of outcome. With few problems or
    skewed scores they do not, and it calls chance a gain in up to half of all runs. So each end of
    this interval is found as if there were one more problem that goes against it, by the Bayesian
    bootstrap (Gaffke's bound). For scores of 0 and 1, that comes to the exact sign test.

    If `after` was picked from several `candidates` by these same scores, the interval is widened
    to hold for all of them at once. The positions in each of `copies` count as one problem.
    Without `before`, the scores are shares of wins against the first model.
    """
    are_wins = before is None
    before = _merged([LEVEL] * len(after) if before is None else before, copies)
    after = _merged(after, copies)
    pairs = [(a, b) for a, b in zip(before, after, strict=True) if a is not None and b is not None]
    if (count := len(pairs)) < 2:
        return None
    firsts, seconds = np.array(pairs, dtype=float).T
    # In units of the unseen difference, no power of a very large or small score overflows.
    unit = LEVEL if are_wins else _unseen_difference(firsts, seconds)
    differences, tail = (seconds - firsts) / unit, (1 - CONFIDENCE) / 2 / candidates
    mean = float(differences.mean())
    low, high = (side * float(_lower_bound(side * differences, count, tail)) for side in (1, -1))
    needed = _problems_needed(np.sign(mean) * differences, tail) if abs(mean) > 1e-9 else None
    gain = Gain(mean * unit, low * unit, high * unit)
    means = float(firsts.mean()), float(seconds.mean())
    return Comparison(*means, count, gain, needed, len(before) - count, are_wins)


def _merged(scores: Scores, copies: Sequence[Sequence[int]]) -> Scores:
    """Return one mean for the copies of each problem, whose outcomes are not independent."""
    repeated = {position for group in copies for position in group}
    given = ([score for at in group if (score := scores[at]) is not None] for group in copies)
    means = [float(np.mean(each)) if each else None for each in given]
    return [score for position, score in enumerate(scores) if position not in repeated] + means


def _unseen_difference(firsts: Values, seconds: Values) -> float:
    """Return by how much the two models might differ on a problem unlike those that were scored.

    That is the largest difference seen, or the widest gap between scores if that is more: a
    reward with such a step, as between right and wrong, may take it on the next problem.
    """
    scores = np.concatenate([firsts, seconds])
    is_bounded = scores.min() >= 0 and scores.max() <= 1
    if is_bounded and not (np.ptp(firsts) and np.ptp(seconds)):
        # A model that always scored the same has shown nothing of its rare outcomes.
        scores = np.append(scores, [0, 1])
    largest = float(max(np.abs(seconds - firsts).max(), np.diff(np.sort(scores)).max())) or 1.0
    return largest if is_bounded else UNBOUNDED_MARGIN * largest


def _lower_bound(differences: Values, problems: int | Values, tail: float) -> Values:
    """Return a lower bound on the mean of so many `problems` like these, and one more of -1.

    The bootstrap weights them by a flat Dirichlet distribution. The first three moments of that
    weighted mean have closed forms, so nothing is sampled, and one input has one verdict.
    """
    from scipy.stats import pearson3

    total = problems + 1
    first, second, third = (
        (problems * np.mean((differences + 1) ** power)) / total for power in (1, 2, 3)
    )
    variance = np.maximum(second - first**2, 1e-30) / (total + 1)
    skew = 2 * (third - 3 * first * second + 2 * first**3) / (total + 1) / (total + 2)
    bound: Values = first - 1 + np.sqrt(variance) * pearson3.ppf(tail, skew / variance**1.5)
    return bound


def _problems_needed(gains: Values, tail: float) -> int | None:
    """Return about how many problems like these would show their mean to be above zero."""
    sizes = np.ceil((len(gains) + 1) * 1.05 ** np.arange(400))
    margin = NormalDist().inv_cdf(POWER) * gains.std() / np.sqrt(sizes)
    enough = sizes[_lower_bound(gains, sizes, tail) > margin]
    return max(int(float(f"{enough[0]:.2g}")), len(gains) + 1) if len(enough) else None


def against_the_base(
    rows: Sequence[Record], step: int | None = None, metric: str | None = None
) -> Comparison | None:
    """Compare a step's validation, by default the latest, with step 0's in a run's metrics.

    It compares their scores, or else one `metric` of the reward.
    """
    by_step = {row["step"]: row for row in validated(rows)}
    last = next(reversed(by_step), 0)
    step = last if step is None else step
    before, after = (_scores(by_step.get(each, {}), metric) for each in (0, step))
    if not step or not before or not after:
        return None
    # Whoever asks for an earlier step has picked it, most likely for its score.
    candidates = 1 if step == last else len(by_step) - 1
    are_wins = metric is None and is_win_rate(by_step[step])
    copies = by_step[step]["validation"].get("copies", ())
    return compare(None if are_wins else before, after, candidates, copies)


def _scores(row: Record, metric: str | None) -> Scores:
    validation = row.get("validation", {})
    holder, key = (
        (validation.get("metric_scores", {}), metric) if metric else (validation, "scores")
    )
    return list(holder.get(key, ()))


def metric_differences(rows: Sequence[Record], step: int | None = None) -> list[dict[str, str]]:
    """Return a table's rows: each metric of the reward at a step, paired with the base's."""
    rows = validated(rows)
    names = rows[0].get("validation", {}).get("metric_scores", ()) if rows else ()
    compared = ((name, against_the_base(rows, step, name)) for name in names)
    return [{"metric": name} | table_row(each) for name, each in compared if each]


def table_row(comparison: Comparison) -> dict[str, str]:
    """Return a comparison's figures as text, keyed by their headings."""
    row, wins = {"problems": f"{comparison.problems:,}"}, comparison.win_rate
    if comparison.is_win_rate:
        return row | {
            "win rate": f"{wins.mean:.3f}",
            "95% interval": f"{wins.low:.3f} to {wins.high:.3f}",
        }
    return row | {
        "before": f"{comparison.before:.3f}",
        "after": f"{comparison.after:.3f}",
        "difference": _signed(comparison.gain.mean),
        "95% interval": comparison.interval,
    }


def verdict(rows: Sequence[Record], step: int | None = None, start: str = "the base") -> str:
    """Say whether a step, by default the latest that was validated, is better than step 0.

    `start` is what to call the model at step 0.
    """
    scores = {row["step"]: row["validation_score"] for row in validated(rows)}
    last = next(reversed(scores), 0)
    if not scores:
        return "There is no verdict, since no problems were held out for validation."
    if not (shown := last if step is None else step) or shown not in scores:
        return "There is no verdict, since no trained step here was validated."
    if comparison := against_the_base(rows, shown):
        text = comparison.describe(start, step_name(shown))
        if shown != last:
            text += f" The interval allows for picking one of {len(scores) - 1} validated steps."
    else:
        text = (
            f"There is no verdict, since the run lacks {start}'s score on each of several "
            "problems: compare two evaluations with copes eval --against."
        )
    text += "".join(_describe_examples(rows, shown))
    for row in with_examples(rows):
        if row["step"] in (0, shown) and (said := caveats_of_row(row)):
            text += f" {step_name(row['step']).capitalize()} has {', and '.join(said)}."
    if any("superseded" in row for row in rows):
        text += " The task's code changed during the run, and only its latest scores are compared."
    best = (best_of(rows) or {})["step"]
    if best not in (0, last) and step in (None, best):
        has = "has a win rate of" if comparison and comparison.is_win_rate else "scores"
        text += (
            f" {step_name(best).capitalize()} {has} {scores[best]:.3f}, but it was chosen as the "
            "best on these same problems, which flatters it."
        )
    return text


def _describe_examples(rows: Sequence[Record], shown: int) -> Iterator[str]:
    """Yield the sentences that tell the examples' part in a gain from the rewards'."""
    by_step = {row["step"]: row for row in validated(rows)}
    if (row := by_step.get(AFTER_EXAMPLES)) is None:
        return
    if shown != AFTER_EXAMPLES:
        before, after = (_scores(each, None) for each in (row, by_step[shown]))
        added = compare(before, after, copies=row["validation"].get("copies", ()))
        yield f" After the examples the score was {row['validation_score']:.3f}"
        if added:
            yield f", and the rewards added {_signed(added.gain.mean)} ({added.interval})"
        yield "."
    elif row.get("loss") is not None:
        yield (
            f" The loss on held-out examples went from {row['loss_before']:.3f} to "
            f"{row['loss']:.3f} nats a token."
        )
