"""Whether one model scores better than another on the same problems, and how sure that is."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from copes.runs.storage import Record

CONFIDENCE = 0.95
# The chance that the suggested number of problems shows a true difference of the observed size.
POWER = 0.8

Scores = Sequence[float | None]
"""A score for each problem, or None where it has none."""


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
        return (
            f"On {self.problems:,} problems, {first} scores {self.before:.3f} and {second} "
            f"{self.after:.3f}, a difference of {gain.mean:+.3f} (95% interval {gain.low:+.3f} to "
            f"{gain.high:+.3f}). {second[0].upper()}{second[1:]} {verdict}."
        )


def compare(before: Scores, after: Scores) -> Comparison | None:
    """Return Student's paired interval, or None if fewer than two problems have both scores."""
    from scipy.special import stdtrit

    pairs = [(a, b) for a, b in zip(before, after, strict=True) if a is not None and b is not None]
    if (count := len(pairs)) < 2:
        return None
    firsts, seconds = zip(*pairs, strict=True)
    differences = [b - a for a, b in pairs]
    mean = statistics.fmean(differences)
    # A few differences that happen to agree show no certainty, so the spread is taken to be at
    # least what one differing problem would give.
    unit = max(map(abs, differences)) or max(firsts) - min(firsts) or 1.0
    deviation = max(statistics.stdev(differences), unit / math.sqrt(count))
    reach = float(stdtrit(count - 1, (1 + CONFIDENCE) / 2)) * deviation / math.sqrt(count)
    normal = statistics.NormalDist()
    errors = normal.inv_cdf((1 + CONFIDENCE) / 2) + normal.inv_cdf(POWER)
    needed = None
    if abs(mean) > 1e-9 * unit:
        needed = max(math.ceil(float(f"{(errors * deviation / mean) ** 2:.2g}")), count + 1)
    gain = Gain(mean, mean - reach, mean + reach)
    return Comparison(statistics.fmean(firsts), statistics.fmean(seconds), count, gain, needed)


def against_the_base(rows: Sequence[Record], step: int | None = None) -> Comparison | None:
    """Compare a step's validation, by default the latest, with step 0's in a run's metrics."""
    scores = {row["step"]: row["validation"].get("scores") for row in rows if "validation" in row}
    step = max(scores, default=0) if step is None else step
    if not step or not scores.get(0) or not scores.get(step):
        return None
    return compare(scores[0], scores[step])


def verdict(rows: Sequence[Record], step: int | None = None) -> str:
    """Say whether a step, by default the latest that was validated, is better than the base."""
    validated = {row["step"]: row["validation_score"] for row in rows if "validation_score" in row}
    last = max(validated, default=0)
    if not validated:
        return "There is no verdict, since no problems were held out for validation."
    if not (shown := last if step is None else step) or shown not in validated:
        return "There is no verdict, since no trained step here was validated."
    if comparison := against_the_base(rows, shown):
        text = comparison.describe("the base", f"step {shown}")
    else:
        text = (
            "There is no verdict, since the run lacks the base's score on each of several "
            "problems: compare two evaluations with copes eval --against."
        )
    best = max(validated, key=validated.__getitem__)
    if best not in (0, last) and step in (None, best):
        text += (
            f" Step {best} scores {validated[best]:.3f}, but it was chosen as the best on these "
            "same problems, which flatters it."
        )
    return text
