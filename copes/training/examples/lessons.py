"""The loop that learns the examples, a batch in each lesson, until held-out ones stop gaining."""

import logging
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import Protocol

from copes.data.example import Example
from copes.envs.demonstration import Demonstrations
from copes.envs.protocol import Stop
from copes.envs.spec import EnvironmentSpec
from copes.rewards.protocol import Grade
from copes.rollouts.episode import Episode
from copes.runs.folder import Run
from copes.runs.ledger import Lesson
from copes.training.example_selection import Examples
from copes.training.feedback.student import FeedbackStudent
from copes.training.preparation import RunContext
from copes.utils import progress
from copes.workers.pool import Pool

MAX_PASSES = 8
# Learning ends once a pass over the examples, or this many lessons of a longer one, has lowered
# the held-out loss by less than this share.
PATIENCE, MIN_GAIN = 8, 0.02

log = logging.getLogger(__name__)


class Student(Protocol):
    """A way to learn from examples. All that it keeps between lessons follows from the run."""

    def learn(self, number: int, batch: Sequence[Episode], held_out: Sequence[Episode]) -> Lesson:
        """Learn from the batch as far as that lowers the held-out loss, and move the replicas.

        Without held-out examples it learns a fixed, small amount.
        """


def make_student(context: RunContext, run: Run, pool: Pool) -> Student:
    if context.config.method != "grpo":
        return FeedbackStudent(context, run, pool)
    from copes.training.grpo.rule import LearningPool
    from copes.training.grpo.student import GradientStudent

    assert isinstance(pool, LearningPool)
    return GradientStudent(context, run, pool)


def learn_examples(
    examples: Examples, spec: EnvironmentSpec, run: Run, pool: Pool, student: Student
) -> None:
    """Take the lessons that the run's ledger does not have yet."""
    ledger, batches = run.ledger, examples.batches
    with closing(Demonstrations(spec)) as demonstrations:

        def episodes(rows: Sequence[Example]) -> list[Episode]:
            runs = map(demonstrations.runs, rows)
            return [Episode(Grade("", 1, 1), Stop.FINISHED, token_ids=each) for each in runs]

        held_out = episodes(examples.held_out)
        while not ledger.has_learned_examples:
            number, start = len(ledger.lessons) + 1, time.perf_counter()
            batch = episodes(batches[(number - 1) % len(batches)])
            is_last = not held_out or _has_levelled_off(ledger.lessons, len(batches))
            # The held-out examples have done their work, and are too valuable to leave unused.
            parts = (batch + held_out, []) if is_last else (batch, held_out)
            with progress.waiting(f"learning from examples, lesson {number}"):
                lesson = student.learn(number, *parts)
            seconds = time.perf_counter() - start
            ledger.append_lesson(replace(lesson, is_last=is_last, seconds=seconds), pool.checksum)
            run.prune_lessons()
            log.info("%s", _describe(ledger.lessons[-1], len(parts[0]), len(held_out)))


def _has_levelled_off(lessons: Sequence[Lesson], batches: int) -> bool:
    span = min(batches, PATIENCE)
    if len(lessons) < span:
        return False
    if len(lessons) >= batches and all(each.is_settled for each in lessons[-batches:]):
        return True
    before, after = lessons[-span].loss_before, lessons[-1].loss
    assert before is not None and after is not None
    return after >= (1 - MIN_GAIN) * before or len(lessons) >= MAX_PASSES * batches


def _describe(lesson: Lesson, count: int, held_out: int) -> str:
    if lesson.is_last:
        return f"examples  a last look at {count:,}, the held-out ones included"
    return (
        f"examples  learned from {count:,}  loss on {held_out:,} held-out ones "
        f"{lesson.loss:.3f} (it was {lesson.loss_before:.3f})"
    )
