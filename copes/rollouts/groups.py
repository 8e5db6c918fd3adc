"""Grades the episodes of one problem together, in the trainer's process, wherever each was played.

In training, every reward that needs a group gets the whole group. A validation or an evaluation
needs a score for one model, so there a relative reward gets each episode beside an opponent's.
"""

import math
import threading
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import TYPE_CHECKING, Any

from copes.data.example import Example
from copes.envs.spec import EnvironmentSpec
from copes.errors import CopesError
from copes.rewards.custom import JUDGE, RewardTask, is_relative, with_partial_credit
from copes.rewards.forms import Graded
from copes.rewards.protocol import LEVEL, Evidence, Grade, GraderError
from copes.rollouts.episode import Episode
from copes.rollouts.failures import EpisodeFailure, FailureSettings
from copes.rollouts.group_calls import GroupCalls
from copes.utils.progress import warn_once
from copes.utils.seeds import derive_seed

if TYPE_CHECKING:
    from copes.rewards.judge.client import Judge

Opponents = Mapping[int, Sequence[Mapping[str, Any]]]
"""Another model's saved episodes, by problem. With none at all, a model is level with itself."""


@dataclass
class _Entry:
    """An episode, with what each reward has given it so far."""

    graded: Graded
    parts: dict[str, Grade] = field(default_factory=dict)
    forfeit: str = ""
    error: CopesError | None = None

    @property
    def is_out(self) -> bool:
        return bool(self.forfeit or self.error)


@dataclass
class _Attempt:
    """One attempt at grading a group."""

    may_postpone: bool
    usage: Counter[str] = field(default_factory=Counter)


class GroupGrader:
    """Any thread may use it."""

    def __init__(self, spec: EnvironmentSpec, failures: FailureSettings) -> None:
        self._spec = spec
        self._closed = threading.Event()
        self.judge: Judge | None = None
        if isinstance(spec.task, str):
            return  # No episode of a built-in task waits for its group.
        self._task = RewardTask(spec.task, spec.function_timeout)
        self._calls = GroupCalls(self._task, failures, self._closed)
        if settings := self._task.spec.judge:
            from copes.rewards.judge import client  # The client takes a second to import.

            self.judge = client.Judge(settings, failures.pauses(), spec.function_timeout)

    def is_relative(self, examples: Sequence[Example]) -> bool:
        return is_relative(self._spec.task, examples)

    def grade(
        self,
        example: Example,
        episodes: Sequence[Episode],
        step: int,
        opponents: Opponents | None,
        may_postpone: bool,
    ) -> list[Episode]:
        """Return the episodes with their grades. One that could not be graded is still waiting.

        Raises:
            Postponed: A reward failed before it had worked on any episode, if it `may_postpone`.
        """
        played = [each.alone or each.grade for each in episodes]
        entries = [self._entry(example, each.evidence, step) for each in played if each.evidence]
        relative, attempt = self._task.relative(example), _Attempt(may_postpone)
        seed = derive_seed(self._task.spec.seed, "judge", step, episodes[0].place.problem)
        for name in self._task.weights:
            if name not in entries[0].parts and (opponents is None or name not in relative):
                self._apply_reward(name, entries, seed, attempt)
        results, comparisons = [], dict[tuple[int, str, float], tuple[Grade, CopesError | None]]()
        for episode, own, entry in zip(episodes, played, entries, strict=True):
            grade = Grade.forfeited(entry.forfeit) if entry.forfeit else self._total(entry, own)
            if opponents is not None and not entry.error:
                if (opponent := _opponent_of(episode, opponents)) is None:
                    grade = own if opponents else _with_wins(grade, LEVEL)
                else:
                    key = id(opponent), repr(entry.graded.episode), grade.reward
                    if key not in comparisons:  # Samples often repeat each other.
                        comparisons[key] = self._compare_with_opponent(
                            entry.graded, grade, opponent, attempt
                        )
                    grade, entry.error = comparisons[key]
            failure = EpisodeFailure(entry.error) if entry.error else None
            results.append(
                replace(episode.with_group_grade(own if failure else grade), failure=failure)
            )
        first, retries = results[0], attempt.usage.pop("retries", 0)
        costs = {**first.costs, **{k: first.costs.get(k, 0) + n for k, n in attempt.usage.items()}}
        return [replace(first, retries=first.retries + retries, costs=costs), *results[1:]]

    def close(self) -> None:
        self._closed.set()
        if not isinstance(self._spec.task, str):
            self._task.close()
        if self.judge:
            self.judge.close()

    def _entry(self, example: Example, evidence: Evidence, step: int) -> _Entry:
        graded = self._task.graded(example, evidence.outputs, evidence.used_tool, evidence, step)
        return _Entry(graded, dict(evidence.parts))

    def _apply_reward(
        self, name: str, entries: Sequence[_Entry], seed: int | None, attempt: _Attempt
    ) -> None:
        """Ask one reward about the entries that no other reward has failed on."""
        if not (entries := [each for each in entries if not each.is_out]):
            return
        group = [each.graded for each in entries]
        outcomes: Sequence[Grade | CopesError]
        if len(group) == 1 and name in self._task.relative(group[0].example):
            outcomes = [Grade("", LEVEL, LEVEL)]
        elif self.judge and name == JUDGE:
            outcomes = _judged(self.judge, group, seed, attempt.usage)
        else:
            outcomes = self._calls.outcomes(name, group, attempt.usage, attempt.may_postpone)
        for entry, outcome in zip(entries, outcomes, strict=True):
            if isinstance(outcome, CopesError):
                entry.error = outcome
            else:
                entry.parts[name], entry.forfeit = outcome, outcome.forfeit

    def _total(self, entry: _Entry, own: Grade) -> Grade:
        """Add the rewards up, with the environment's `own` at TRL's weight of 1."""
        graded, credit = entry.graded, self._spec.agent.partial_credit
        grade = self._task.total(graded, entry.parts)
        grade = with_partial_credit(grade, credit, graded.outputs, graded.used_tool)
        return replace(
            grade,
            score=grade.score + own.score,
            reward=grade.reward + own.reward,
            metrics={**grade.metrics, **own.metrics},
            applies=grade.applies or own.applies,
        )

    def _compare_with_opponent(
        self, graded: Graded, grade: Grade, opponent: Mapping[str, Any], attempt: _Attempt
    ) -> tuple[Grade, CopesError | None]:
        """Score an episode by whether its whole reward beats the opponent's, in both orders.

        `grade` and the opponent's reward hold the rewards that are not relative.
        """
        if grade.forfeit or "forfeit" in opponent:
            return _with_wins(grade, wins_of(not grade.forfeit, "forfeit" not in opponent)), None
        theirs = replace(graded, episode=Evidence.of((), False, opponent["messages"], ()))
        wins, extras = [], []
        for is_first in (True, False):
            pair = _Entry(graded), _Entry(theirs)
            for name in self._task.relative(graded.example):
                self._apply_reward(name, pair if is_first else pair[::-1], None, attempt)
            if error := pair[0].error or pair[1].error:
                return grade, error
            totals = [self._task.total(graded, each.parts) for each in pair]
            counts = [t.applies and not e.forfeit for t, e in zip(totals, pair, strict=True)]
            rewards = totals[0].reward + grade.reward, totals[1].reward + opponent["reward"]
            wins.append(wins_of(*counts) if counts[0] != counts[1] else wins_of(*rewards))
            extras.append(totals[0].extra)
        # The two orders' reasons show a judge that only prefers a place.
        reasons = {key: dict.fromkeys(e[key] for e in extras if key in e) for key in extras[0]}
        extra = {**grade.extra, **{key: "\n".join(texts) for key, texts in reasons.items()}}
        return _with_wins(replace(grade, extra=extra), fmean(wins)), None


def as_opponent(record: Mapping[str, Any]) -> dict[str, Any]:
    """Return what a saved episode needs to be an opponent."""
    return {key: record[key] for key in ("messages", "reward", "forfeit") if key in record}


def against_opponent(episode: Episode, opponents: Opponents) -> Episode:
    """Return a forfeited episode as a loss, or as a tie unless its opponent has done better."""
    opponent = _opponent_of(episode, opponents)
    is_loss = "forfeit" not in opponent if opponent else bool(opponents)
    return replace(episode, grade=_with_wins(episode.grade, 0.0 if is_loss else LEVEL))


def _opponent_of(episode: Episode, opponents: Opponents) -> Mapping[str, Any] | None:
    candidates = opponents.get(episode.place.problem)
    return candidates[episode.place.sample % len(candidates)] if candidates else None


def _judged(
    judge: "Judge", group: Sequence[Graded], seed: int | None, usage: Counter[str]
) -> Sequence[Grade | CopesError]:
    try:
        judgements = judge.compare([each.transcript() for each in group], seed, usage)
    except GraderError as error:
        if not judge.is_closed:
            cause = str(error).partition(" (")[0]  # The server's own words differ each time.
            warn_once(f"some episodes are left unscored, since {cause}")
        return [error] * len(group)
    return [
        Grade("", score, score, extra={JUDGE: reason} if reason else {})
        for score, reason in judgements
    ]


def wins_of(ours: float, theirs: float) -> float:
    """Return 1 for a win, 0 for a loss, and half for a tie."""
    return LEVEL if math.isclose(ours, theirs, abs_tol=1e-12) else float(ours > theirs)


def _with_wins(grade: Grade, wins: float) -> Grade:
    return replace(grade, score=wins, applies=True, correct=None, is_win_rate=True)
