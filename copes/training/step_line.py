"""The lines that are printed after a step. They show only what applies to the run."""

import math
import statistics
from collections.abc import Iterator, Sequence

from copes.runs.storage import Record
from copes.runs.validations import is_win_rate

RECENT_STEPS = 8
MAX_METRICS = 3

_FAILURE_LABELS = {
    "retries": "tried again",
    "forfeited": "counted as the worst",
    "failed": "failed and unscored",
}


def step_lines(
    rows: Sequence[Record], steps_left: float, validate_every: int, has_tools: bool
) -> Iterator[str]:
    """Yield a line for the last row's training, and one for its validation."""
    row, step = rows[-1], rows[-1]["step"]
    name = f"step {step}" + (f"/{step + steps_left}" if math.isfinite(steps_left) else "")
    # A user's agent brings its own tools, which show only once they are called.
    has_tools = has_tools or any(each.get("tool_use") for each in rows)
    if step:
        parts = [name, f"reward {row['reward_mean']:.3f}", *_details(rows, "reward", has_tools)]
        parts.append(f"took {duration(row['seconds'])}")
        if 0 < steps_left < math.inf:
            left = _time_left(rows, int(steps_left), validate_every)
            parts.append(f"about {duration(left)} left")
        yield "  ".join(parts)
    if "validation" in row:
        validations = [each["validation"] for each in rows if "validation" in each]
        yield "  ".join([name, _score(rows), *_details(validations, "score", has_tools)])


def _score(rows: Sequence[Record]) -> str:
    row, base = rows[-1], rows[0].get("validation_score")
    score, problems = row["validation_score"], f"{row['validation']['episodes']:,} problems"
    if not row["step"]:
        if is_win_rate(row):
            return f"validated on {problems}, whose episodes later steps are compared with"
        return f"validation score {score:.3f} on {problems}, before training"
    if is_win_rate(row):
        return f"validation win rate {score:.3f} against step 0"
    return f"validation score {score:.3f}" + ("" if base is None else f" (step 0 had {base:.3f})")


def _details(history: Sequence[Record], shown: str, has_tools: bool) -> Iterator[str]:
    """Yield what is worth saying of the last measures, beside their mean reward or score."""
    measures = history[-1]

    def differs_from_mean(name: str) -> bool:
        pairs = (
            (each["metrics"][name], each[f"{shown}_mean"])
            for each in history
            if name in each.get("metrics", ())
        )
        return any(not math.isclose(*pair, abs_tol=1e-9) for pair in pairs)

    for name in list(filter(differs_from_mean, measures.get("metrics", ())))[:MAX_METRICS]:
        value = measures["metrics"][name]
        yield f"{name} {value:.3f}" if abs(value) < 10 else f"{name} {value:,.1f}"
    if has_tools and "tool_use" in measures:
        yield f"{measures['tool_use']:.0%} of episodes used a tool"
    if usage := measures.get("judge"):
        tokens = usage.get("prompt_tokens", 0) + usage.get("completion_tokens", 0)
        requests = f"{usage['requests']:,} judge request{'s' * (usage['requests'] > 1)}"
        yield requests + (f" ({tokens:,} tokens)" if tokens else "")
    for key, label in _FAILURE_LABELS.items():
        if count := measures.get(key):
            yield f"{count:,} episode{'s' * (count > 1)} {label}"


def duration(seconds: float) -> str:
    if seconds < 99.5:
        return f"{seconds:.1f} s" if seconds < 9.95 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5970 else f"{seconds / 3600:.1f} h"


def _time_left(rows: Sequence[Record], steps_left: int, validate_every: int) -> float:
    step = rows[-1]["step"]
    step_seconds = statistics.fmean(row["seconds"] for row in rows[-RECENT_STEPS:] if row["step"])
    timed = (row["validation"]["seconds"] for row in reversed(rows) if "validation" in row)
    validations = math.ceil((step + steps_left) / validate_every) - step // validate_every
    return float(step_seconds * steps_left + next(timed, 0) * validations)
