"""Keeps a resumed run's validations comparable when the code that scores them has changed."""

import logging
import math
from collections.abc import Mapping
from contextlib import closing
from itertools import zip_longest
from statistics import fmean

from copes import __version__
from copes.errors import UserError
from copes.rewards.custom import is_relative
from copes.runs.folder import Run
from copes.runs.journal import RESCORING
from copes.runs.scoring import WHAT
from copes.runs.storage import Record
from copes.runs.validations import AFTER_EXAMPLES, step_name, superseded, validated, with_examples
from copes.training.preparation import RunContext
from copes.training.recorder import validate
from copes.utils import progress
from copes.workers.pool import start_pool

# Greedy output varies with the batch and the hardware, so this share of the scores may differ.
ROUNDING_SHARE = 0.05

log = logging.getLogger(__name__)


def has_changed(context: RunContext, run: Run) -> bool:
    """Return whether the run's validations are known to be of other code."""
    return _latest(run).get("code") not in (None, context.scoring.name)


def rescore(context: RunContext, run: Run) -> None:
    """Score the base and the best step again if the code may have changed, and set the rest aside.

    Where no digest can tell, the earlier scores stand only if these two get theirs again, but for
    the few problems that an engine's rounding can turn.
    """
    rows, is_changed = validated(run.metrics.rows), has_changed(context, run)
    # Another release may have another grader or agent, and an earlier one kept no digest.
    may_have_changed = _latest(run).get("copes") != __version__ or context.scoring.is_partly_unseen
    task, problems = context.spec.environment.task, context.problems.validation
    if not (is_changed and rows) and is_relative(task, problems) and _lacks_opponents(run):
        log.warning("the base's validation episodes are gone, so they are played again")
        _score(context, run, 0)
        run.drop_journals(RESCORING)
    if not rows or not (is_changed or may_have_changed):
        return
    best = run.metrics.best() or rows[0]
    steps, last = {0, best["step"]}, run.ledger.last_step
    if is_changed:
        steps |= {AFTER_EXAMPLES} & {row["step"] for row in rows}
        # The trainer validates the model that it starts with, on the engine that it needs anyway.
        if run.ledger.lessons and not last:
            steps.discard(AFTER_EXAMPLES)
        elif last % context.config.validate_every == 0 or last == context.config.step_limit:
            steps.discard(last)
        log.warning("%s has changed, so the base is scored again", WHAT)
    else:
        log.info("checking that the earlier validations hold, since %s may have changed", WHAT)
    fresh = {
        step: found for step in sorted(steps, key=abs) if (found := _score(context, run, step))
    }
    run.drop_journals(RESCORING)
    stored = {row["step"]: row for row in with_examples(run.metrics.rows)}
    changed = {step: _share_changed(stored.get(step, {}), each) for step, each in fresh.items()}
    allowed = max(ROUNDING_SHARE, 1 / len(context.problems.validation))
    if not is_changed and all(share <= allowed and share < 1 for share in changed.values()):
        if newer := {step: fresh[step] for step, share in changed.items() if share}:
            run.metrics.rewrite([_with_scores(row, newer) for row in run.metrics.rows])
        return
    log.warning("the earlier validations no longer count for the best step or for the verdict")
    run.drop_unfinished()
    rewritten = [_with_scores(superseded(row), fresh) for row in run.metrics.rows]
    if 0 in fresh and rewritten[0]["step"] == 0:
        rewritten[0]["reward_mean"] = fresh[0]["validation"]["reward_mean"]
    run.metrics.rewrite(rewritten)


def _with_scores(row: Record, by_step: Mapping[int, Record]) -> Record:
    if "examples" in row:
        row = row | {"examples": row["examples"] | by_step.get(AFTER_EXAMPLES, {})}
    return row | by_step.get(row["step"], {})


def _lacks_opponents(run: Run) -> bool:
    return bool(run.ledger.steps or run.metrics.rows) and run.opponents() is None


def _latest(run: Run) -> Record:
    rows = validated(run.metrics.rows)
    return dict(rows[-1].get("validation", {})) if rows else {}


def _score(context: RunContext, run: Run, step: int) -> Record | None:
    config = context.config
    try:
        history = run.history(step)
    except UserError as error:
        log.warning("%s cannot be scored again: %s", step_name(step), error)
        return None
    with progress.waiting(f"starting an engine for {step_name(step)}"):
        pool = start_pool(context.spec, history, config.replicas, config.cluster)
    with closing(pool):
        return validate(run, pool, context.problems.validation, config, step)


def _share_changed(stored: Record, fresh: Record) -> float:
    """Return the share of the problems whose score is not what it was."""
    if (scores := stored.get("validation", {}).get("scores")) is not None:
        pairs = zip_longest(scores, fresh["validation"]["scores"])
        return fmean(before != after for before, after in pairs)
    # Without each problem's score, the change in the mean has to stand for it.
    before, after = stored.get("validation_score", math.inf), fresh["validation_score"]
    return (
        0.0 if math.isclose(before, after) else abs(after - before) / max(abs(before), abs(after))
    )
